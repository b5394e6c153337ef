"""Plain warnings at the end of a run."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..chains.counts import stuck_warning
from ..posterior.layout import quoted

MAX_R_HAT = 1.05  # A sound run of one or two chains often passes 1.01 by chance.
MIN_ESS = 100  # for each chain
MIN_DRAWS = 8
MAX_VALUES = 64  # of one site


def findings(
    posterior: Mapping[str, np.ndarray], diagnostics: Mapping[int, dict[str, Any]]
) -> Iterator[str]:
    for chain, counts in diagnostics.items():
        if message := stuck_warning(counts, f"Chain {chain}"):
            yield f"{message} It is stuck: lower step_size, or let warm-up tune it."
    if divergences := sum(len(counts["divergences"]) for counts in diagnostics.values()):
        total = sum(counts["draws"] for counts in diagnostics.values())
        yield (
            f"There were {divergences} divergences in {total} transitions, so the draws may miss "
            "part of the posterior. Raise target_accept_prob, reparametrise, or use RMHMC."
        )
    scores = {name: _worst(draws) for name, draws in posterior.items()}
    if apart := {name: r_hat for name, (r_hat, _) in scores.items() if r_hat > MAX_R_HAT}:
        yield (
            f"R-hat is up to {max(apart.values()):.3f} for site {quoted(list(apart))}: the chains, "
            "or their halves, disagree. Run longer, and look for several modes."
        )
    needed = MIN_ESS * len(diagnostics)
    if few := {name: ess for name, (_, ess) in scores.items() if ess < needed}:
        yield (
            f"The effective sample size (ESS) is as low as {min(few.values()):.0f} for site "
            f"{quoted(list(few))}, and should be {needed} or more. Raise num_samples."
        )


def _worst(draws: np.ndarray) -> tuple[float, float]:
    """The largest R-hat and the least bulk ESS among a site's values."""
    import arviz

    chains, count = draws.shape[:2]
    if count < MIN_DRAWS:
        return 1.0, chains * count
    columns = np.moveaxis(draws.reshape(chains, count, -1), 2, 0)
    r_hat, ess = 1.0, math.inf
    for column in columns[:: math.ceil(len(columns) / MAX_VALUES) or 1]:
        if np.isfinite(column).all() and np.ptp(column):
            several = column if chains > 1 else column[:, count % 2 :].reshape(2, -1)
            with np.errstate(all="ignore"):
                r_hat = max(r_hat, float(arviz.rhat(several)))
                ess = min(ess, float(arviz.ess(column)))
    return r_hat, ess
