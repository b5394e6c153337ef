"""Draws against reference draws, in Monte Carlo errors."""

import warnings

import numpy as np
import pyro
import torch

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

if arviz.__version__.startswith("0."):
    arviz.Numba.disable_numba()  # With Numba and NumPy 2.4 its `mcse` raises.


def parameters(model, data, samples) -> dict[str, np.ndarray]:
    """Each scalar that the model returns, under Stan's name, with shape (1, draw)."""
    samples = {name: torch.tensor(np.asarray(draws)) for name, draws in samples.items()}
    with pyro.validation_enabled(False):
        draws = torch.vmap(lambda draw: pyro.condition(model, draw)(data), chunk_size=1000)(samples)
    scalars = {}
    for name, values in draws.items():
        values = values.numpy()
        if values.ndim == 1:
            scalars[name] = values[None]
        else:
            scalars.update({f"{name}[{i + 1}]": column[None] for i, column in enumerate(values.T)})
    return scalars


def least_ess(draws: dict[str, np.ndarray]) -> float:
    """The least bulk ESS. ArviZ gives a constant chain full marks; here it gets none."""
    return min(float(arviz.ess(x, method="bulk")) if np.ptp(x) else 0.0 for x in draws.values())


def worst_error(draws: dict[str, np.ndarray], reference: dict[str, np.ndarray]) -> float:
    """The largest difference of a mean or sd, over the Monte Carlo errors of both sides."""
    return max(
        abs(statistic(draws[name]) - statistic(truth))
        / np.hypot(arviz.mcse(draws[name], method=method), arviz.mcse(truth, method=method)).item()
        for name, truth in reference.items()
        for method, statistic in (("mean", np.mean), ("sd", np.std))
    )


def worst_tail_error(draws: dict[str, np.ndarray], reference: dict[str, np.ndarray]) -> float:
    """The same for the shares of the draws beyond the 5% and 95% quantiles of both together."""

    def error(own: np.ndarray, other: np.ndarray, share: float) -> float:
        limit = np.quantile(np.append(own, other), share)
        below = [(x < limit).astype(float) for x in (own, other)]
        sizes = [float(arviz.ess(x, method="mean")) if np.ptp(x) else x.size for x in below]
        variance = sum(share * (1 - share) / size for size in sizes)
        return abs(below[0].mean() - below[1].mean()) / variance**0.5

    return max(error(draws[name], x, q) for name, x in reference.items() for q in (0.05, 0.95))


def columns(samples) -> dict[str, np.ndarray]:
    """Each scalar of `MCMC.get_samples()`, with shape (1, draw)."""
    flat = {name: np.asarray(draws).reshape(len(draws), -1) for name, draws in samples.items()}
    return {f"{name}[{i + 1}]": x[None] for name in flat for i, x in enumerate(flat[name].T)}


def median_ess(draws: dict[str, np.ndarray]) -> float:
    return float(np.median([least_ess({name: x}) for name, x in draws.items()]))
