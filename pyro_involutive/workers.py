"""Work in other processes, through joblib, with the same result as in this one."""

import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import pyro
import torch

Content = TypeVar("Content")

MAX_UNPACKED = 4
_unpacked: OrderedDict[str, Any] = OrderedDict()


class Workers(NamedTuple):
    """Joblib's active backend. The threads are fixed, since their number changes the rounding."""

    jobs: int
    threads: int

    @staticmethod
    def available(n_jobs: int | None, threads: int) -> "Workers | None":
        """The workers that joblib would use for `n_jobs`, if there are several."""
        import joblib  # Pyro's driver has no need of it, so it should not wait for it.

        jobs = joblib.effective_n_jobs(n_jobs)
        return Workers(jobs, threads) if jobs > 1 else None

    def map(self, fn: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        import joblib

        parallel = joblib.Parallel(self.jobs, batch_size=1, max_nbytes=None)
        return list(parallel(joblib.delayed(fn)(*call) for call in calls))


class Parcel(Generic[Content]):
    """An object with the global settings that a model reads. It is pickled once, closures and
    all, and each process unpickles it once and keeps it, with whatever it has compiled."""

    def __init__(self, content: Content, threads: int) -> None:
        self._name, self._threads = uuid.uuid4().hex, threads
        self._content: Content | None = content
        self._dtype = torch.get_default_dtype()

    @cached_property
    def packed(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps((self._content, pyro.get_param_store().get_state()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"packed": self.packed, "_content": None}

    @contextmanager
    def opened(self) -> Iterator[Content]:
        with _settings(self._dtype, self._threads):
            if self._content is not None:
                yield self._content
            else:
                content, parameters = self._unpack()
                with pyro.get_param_store().scope(parameters):
                    yield content

    def _unpack(self) -> Any:
        import cloudpickle

        if self._name not in _unpacked:
            _unpacked[self._name] = cloudpickle.loads(self.packed)
            if len(_unpacked) > MAX_UNPACKED:
                _unpacked.popitem(last=False)
        return _unpacked[self._name]


@contextmanager
def _settings(dtype: torch.dtype, threads: int) -> Iterator[None]:
    before = torch.get_default_dtype(), torch.get_num_threads()
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads)
    try:
        with _thread_pools().limit(limits=threads):
            yield
    finally:
        torch.set_default_dtype(before[0])
        torch.set_num_threads(before[1])


@cache
def _thread_pools() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
