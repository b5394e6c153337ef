import math

import pytest
import torch

from pyro_involutive.moves.accept import Proposal, accept, barker, metropolis
from pyro_involutive.posterior.state import Failure, State


def outcome(log_ratio, uniform, rule=metropolis, failure=0.0):
    here = State(*torch.zeros(6))
    there = State(*torch.tensor([1.0, 1.0, 1.0, 1.0, failure, 0.0]))
    state, report = accept(
        here, Proposal(there, torch.as_tensor(log_ratio)), torch.tensor(uniform), rule
    )
    assert bool(state.position) == bool(report.accepted)
    return bool(report.accepted), int(report.failure)


@pytest.mark.parametrize(
    ("rule", "ratio", "chance"), [(metropolis, 0.3, 0.3), (barker, 0.25, 0.2), (barker, 4, 0.8)]
)
def test_the_threshold(rule, ratio, chance):
    assert outcome(math.log(ratio), chance - 1e-9, rule)[0]
    assert not outcome(math.log(ratio), chance + 1e-9, rule)[0]


@pytest.mark.parametrize("log_ratio", [math.nan, math.inf])
def test_a_meaningless_ratio_is_a_counted_rejection(log_ratio):
    assert outcome(log_ratio, 0.0) == (False, Failure.NOT_FINITE)


def test_a_failure_is_rejected_whatever_its_ratio():
    assert outcome(5.0, 0.0, failure=Failure.LINEAR_ALGEBRA) == (False, Failure.LINEAR_ALGEBRA)


def test_a_ratio_of_zero_is_never_accepted():
    assert not outcome(-math.inf, 0.0)[0]
