"""A ladder across checkpoints and workers."""

import json
import os
import time

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.running import scheduler, segments
from pyro_involutive.steps import batches
from tests import zoo
from tests.running.runs import assert_identical, quietly
from tests.statistics import assert_mean
from tests.tempering.test_tempering import assert_evidence, observed_zoo, two_modes


@pytest.mark.parametrize("name", ["NUTS", pytest.param("Gibbs", marks=pytest.mark.slow)])
def test_rebuilt_at_every_stage_and_scan_by_scan_it_gives_the_same(name, monkeypatch, tmp_path):
    def sample(**options):
        kernel = pi.Tempering(zoo.KERNELS[name]())
        return quietly(kernel, num_samples=60, warmup_steps=160, seed=2, **options)

    def forgetting(payload, chain, state, *rest):
        if state and state["pieces"] in (7, 15, 70, 170):
            payload._content.runners.clear()
        return segments.run_segment(payload, chain, state, 0.0)

    monkeypatch.setattr(zoo, "model", observed_zoo)
    whole = sample()
    monkeypatch.setattr(scheduler, "run_segment", forgetting)
    monkeypatch.setattr(batches, "MAX_NUMBERS", 0)
    assert_identical(broken := sample(checkpoint=tmp_path), whole)
    assert pi.evidence(broken) == pi.evidence(whole) == pi.evidence(sample(checkpoint=tmp_path))
    with pytest.raises(pi.CheckpointError):
        quietly(pi.Tempering(pi.NUTS(two_modes), 4), warmup_steps=160, seed=2, checkpoint=tmp_path)


def simulated(on_solve=lambda: None):
    def square(x):
        on_solve()
        if x > 3:
            raise pi.SolverFailure
        return np.square(x)

    def adjoint(x, cotangent):
        on_solve()
        return 2 * x * cotangent

    box = pi.black_box(square, adjoint)

    def model():
        x = pyro.sample("x", dist.Normal(0.5, 2.0))
        pyro.sample("y", dist.Normal(box(x), 0.3), obs=torch.tensor(4.0))

    return model


@pytest.mark.parametrize(
    "kernel", [pi.RandomWalk, pytest.param(pi.SurrogateHMC, marks=pytest.mark.slow)]
)
def test_a_black_box(kernel):
    data = quietly(pi.Tempering(kernel(simulated())), warmup_steps=200)
    x = torch.linspace(-3, 3, 60_001)
    terms = dist.Normal(0.5, 2.0).log_prob(x) + dist.Normal(x**2, 0.3).log_prob(torch.tensor(4.0))
    assert_mean(torch.tensor(data.posterior["x"].values[0]) > 0, terms.softmax(0)[x > 0].sum())
    assert_evidence(data, float((terms.exp().sum() * 1e-4).log()))
    diagnostics = json.loads(data.sample_stats.diagnostics)[0]
    assert diagnostics["solver calls"] < 1.2 * 1000 * diagnostics["tempering"]["rungs"]


@pytest.mark.parametrize("kernel", [pi.RandomWalk, pytest.param(pi.MALA, marks=pytest.mark.slow)])
def test_slow_solves_go_to_the_workers_and_change_no_draw(kernel, tmp_path):
    def on_solve():
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.004)

    options = {"num_samples": 30, "warmup_steps": 20, "seed": 1}
    spread = quietly(pi.Tempering(kernel(simulated(on_solve)), 5), n_jobs=2, **options)
    assert {path.name for path in tmp_path.iterdir()} > {str(os.getpid())}
    assert_identical(spread, quietly(pi.Tempering(kernel(simulated()), 5), n_jobs=1, **options))
