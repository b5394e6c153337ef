"""Many runs of a model, with the solves of its batched black boxes made together."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .black_box import Batched, Solve, WrongBlackBox, current_log

Result = TypeVar("Result")


def in_batches(run: Callable[[], Result], count: int, depth: int) -> Result:
    """Return the result of `run`, which runs a model `count` times with `depth` solves at most.

    It is called again and again. Each time, every run of the model stops at its first solve that is
    not remembered yet, and those solves are then made in one call.
    """
    log, missing = current_log(), dict[Any, Solve]()
    memory, log.memory = log.memory, max(log.memory, count * depth)
    try:
        for _ in range(depth):
            log.defer = lambda solve: missing.setdefault(solve.key, solve)
            result, log.defer = run(), None
            if not missing:
                return result
            kinds: dict[Any, list[Solve]] = {}
            for solve in missing.values():
                kinds.setdefault((solve.key[0], *(x.shape for x in solve.arrays)), []).append(solve)
            for solves in kinds.values():
                for solve, found in zip(solves, _results(solves), strict=True):
                    log.remember(solve, found)
            missing.clear()
        return run()
    finally:
        log.defer, log.memory = None, memory


def _results(solves: Sequence[Solve]) -> list[Any]:
    """Return the result of each solve of one function, or the error that it raised.

    If a batch raises an error, its solves are made one by one, so that only the faulty ones fail.
    """
    if isinstance(fn := solves[0].fn, Batched) and len(solves) > 1:
        try:
            return fn.on_rows([solve.arrays for solve in solves])
        except WrongBlackBox:
            raise
        except Exception:
            current_log().calls[solves[0].kind] += len(solves)
    return [_result(solve) for solve in solves]


def _result(solve: Solve) -> Any:
    try:
        return solve.fn(*(x.copy() for x in solve.arrays))
    except Exception as error:
        return error
