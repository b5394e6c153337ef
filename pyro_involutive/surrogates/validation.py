"""What a surrogate's errors say about the chain that it would steer."""

import math

import torch
from torch import Tensor

from .cover import UNDERRATED
from .surrogate import TrainingReport

ACCURATE = 0.85  # the expected acceptance at which training aims
COVERED = 0.001  # the share of the posterior that a good surrogate may miss
LEAST_MARGIN = 0.5


def report_on(errors: Tensor, training_points: int) -> TrainingReport:
    """`errors` are U - Ũ at draws from exp(-Ũ), and infinite where the exact model failed."""
    finite = errors[errors.abs() < 1e12]  # Beyond that, rounding would hide their differences.
    if len(finite) < 2:
        return TrainingReport(training_points, len(errors), typical_error=1e12)
    # With importance weights w, an independent proposal is accepted with E min(w, w') / E w.
    weights = (-finite).softmax(0).sort(descending=True).values
    pairs = 2 * (weights * torch.arange(len(weights), device=errors.device)).sum()
    acceptance, typical = (
        float(pairs) / (len(errors) - 1),
        (finite - finite.median()).abs().median(),
    )
    return TrainingReport(
        training_points, len(errors), float(finite.std()), acceptance, float(typical)
    )


def margin_for(report: TrainingReport) -> float:
    """Return the error from which training counts a point's mass as missing.

    An accurate surrogate is held to a narrow margin, because a plateau that it lacks first shows as
    a small error at the edge of its draws.
    """
    return min(LEAST_MARGIN + 10 * report.typical_error, UNDERRATED)


def is_good(report: TrainingReport, noise: float) -> bool:
    """Return whether a chain on this surrogate will mix, in the tails too.

    `noise` is the solver's own error in the potential, which lowers the acceptance of even a
    perfect surrogate.
    """
    wanted = ACCURATE * math.erfc(noise / 2)
    return report.expected_acceptance >= wanted and report.missing_mass <= COVERED


def is_poor(report: TrainingReport, acceptance: float) -> bool:
    """One point at which the surrogate is far too high makes the expected acceptance low."""
    return report.expected_acceptance < acceptance and report.typical_error > 0.8
