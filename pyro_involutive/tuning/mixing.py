"""Rank-normalised split R-hat and ESS, after Vehtari and others (Bayesian Analysis, 2021).

ArviZ has them too, but importing it takes longer than most runs under Pyro's driver.
"""

import numpy as np
import torch


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws by chain, time and column, the R-hat and the bulk ESS of each column."""
    split = _halves(draws)
    bulk = normal_scores(split)
    folded = normal_scores(np.abs(split - np.median(split, (1, 2), keepdims=True)))
    with np.errstate(all="ignore"):
        return np.fmax(_r_hat(bulk), _r_hat(folded)), _ess(bulk)


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """For draws by chain, time and column, the bulk ESS of each column."""
    with np.errstate(all="ignore"):
        return _ess(normal_scores(_halves(draws)))


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """For each column, the lesser ESS of its 5% and 95% quantiles, or NaN if neither has one."""
    split = _halves(draws)
    quantiles = np.quantile(split, (0.05, 0.95), (1, 2), keepdims=True)
    with np.errstate(all="ignore"):
        return np.fmin(*(_ess((split <= quantile).astype(float)) for quantile in quantiles))


def _halves(draws: np.ndarray) -> np.ndarray:
    """Return the draws by column, half of a chain and time."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1).astype(float)


def variance_of_mean(series: np.ndarray) -> float:
    """Of one series, allowing for its autocorrelation but never counting on a negative one."""
    if not (variance := series.var(ddof=1)) > 0:
        return 0.0
    return float(
        variance / min(_ess(np.stack(np.split(series[len(series) % 2 :], 2))[None])[0], len(series))
    )


def normal_scores(x: np.ndarray) -> np.ndarray:
    """Replace the draws of each column, by chain and time, with normal quantiles of their ranks.

    Tied values share their mean rank.
    """
    flat = x.reshape(len(x), x.shape[1] * x.shape[2])
    order, count = flat.argsort(), flat.shape[1]
    is_new = np.diff(np.take_along_axis(flat, order, 1), prepend=np.nan, append=np.nan) != 0
    first = np.maximum.accumulate(np.where(is_new[:, :-1], np.arange(count), 0), 1)
    last = np.minimum.accumulate(np.where(is_new[:, 1:], np.arange(count), count)[:, ::-1], 1)
    shares = (np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4)
    scores = np.empty_like(flat)
    quantiles = torch.special.ndtri(torch.from_numpy(shares)).numpy()
    np.put_along_axis(scores, order, quantiles[first + last[:, ::-1]], 1)
    return scores.reshape(x.shape)


def _variances(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and overall."""
    return x.var(2, ddof=1).mean(1), x.var(2).mean(1) + x.mean(2).var(1, ddof=1)


def _r_hat(x: np.ndarray) -> np.ndarray:
    within, overall = _variances(x)
    return np.sqrt(overall / within)


def _ess(x: np.ndarray) -> np.ndarray:
    """Autocorrelations are summed in pairs, for as long as those are positive, and never rising."""
    chains, length = x.shape[1:]
    power = np.abs(np.fft.rfft(x - x.mean(2, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(1))[:, : length // 2 * 2] / length
    within, overall = (v[:, None] for v in _variances(x))
    correlation = 1 - (within - covariance) / overall
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate((correlation[:, ::2] + correlation[:, 1::2]).clip(min=0), 1)
    return chains * length / (2 * pairs.sum(1) - 1).clip(min=1 / np.log10(chains * length))
