"""Plain warnings at the end of a run, each with what to do about it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..posterior.layout import quoted
from .counts import stuck_warning
from .mixing import r_hat_and_ess

MAX_R_HAT = 1.05  # A sound run of one or two chains often passes 1.01 by chance.
MIN_ESS = 100  # for each chain
MIN_DRAWS = 8
MAX_VALUES = 64  # of one site
MIN_TRUSTED_ESS = 12  # A chain with fewer effective draws may be far worse than they say.
SEVERAL_MODES = ". If the chains sit apart there may be several modes: use Tempering(kernel)"

Posterior = Mapping[str, np.ndarray]  # for each site, its draws by chain and time


def findings(
    posterior: Posterior, diagnostics: Mapping[int, dict[str, Any]], is_lenient: bool = False
) -> Iterator[str]:
    """With `is_lenient`, a run that mixes well is not faulted for being short."""
    for chain, counts in diagnostics.items():
        if message := stuck_warning(counts, f"Chain {chain}"):
            yield f"{message} It is stuck: lower step_size, or let warm-up tune it."
    ladders = [counts["tempering"] for counts in diagnostics.values() if "tempering" in counts]
    if lost := sum(not ladder["round trips"] for ladder in ladders):
        yield (
            f"In {lost} of {len(ladders)} chains no replica made the round trip from the prior "
            "to the posterior, so modes may be missing, and the evidence may be wrong. Raise "
            "num_samples and warmup_steps, and leave num_rungs to warm-up."
        )
    total = sum(counts["draws"] for counts in diagnostics.values())
    if is_lenient and total < MIN_ESS * len(diagnostics):
        return
    if divergences := sum(len(counts["divergences"]) for counts in diagnostics.values()):
        yield (
            f"There were {divergences} divergences in {total} transitions, so the draws may miss "
            "part of the posterior. Use NUTS, raise warmup_steps or target_accept_prob, or "
            "reparametrise."
        )
    scores = {name: _worst(draws) for name, draws in posterior.items()}
    limit = 1.1 + 10 / total if is_lenient else MAX_R_HAT
    if apart := {name: r_hat for name, (r_hat, _) in scores.items() if r_hat > limit}:
        yield (
            f"R-hat is up to {max(apart.values()):.3f} for site {quoted(list(apart))}: the chains, "
            f"or their halves, disagree. Raise warmup_steps{'' if ladders else SEVERAL_MODES}."
        )
    needed = MIN_ESS * len(diagnostics)
    least = min(needed, total / 10) if is_lenient else needed
    if few := {name: ess for name, (_, ess) in scores.items() if ess < least}:
        ess = min(few.values())
        yield (
            f"The effective sample size (ESS) is as low as {ess:.0f} for site {quoted(list(few))}, "
            f"and should be {needed} or more. {_advice(ess / len(diagnostics), total / needed)}"
        )


def _advice(ess: float, length: float) -> str:
    """For one chain's ESS, and its number of draws in multiples of `MIN_ESS`."""
    if ess >= MIN_TRUSTED_ESS * min(length, 1):
        return f"Make num_samples about {math.ceil(MIN_ESS / ess)} times as large."
    return (
        "These draws do not describe the posterior, and more of them are unlikely to. Plot the "
        "site's trace. If it drifts, raise warmup_steps or start nearer with init_strategy. If it "
        "wanders, the data may not identify it, or it needs another parametrisation or kernel."
    )


def _slowest(columns: np.ndarray) -> np.ndarray:
    """Those whose share of draws above the median varies most between stretches of the chains.
    In a large site a few values may mix far worse than all the others."""
    median = np.median(columns[:, :: math.ceil(columns.shape[1] / 25)], (0, 1))
    shares = [(x > median).mean(1) for x in np.array_split(columns, MIN_DRAWS, 1)]
    return columns[..., np.concatenate(shares).var(0).argsort()[-MAX_VALUES:]]


def _worst(draws: np.ndarray) -> tuple[float, float]:
    """The largest R-hat and the least ESS among a site's values. Where a jump changes the size of
    a site, its elements change their meaning too, so even those that are always there don't count.
    """
    columns = draws.reshape(*draws.shape[:2], -1)
    if draws.shape[1] < MIN_DRAWS:
        return 1.0, draws.shape[0] * draws.shape[1]
    is_padded = np.isnan(columns[..., -1:]).any()
    columns = _slowest(columns) if columns.shape[-1] > MAX_VALUES else columns
    columns = columns[..., np.isfinite(columns).all((0, 1)) & (np.ptp(columns, (0, 1)) > 0)]
    if is_padded or not columns.size:
        return 1.0, math.inf
    r_hat, ess = r_hat_and_ess(columns)
    return float(np.nan_to_num(r_hat, nan=1.0).max()), float(np.nan_to_num(ess, nan=1.0).min())
