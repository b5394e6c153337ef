"""When a run ends: after a number of draws, at an effective sample size, or at a deadline."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Literal

import numpy as np

from ..chains.convergence import MIN_DRAWS, MIN_ESS, slowest_columns
from ..chains.tails import MAX_VALUES
from ..tuning.mixing import bulk_ess, tail_ess
from .arguments import require_counts, require_positive
from .tables import CHUNK, DOUBLE

logger = logging.getLogger(__name__)

DEFAULT_DRAWS = 1000  # of each chain, if no limit is given
MOST_DRAWS = 100_000  # of each chain, if only the other limits are given
MAX_GROWTH = 2.0  # of the draws between two looks at their ESS, whose estimate is rough at first
OVERSHOOT = 1.1  # beyond the draws that the estimate asks for, so that one more look is enough

Reason = Literal["num_samples", "target_ess", "max_seconds", "interrupt"]


class Stopping:
    """The limits of one call of `sample`, whose clock starts when this is made."""

    def __init__(
        self, num_samples: int | None, target_ess: float | None, max_seconds: float | None
    ) -> None:
        require_positive(target_ess=target_ess, max_seconds=max_seconds)
        self.is_count_given = num_samples is not None
        if num_samples is None:
            num_samples = MOST_DRAWS if target_ess or max_seconds else DEFAULT_DRAWS
        require_counts(1, num_samples=num_samples)
        self.num_samples, self.target_ess = num_samples, target_ess
        self.max_seconds = max_seconds or math.inf
        self.reason: Reason = "interrupt"  # until a limit has been met
        self._started = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return self.max_seconds - self.seconds

    def goals(self, chains: int, ess_of: Callable[[int], float]) -> Iterator[int]:
        """Yield ever larger numbers of draws for each chain to reach, until a limit is met.

        `ess_of(count)` is the least ESS of the first `count` draws of all chains. The goals follow
        from those draws and never from the clock, so that a seed fixes the length of a run.
        """
        if self.target_ess:
            count = math.ceil(min(max(MIN_ESS, self.target_ess / chains / 2), self.num_samples))
            while True:
                yield count
                ess = ess_of(count)
                logger.info("After %d draws a chain, the least ESS is %.0f.", count, ess)
                if ess >= self.target_ess or count == self.num_samples:
                    self.reason = "target_ess" if ess >= self.target_ess else "num_samples"
                    return
                growth = min(OVERSHOOT * self.target_ess / max(ess, 1e-9), MAX_GROWTH)
                count = min(math.ceil(growth * count), self.num_samples)
        if self.max_seconds < math.inf:
            yield 1  # Chains may reach their first goal one after another, and later ones abreast.
        yield self.num_samples
        self.reason = "num_samples"


def least_ess(posterior: Mapping[str, np.ndarray], wanted: float = 0.0) -> float:
    """Return the least bulk or tail ESS among all values of all sites.

    Values that are constant or sometimes absent do not count, and nor does a site whose size
    changes. If nothing else is left, the chains have not moved, and the result is zero.

    Large sites take long to judge. So if the values that seem to mix worst already have less than
    is `wanted`, their ESS is returned.
    """
    sites = [x.reshape(*x.shape[:2], -1) for x in posterior.values() if x.shape[1] >= MIN_DRAWS]
    sites = [x for x in sites if x.size and not np.isnan(x[..., -1]).any()]
    is_large = any(x.shape[-1] > MAX_VALUES for x in sites)
    if is_large and 0 < (ess := _least_of(list(map(slowest_columns, sites)))) < wanted:
        return ess
    return _least_of(sites)


def _least_of(sites: list[np.ndarray]) -> float:
    found = []
    for columns in sites:
        step = max(1, CHUNK // (DOUBLE.itemsize * math.prod(columns.shape[:2])))
        for first in range(0, columns.shape[-1], step):
            block = columns[..., first : first + step]
            block = block[..., np.isfinite(block).all((0, 1)) & (np.ptp(block, (0, 1)) > 0)]
            if block.size:
                found.append(np.nan_to_num(np.fmin(bulk_ess(block), tail_ess(block))).min())
    return float(min(found, default=0.0))
