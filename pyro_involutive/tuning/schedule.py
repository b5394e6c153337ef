"""When the mass matrix is estimated, and from which draws."""

import math
from bisect import bisect_right

import torch
from torch import Tensor

from ..snapshots import Snapshot, Stateful, plain, tensors

FIRST_UPDATE = 6
GROWTH = 1.2
SETTLING_SHARE = 0.15  # the end of warm-up tunes the step alone
MIN_SETTLING = 10
HOLD = 0.7  # The gain of the step size falls as 1 / √time, so it may be held for about √time draws.
MAX_NUMBERS = 2**22  # in one window


class Schedule:
    """Updates come early and often, each from the later half of the draws so far."""

    def __init__(self, warmup_steps: int, growth: float = GROWTH, hold: float = HOLD) -> None:
        self.warmup_steps = warmup_steps
        settling = max(math.ceil(SETTLING_SHARE * warmup_steps), MIN_SETTLING)
        self.last_update = time = warmup_steps - settling
        self.updates = set()
        while time >= FIRST_UPDATE:
            self.updates.add(time)
            time = min(int(time / growth), time - 3)
        self._changes, time = [], 0
        for end in [*sorted(self.updates), warmup_steps]:
            while time < end:
                self._changes.append(time := min(end, time + max(1, int(hold * time**0.5) - 2)))

    def held_for(self, time: int) -> int:
        """The draws after `time` that share one step size, and so can be made in one call."""
        later = bisect_right(self._changes, time)
        return self._changes[later] - time if later < len(self._changes) else 1

    def is_settled(self, time: int) -> bool:
        """Whether steps from now on count towards the final step size."""
        return time > self.last_update + (self.warmup_steps - self.last_update) / 5


class Window(Stateful):
    """The later half of a growing sequence of triples of vectors, thinned to bounded memory."""

    def __init__(self, max_rows: int, like: Tensor) -> None:
        self._like = like
        self._max_rows = max(16, min(max_rows, MAX_NUMBERS // max(3 * len(like), 1)))
        self.rows: list[tuple[int, Tensor]] = []
        self._stride = 1

    def add(self, first_time: int, *parts: Tensor) -> None:
        """Each part has a row for each of some consecutive draws."""
        for time, row in enumerate(torch.stack(parts, 1).unbind(), first_time):
            if not time % self._stride:
                self._append(time, row)

    def _append(self, time: int, row: Tensor) -> None:
        self.rows.append((time, row))
        if 2 * self.rows[0][0] < time:
            del self.rows[0]
        if len(self.rows) > self._max_rows:
            self._stride *= 2
            self.rows = [row for row in self.rows if row[0] % self._stride == 0]

    def forget_before(self, time: float) -> None:
        """Drop the rows from before a time, but keep enough for an estimate."""
        count = sum(own >= time for own, _ in self.rows)
        self.rows = self.rows[-max(count, FIRST_UPDATE) :]

    def clear(self) -> None:
        self.rows, self._stride = [], 1

    def columns(self) -> tuple[Tensor, ...]:
        """One matrix for each part, with a row per draw."""
        return torch.stack([row for _, row in self.rows], 1).unbind()

    def snapshot(self) -> Snapshot:
        rows = plain(torch.stack([row for _, row in self.rows])) if self.rows else []
        return {"stride": self._stride, "times": [time for time, _ in self.rows], "rows": rows}

    def restore(self, saved: Snapshot) -> None:
        self._stride = saved["stride"]
        self.rows = list(zip(saved["times"], tensors(saved["rows"], self._like), strict=True))
