"""Fit a regression to exact examples."""

import copy

import torch
from torch import Tensor

from ..moves.mass import Dense, Scale
from ..native import tree_map
from ..tuning import mass
from .approximation import Example
from .network import Regression
from .optimiser import Soap

BATCH = 256
EPOCHS = 60
MIN_STEPS, MAX_STEPS = 400, 2000
MAX_LAST_STEPS = 10_000  # Earlier fits only have to show where to look.
LEARNING_RATE = 1.2e-2
SLOPE_WEIGHT = 0.25
RIDGE = 1e-4
SHIFT = 0.3  # Outputs that change the potential by less than this count as about zero.
NEGLIGIBLE = 0.01  # An error of the potential that leaves nothing for the network to learn.
RELEVANT_EXCESS = 2.5  # above the typical potential, in roots of the dimension
LEAST_RELEVANCE = 0.002


def set_coordinates(regression: Regression, draws: Tensor, basis: Tensor, positive: Tensor) -> None:
    """Standardise the inputs within the span of the rows of `basis`.

    A potential is close to a quadratic, so it gets them whitened. A simulator is simplest in its
    own parameters, so for several outputs they keep their axes. An input of a black box that is
    always `positive` is read as its logarithm if that is less skewed.
    """
    draws = draws[draws.isfinite().all(1)]
    if regression.reads_calls:
        regression.logged.copy_(positive & (_skewness(draws.log()) < _skewness(draws)))
        draws = regression.in_logs(draws)
    regression.centre.copy_(draws.mean(0))
    draws = draws @ basis.mT
    scale: Scale = Dense(draws.std(0).clamp(min=1e-12).diag())
    if regression.curvature.numel():
        scale = mass.from_draws(scale, draws)
    regression.projection.copy_(scale.whiten(basis.mT).mT)


def _skewness(rows: Tensor) -> Tensor:
    """Return its size for each column, or NaN for one that is constant or not finite."""
    return (((rows - rows.mean(0)) / rows.std(0)) ** 3).mean(0).abs()


def fit(
    regression: Regression, data: Example, with_slopes: bool, emulates: bool, is_last: bool
) -> None:
    """Refit the polynomial, and train the network further on what it leaves.

    Errors count by their effect on the potential: an output's by the typical size of its cotangent.
    """
    x = regression.features(data.position)
    relevance, radii = _relevance(data.potential, x.size(1)), x.norm(dim=1)
    # The ball holds nearly all the points that are fitted closely, and every likely one, since a
    # long tail has only a few.
    most = radii[(relevance > 10 * LEAST_RELEVANCE) | (not emulates)].quantile(0.99)
    regression.radius.copy_(1.2 * most.maximum(radii[relevance > 0.5].max()))
    is_first = not regression.spread.any()
    if is_first:
        shift = (SHIFT / data.cotangent.abs().median(0).values).nan_to_num(0, 0)
        regression.logarithmic.copy_(_is_better_in_logs(x, data.outputs + shift) & emulates)
        regression.shift.copy_(shift * regression.logarithmic)
    positive, data = (
        regression.logarithmic != 0,
        data._replace(outputs=data.outputs + regression.shift),
    )
    usable = ((data.outputs > 0) | ~positive).all(1)
    data, x = tree_map(lambda column: column[usable], (data, x))
    targets = torch.where(positive, data.outputs.log(), data.outputs)
    cotangents = torch.where(positive, data.cotangent * data.outputs, data.cotangent)
    slopes = data.slope @ torch.linalg.pinv(regression.projection) if with_slopes else None
    if slopes is not None:  # Far out a cotangent is large, but only its direction informs.
        lengths = (cotangents * targets.std(0)).norm(dim=1, keepdim=True)
        damping = (lengths.median() / lengths).nan_to_num(1.0).clamp(max=1)
        cotangents, slopes = cotangents * damping, slopes * damping
    if is_first or not emulates:  # The network has a linear part of its own.
        _fit_polynomial(regression, x, targets, slopes)

    with torch.enable_grad():
        fitted = regression.polynomial(x.requires_grad_())
        if slopes is not None:
            slopes = slopes - torch.autograd.grad((fitted * cotangents).sum(), x)[0]
    residuals, x = targets - fitted.detach(), x.detach()
    if is_first:
        deviations = targets - targets.mean(0) if emulates else residuals
        regression.spread.copy_(deviations.abs().median(0).values + 1e-12)
    weights = 1.5 * cotangents.abs().median(0).values * regression.spread
    unit = weights.norm().clamp(min=1e-12)
    slopes = None if slopes is None else slopes / unit
    if is_first and (residuals * cotangents).sum(1).std() < NEGLIGIBLE:
        return
    _train(
        regression,
        x,
        residuals / regression.spread,
        weights / unit,
        cotangents * regression.spread / unit,
        slopes,
        _relevance(data.potential, x.size(1)) if emulates else torch.ones_like(data.potential),
        MAX_LAST_STEPS if is_last else MAX_STEPS,
    )


def _is_better_in_logs(x: Tensor, outputs: Tensor) -> Tensor:
    """Which outputs are positive, unless a plain linear fit suits them much better."""
    design, logs = torch.cat([torch.ones_like(x[:, :1]), x], 1), outputs.clamp(min=1e-300).log()
    fits = design @ _robust_fit(design, outputs), (design @ _robust_fit(design, logs)).exp()
    plain, logarithmic = ((fitted - outputs).abs().mean(0) for fitted in fits)
    return (outputs > 0).all(0) & (logarithmic < 1.5 * plain)


def _relevance(potentials: Tensor, inputs: int) -> Tensor:
    """How often to train on each point. Where the posterior is not, a rough fit keeps a chain out,
    and a close one would take up the network."""
    excess = (potentials - potentials.quantile(0.25)).clamp(min=0) / (RELEVANT_EXCESS * inputs**0.5)
    return LEAST_RELEVANCE + 1 / (1 + excess**4)


def _fit_polynomial(
    regression: Regression, x: Tensor, targets: Tensor, slopes: Tensor | None
) -> None:
    count, size = x.shape
    design = torch.cat([x.new_ones(count, 1), x], 1)
    if regression.curvature.numel() and slopes is not None:
        curvature = _robust_fit(design, slopes)[1:]
        regression.curvature.copy_((curvature + curvature.mT) / 2)
        regression.slope.copy_((slopes - x @ regression.curvature).mean(0)[:, None])
        regression.intercept.add_((targets - regression.polynomial(x)).median())
        return
    rows, columns = torch.tril_indices(size, size, device=x.device)
    if regression.curvature.numel() and count > 1.5 * len(rows):
        design = torch.cat([design, x[:, rows] * x[:, columns]], 1)
    solution = _robust_fit(design, targets)
    regression.intercept.copy_(solution[0])
    regression.slope.copy_(solution[1 : size + 1])
    if len(solution) > size + 1:
        lower = x.new_zeros(size, size).index_put((rows, columns), solution[size + 1 :, 0])
        regression.curvature.copy_(lower + lower.mT)


def _robust_fit(design: Tensor, targets: Tensor) -> Tensor:
    """Least squares, reweighted against the far-off points that an early surrogate visits."""
    weights, ridge = torch.ones_like(design[:, :1]), RIDGE * torch.ones_like(design[0]).diag()
    for _ in range(3):
        gram = design.mT @ (weights * design) + ridge
        solution = torch.linalg.solve(gram, design.mT @ (weights * targets))
        errors = (targets - design @ solution).norm(dim=1, keepdim=True) + 1e-300
        weights = (3 * errors.median() / errors).clamp(max=1) ** 2
    return solution


def _train(
    regression: Regression,
    x: Tensor,
    targets: Tensor,
    weights: Tensor,
    cotangents: Tensor,
    slopes: Tensor | None,
    relevance: Tensor,
    max_steps: int,
) -> None:
    """Train in float32, on a loss that grows more slowly than a square so as to resist outliers."""
    network = copy.deepcopy(regression.network).float().requires_grad_().train()
    x, targets, weights, cotangents, slopes = tree_map(
        Tensor.float, (x, targets, weights, cotangents, slopes)
    )
    steps = max(MIN_STEPS, min(EPOCHS * len(x) // BATCH, max_steps))
    optimiser = Soap(network.parameters())
    batches = torch.multinomial(relevance, steps * BATCH, replacement=True).view(steps, BATCH)
    for step, rows in enumerate(batches):
        with torch.enable_grad():
            inputs = x[rows].requires_grad_(slopes is not None)
            outputs = network(inputs)
            errors = ((outputs - targets[rows]) * weights).square().sum(1)
            if slopes is not None:
                (slope,) = torch.autograd.grad(
                    (outputs * cotangents[rows]).sum(), inputs, create_graph=True
                )
                errors = errors + SLOPE_WEIGHT * (slope - slopes[rows]).square().sum(1)
            loss = ((errors + 1e-6) ** 0.7).mean()
        optimiser.descend(loss, LEARNING_RATE * min((step + 1) / 50, 1 - step / steps))
    if all(tensor.isfinite().all() for tensor in network.parameters()):
        regression.network.load_state_dict(network.state_dict())
