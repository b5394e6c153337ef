"""Plain warnings at the end of a run, each with what to do about it."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..posterior.layout import quoted
from ..steps.counts import stuck_warning
from ..tuning.mixing import r_hat_and_ess, tail_ess
from ..warning_classes import ConvergenceWarning, PerformanceWarning
from .tails import MAX_VALUES, Tails

MAX_R_HAT = 1.05  # A sound run of one or two chains often passes 1.01 by chance.
MIN_ESS = 100  # for each chain
MIN_DRAWS = 8
TAIL_SHARE = 0.5  # of that, for the tails, whose estimate is too noisy for the same limit
MIN_BFMI = 0.3
MAX_MISSING = 0.002  # of the posterior's mass, which a surrogate may miss without a warning
MAX_DEEP_SHARE = 0.02  # of the trees, which may reach their greatest depth without a warning
MIN_TRUSTED_ESS = 12  # A chain with fewer effective draws may be far worse than they say.
TRAIN_FURTHER = "Train it further with a larger max_solves, or use a kernel without a surrogate."
SEVERAL_MODES = ". If the chains sit apart there may be several modes: use Tempering(kernel)"

Posterior = Mapping[str, np.ndarray]  # for each site, its draws by chain and time
Diagnostics = Mapping[int, dict[str, Any]]  # for each chain


class Record(NamedTuple):
    """What a run is judged on, beside the counts of its chains."""

    posterior: Posterior
    lp: Mapping[int, np.ndarray]  # for each chain that has them, some of its log densities
    energy: Mapping[int, np.ndarray]  # likewise, the energies of consecutive draws
    tails: Tails


class Mixing(NamedTuple):
    """The worst figures among the values of one site."""

    r_hat: float
    ess: float
    tail_ess: float


def findings(
    record: Record, diagnostics: Diagnostics, is_lenient: bool = False
) -> Iterator[Warning]:
    """Yield the warnings that a run deserves. With `is_lenient`, one that mixes well is not faulted
    for being short."""
    yield from map(ConvergenceWarning, _stuck_chains(diagnostics))
    total = sum(counts["draws"] for counts in diagnostics.values())
    if is_lenient and total < MIN_ESS * len(diagnostics):
        return
    messages = itertools.chain(
        _surrogate_faults(list(diagnostics.values())),
        _divergences(diagnostics, total),
        record.tails.warnings(),
        _poor_mixing(record.posterior, diagnostics, total, is_lenient),
        _low_chains(record.lp),
        _slow_energies(record.energy),
    )
    yield from map(ConvergenceWarning, messages)
    yield from map(PerformanceWarning, _deep_trees(diagnostics, total))


def _stuck_chains(diagnostics: Diagnostics) -> Iterator[str]:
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


def _surrogate_faults(chains: Sequence[dict[str, Any]]) -> Iterator[str]:
    """Pool the chains' verdicts on each surrogate, also on one within a composite kernel."""
    for block in zip(*(counts.get("blocks", ()) for counts in chains), strict=False):
        yield from _surrogate_faults(block)
    if not (verdicts := [counts["verdict"] for counts in chains if "verdict" in counts]):
        return
    expected, missing = verdicts[0]["expected acceptance"], Counter[str]()
    tested, accepted = (sum(x[f"{y} proposals"] for x in verdicts) for y in ("tested", "accepted"))
    if tested >= MIN_ESS and accepted < expected * tested / 2:
        yield (
            f"The model accepted {accepted / tested:.1%} of the surrogate's proposals, where its "
            f"training expected {expected:.0%}. The surrogate is wrong where the chains have gone, "
            "or it was trained on other data. Train it further with train_surrogate(model, ..., "
            "surrogate=)."
        )
    for verdict in verdicts:
        missing.update({name: x / len(verdicts) for name, x in verdict["missing mass"].items()})
    if (total := sum(missing.values())) > MAX_MISSING:
        sites = [name for name, mass in missing.most_common() if mass > total / 10]
        yield (
            f"The surrogate misses {total:.1%} of the posterior, by a rough estimate, in the tails "
            f"of site {quoted(sites or list(missing))}, so the draws probably lack that mass too. "
            + TRAIN_FURTHER
        )
    elif (lacked := verdicts[0]["missed in training"]) > MAX_MISSING:
        yield (
            f"The surrogate's training ended while it was still finding mass, about {lacked:.1%} "
            "of the posterior in its last round, so the draws may lack a tail. " + TRAIN_FURTHER
        )


def _divergences(diagnostics: Diagnostics, total: int) -> Iterator[str]:
    if divergences := sum(len(counts["divergences"]) for counts in diagnostics.values()):
        yield (
            f"There were {divergences} divergences in {total} transitions, so the draws may miss "
            "part of the posterior. Use NUTS, raise warmup_steps or target_accept_prob, or "
            "reparametrise."
        )


def _deep_trees(diagnostics: Diagnostics, total: int) -> Iterator[str]:
    count = sum(counts["failures"]["max_tree_depth"] for counts in diagnostics.values())
    if count > MAX_DEEP_SHARE * total:
        yield (
            f"{count} trees in {total} transitions reached max_tree_depth before they turned, so "
            "the chain is slow. Raise warmup_steps or max_tree_depth, or look for sites that the "
            "data identify only together."
        )


def _low_chains(lp: Mapping[int, np.ndarray]) -> Iterator[str]:
    """Name the chains whose highest log densities are below the lowest of the best chain."""
    ranges = {
        chain: np.quantile(x, (0.05, 0.5, 0.95)) for chain, x in lp.items() if len(x) >= MIN_ESS
    }
    best = max(ranges, key=lambda chain: ranges[chain][1], default=0)
    for chain, (_, median, high) in ranges.items():
        if high < ranges[best][0]:
            yield (
                f"Chain {chain} has a log density (lp) about {ranges[best][1] - median:.3g} below "
                f"that of chain {best}. It has not found the posterior, or sits in another mode. "
                "Raise warmup_steps or use Tempering(kernel), and do not pool its draws."
            )


def _slow_energies(energy: Mapping[int, np.ndarray]) -> Iterator[str]:
    """The E-BFMI (Betancourt, arXiv:1604.00695) compares the changes of the energy from draw to
    draw with its spread."""
    usable = {chain: x for chain, x in energy.items() if len(x) >= MIN_ESS and x.var() > 0}
    shares = {chain: np.square(np.diff(x)).mean() / x.var() for chain, x in usable.items()}
    if low := {chain: share for chain, share in shares.items() if share < MIN_BFMI}:
        yield (
            f"The E-BFMI is as low as {min(low.values()):.2f} in chain {', '.join(map(str, low))}, "
            f"and should be {MIN_BFMI} or more. New momenta change the energy too little, so heavy "
            "tails and funnels are explored slowly. Reparametrise them, or run much longer."
        )


def _poor_mixing(
    posterior: Posterior, diagnostics: Diagnostics, total: int, is_lenient: bool
) -> Iterator[str]:
    is_tempered = any("tempering" in counts for counts in diagnostics.values())
    scores = {name: _worst(draws) for name, draws in posterior.items()}
    limit = 1.1 + 10 / total if is_lenient else MAX_R_HAT
    if apart := {name: x.r_hat for name, x in scores.items() if x.r_hat > limit}:
        yield (
            f"R-hat is up to {max(apart.values()):.3f} for site {quoted(list(apart))}: the chains, "
            f"or their halves, disagree. Raise warmup_steps{'' if is_tempered else SEVERAL_MODES}."
        )
    needed = MIN_ESS * len(diagnostics)
    least = min(needed, total / 10) if is_lenient else needed
    if few := {name: x.ess for name, x in scores.items() if x.ess < least}:
        ess = min(few.values())
        yield (
            f"The effective sample size (ESS) is as low as {ess:.0f} for site {quoted(list(few))}, "
            f"and should be {needed} or more. {_advice(ess / len(diagnostics), total / needed)}"
        )
    tails = {name: x.tail_ess for name, x in scores.items() if name not in few}
    if thin := {name: ess for name, ess in tails.items() if ess < TAIL_SHARE * least}:
        yield (
            f"The effective sample size of the tails is as low as {min(thin.values()):.0f} for "
            f"site {quoted(list(thin))}, so its outer quantiles and intervals are unreliable. "
            "Raise num_samples, or reparametrise if the chain lingers in a tail."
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


def slowest_columns(columns: np.ndarray) -> np.ndarray:
    """Those whose share of draws above the median varies most between stretches of the chains.
    In a large site a few values may mix far worse than all the others."""
    median = np.median(columns[:, :: math.ceil(columns.shape[1] / 25)], (0, 1))
    shares = [(x > median).mean(1) for x in np.array_split(columns, MIN_DRAWS, 1)]
    return columns[..., np.concatenate(shares).var(0).argsort()[-MAX_VALUES:]]


def _worst(draws: np.ndarray) -> Mixing:
    """The largest R-hat and the least ESS among a site's values. Where a jump changes the size of
    a site, its elements change their meaning too, so even those that are always there don't count.
    """
    columns = draws.reshape(*draws.shape[:2], -1)
    if draws.shape[1] < MIN_DRAWS:
        return Mixing(1.0, draws.shape[0] * draws.shape[1], math.inf)
    is_padded = np.isnan(columns[..., -1:]).any()
    columns = slowest_columns(columns) if columns.shape[-1] > MAX_VALUES else columns
    columns = columns[..., np.isfinite(columns).all((0, 1)) & (np.ptp(columns, (0, 1)) > 0)]
    if is_padded or not columns.size:
        return Mixing(1.0, math.inf, math.inf)
    r_hat, ess = r_hat_and_ess(columns)
    return Mixing(
        float(np.nan_to_num(r_hat, nan=1.0).max()),
        float(np.nan_to_num(ess, nan=1.0).min()),
        float(np.nan_to_num(tail_ess(columns), nan=math.inf).min()),
    )
