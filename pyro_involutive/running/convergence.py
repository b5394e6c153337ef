"""Plain warnings at the end of a run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size, gelman_rubin
from torch import Tensor

from ..kernels.tally import standstill
from ..target.layout import quoted

MAX_R_HAT = 1.05  # A sound run of one or two chains often passes 1.01 by chance.
MIN_ESS = 100  # for each chain
MIN_DRAWS = 8
MAX_VALUES = 256  # of one site
MAX_NUMBERS = 2**18  # judged at once


def findings(
    posterior: Mapping[str, np.ndarray], diagnostics: Mapping[int, dict[str, Any]]
) -> Iterator[str]:
    for chain, counts in diagnostics.items():
        if message := standstill(counts, f"Chain {chain}"):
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
    """The largest R-hat and least bulk ESS among a site's values, from ranks and split chains.

    ArviZ would take them one by one, which is slower than sampling them.
    """
    chains, count = draws.shape[:2]
    if count < MIN_DRAWS:
        return 1.0, chains * count
    columns = draws.reshape(chains, count, -1)[:, count % 2 :]
    columns = columns[..., :: 1 + (columns.shape[2] - 1) // MAX_VALUES or 1]
    r_hat, ess, step = 1.0, np.inf, max(1, MAX_NUMBERS // (chains * count))
    for start in range(0, columns.shape[2], step):
        part: np.ndarray = columns[..., start : start + step].reshape(2 * chains, count // 2, -1)
        part = part[..., np.isfinite(part).all((0, 1)) & (part != part[0, 0]).any((0, 1))]
        if part.size:
            bulk, tails = map(_normal_scores, (part, abs(part - np.median(part, (0, 1)))))
            r_hats = torch.stack([gelman_rubin(bulk), gelman_rubin(tails)]).nan_to_num(1, np.inf)
            sizes = effective_sample_size(bulk)
            r_hat = max(r_hat, float(r_hats.max()))
            ess = min(ess, float(sizes.where(sizes > 0, np.inf).min()))  # below 0 if antithetic
    return r_hat, ess


def _normal_scores(draws: np.ndarray) -> Tensor:
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    shares = torch.from_numpy((ranks - 3 / 8) / (len(ranks) + 1 / 4))
    return torch.special.ndtri(shares).reshape(draws.shape)
