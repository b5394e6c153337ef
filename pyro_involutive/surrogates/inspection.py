"""A look at a trained surrogate: the uncertainty of its outputs, and a plot of its training."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .network import Regression

NINE_IN_TEN = 1.645  # So many standard deviations hold nine in ten normal errors.


class Prediction(NamedTuple):
    """The outputs that `Surrogate.predict` expects, and the standard deviations of their errors."""

    mean: Tensor
    sd: Tensor


class HeldOut(NamedTuple):
    """What is kept of the last points at which a surrogate was tested."""

    exact: Tensor  # the potential at each point
    approximate: Tensor  # the surrogate's
    features: Tensor  # the network's standardised inputs, with a row for each call
    errors: Tensor  # a robust standard deviation for each output, or for its logarithm

    @staticmethod
    def of(
        regression: Regression, exact: Tensor, approximate: Tensor, inputs: Tensor, outputs: Tensor
    ) -> "HeldOut":
        found = regression(inputs)[0].view_as(outputs)
        errors = (found - outputs) / regression.output_units(found)
        features = regression.features(inputs).unique(dim=0)
        return HeldOut(exact, approximate, features, errors.abs().quantile(0.9, 0) / NINE_IN_TEN)


def predicted(regression: Regression, held_out: HeldOut | None, inputs: Tensor) -> Prediction:
    """Return the outputs for rows of inputs, with a rough estimate of their errors.

    It is the held-out error, which grows with the cube of the distance from the held-out points
    once that exceeds their own spacing. Outside the ball of its training points a regression levels
    off, so the change that a straight line would have there is added.
    """
    mean = regression(inputs)[0].view(len(inputs), -1)
    if held_out is None or len(held_out.features) < 2:
        return Prediction(mean, torch.full_like(mean, math.nan))
    x, known = regression.features(inputs), held_out.features
    spacing = torch.cdist(known, known).topk(2, largest=False).values[:, 1].quantile(0.9)
    distances = torch.cdist(x, known).min(1, keepdim=True).values
    beyond = (x.norm(dim=1, keepdim=True) - regression.radius).clamp(min=0)
    sd = held_out.errors * (distances / spacing).clamp(min=1) ** 3
    sd = sd + beyond * regression.slope.norm(dim=0)
    return Prediction(mean, sd * regression.output_units(mean))


def figure_of(held_out: HeldOut, history: Tensor) -> Any:
    """Draw the errors of the last round, and the progress over all rounds.

    `history` has a row for each round, with its solves so far, its error and its acceptance.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Surrogate.plot needs matplotlib: pip install matplotlib") from error
    figure, (last, errors, rates) = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    is_finite = (held_out.exact + held_out.approximate).isfinite()
    exact, approximate = (x[is_finite].cpu() for x in held_out[:2])
    last.plot(-exact, exact - approximate, ".")
    last.axhline(0, color="grey", linewidth=0.8)
    last.set(title="Held-out points", xlabel="exact log density", ylabel="surrogate's less exact")
    solves, error_sizes, acceptances = history.cpu().mT
    errors.semilogy(solves, error_sizes, "o-")
    errors.set(title="Held-out error", xlabel="solves")
    rates.plot(solves, acceptances, "o-")
    rates.set(title="Expected acceptance", xlabel="solves", ylim=(0, 1.05))
    return figure
