"""What learning coordinates costs, and the limit on it.

Work is counted and never timed, so that a seed fixes the draws. Its unit is that of a compiled
program's `work`: one operation on one element, which takes about a quarter of a nanosecond. The
prices below are rough estimates from profiles on one processor. That of a callback is a guess.
"""

import math

NANOSECOND = 4
MICROSECOND, MILLISECOND, SECOND = (NANOSECOND * 1000**power for power in (1, 2, 3))

STEP, COORDINATE = MICROSECOND // 2, 30 * NANOSECOND  # the sampler's own work in a leapfrog step
CALLBACK = MILLISECOND  # a call of Python from compiled code, such as of a simulator
EAGER_OPERATION = 15 * MICROSECOND  # a call of torch in an evaluation of the model
ANALYSED_OPERATION = 400 * MICROSECOND  # one that is recorded and expanded
ANALYSED_TERM = 100 * NANOSECOND  # a number in an array that the analysis builds
COMPILING = SECOND // 2  # a transform
SETTING_UP = 2 * SECOND  # all that a run does but its steps, such as compiling and diagnostics

# The numbers that an analysis may hold at once, which take some hundred megabytes. A large model
# gets so many more for each number of its own.
MAX_TERMS, TERMS_PER_ELEMENT = 5_000_000, 20


class TooLarge(Exception):
    """Analysing the model would take too much time or memory."""


class Budget:
    """Adds up the work of an analysis, and stops it before it has spent more than `limit`."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self.spent, self.room = limit, 0.0, MAX_TERMS

    def spend(self, work: float) -> None:
        if self.spent + work > self.limit:
            raise TooLarge("it would take too long")
        self.spent += work

    def allow(self, terms: int, is_kept: bool = False) -> None:
        """Pay for an array of so many terms, before it is built."""
        if terms > self.room:
            raise TooLarge("it would take too much memory")
        self.room -= terms * is_kept
        self.spend(ANALYSED_TERM * terms)
