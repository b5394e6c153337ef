"""What a surrogate's errors say about the chain that it would steer."""

import torch
from torch import Tensor

from .settings import HELD_OUT
from .surrogate import TrainingReport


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


def is_good(report: TrainingReport) -> bool:
    """A small training set says little about the tails, so it must fit almost perfectly."""
    return report.expected_acceptance >= (0.85 if report.training_points >= 3 * HELD_OUT else 0.98)


def is_poor(report: TrainingReport, acceptance: float) -> bool:
    """One point at which the surrogate is far too high makes the expected acceptance low."""
    return report.expected_acceptance < acceptance and report.typical_error > 0.8
