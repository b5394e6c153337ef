"""The Pyro and Stan forms of each problem of the benchmark of breadth are the same posterior."""

import re
from pathlib import Path
from typing import Any

import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

import benchmarks.breadth
from benchmarks.breadth.problem import Data
from benchmarks.breadth.problems import DEVELOPED, HELD_OUT, PROBLEMS

PROGRAMS = Path(benchmarks.breadth.__file__).with_name("stan")
each_problem = pytest.mark.parametrize("name", PROBLEMS)


class RandomPoint(Messenger):
    """Gives each latent site a random value, and adds up the log Jacobian of Stan's transforms."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Tensor] = {}
        self.log_jacobian = 0.0

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or site_is_subsample(msg):
            return
        support = msg["fn"].support
        transform = biject_to(support)
        free = torch.rand(transform.inverse_shape(msg["fn"].shape())) - 0.5
        value = msg["value"] = self.values[msg["name"]] = transform(free)
        if support is constraints.positive_ordered_vector:
            # Stan takes the logs of the gaps. The other transforms have Stan's Jacobians.
            self.log_jacobian += float(value.diff(prepend=torch.zeros(1)).log().sum())
        else:
            self.log_jacobian += float(transform.log_abs_det_jacobian(free, value).sum())


def loaded(name: str) -> Data:
    try:
        return PROBLEMS[name].data()
    except SystemExit as missing:
        pytest.skip(str(missing))


def random_point(name: str, data: Data) -> tuple[dict[str, Tensor], float]:
    """Return a point, and Pyro's log density there in Stan's unconstrained coordinates."""
    with RandomPoint() as point:
        trace = poutine.trace(PROBLEMS[name].model).get_trace(data)
    return point.values, float(trace.log_prob_sum()) + point.log_jacobian


def declared(program: str) -> set[str]:
    """Return the names that a program's block of parameters declares."""
    (block,) = re.findall(r"^parameters \{(.*?)\}", program, re.MULTILINE | re.DOTALL)
    return set(re.findall(r"(\w+)\s*[,;]", re.sub(r"<.*?>|\[.*?\]", " ", block)))


def test_every_problem_has_a_program_and_one_list() -> None:
    assert {path.stem for path in PROGRAMS.glob("*.stan")} == set(PROBLEMS)
    assert not set(DEVELOPED) & set(HELD_OUT)


@each_problem
def test_a_program_writes_only_its_parameters(name: str) -> None:
    program = (PROGRAMS / f"{name}.stan").read_text()
    assert "transformed parameters" not in program
    assert "generated quantities" not in program


@each_problem
def test_a_model_has_a_density_over_the_parameters_of_its_program(name: str) -> None:
    values, log_density = random_point(name, loaded(name))
    assert torch.tensor(log_density).isfinite()
    assert set(values) == declared((PROGRAMS / f"{name}.stan").read_text())


@each_problem
def test_pyro_and_stan_differ_by_a_constant(name: str) -> None:
    stanli = pytest.importorskip("stanli", reason="stanli is not installed")
    data = loaded(name)
    stan = stanli.Model(stan_file=str(PROGRAMS / f"{name}.stan"), data=PROBLEMS[name].stan_data())
    ours, theirs = torch.zeros(2, 3)
    for i in range(3):
        values, ours[i] = random_point(name, data)
        free = stan.unconstrain({site: x.tolist() for site, x in values.items()})
        theirs[i] = stan.log_prob_grad(free)[0]
    rounding = 1e-8 + 1e-11 * float(ours.abs().max())
    torch.testing.assert_close(ours.diff(), theirs.diff(), rtol=0, atol=rounding)
