"""Work in other processes, through joblib, with the same result as in this one."""

import os
import sys
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import pyro
import torch

from .caching import cached
from .interrupts import is_interrupted
from .native import loop_threads
from .orphans import end_with
from .warning_classes import PerformanceWarning, Warn

Content = TypeVar("Content")

RETRIES = 2
WORTH_SENDING = 3e-3  # seconds that a solve must take
MAX_UNPACKED = 2
ONE_AT_A_TIME = threading.RLock()  # Pyro's handlers and torch's generator are global to a process.
_unpacked: OrderedDict[str, Any] = OrderedDict()


class Workers(NamedTuple):
    """Joblib's active backend. The threads are fixed, since their number changes the rounding."""

    jobs: int
    threads: int
    is_optional: bool = False  # whether the user has left it open if there are workers at all

    @staticmethod
    def of(n_jobs: int | None, threads: int) -> "Workers":
        import joblib  # Pyro's driver has no need of it, so it should not wait for it.

        return Workers(joblib.effective_n_jobs(n_jobs), threads)

    @staticmethod
    def filling(n_jobs: int | None, threads: int) -> "Workers":
        """As many workers as the cores have room for, unless the user says how many."""
        import joblib

        backend, configured = joblib.parallel.get_active_backend()
        if (n_jobs := configured if n_jobs is None else n_jobs) is not None:
            return Workers.of(n_jobs, threads)
        is_default = isinstance(backend, joblib.parallel.LokyBackend)
        return Workers.of(joblib.cpu_count() // threads or 1, threads)._replace(
            is_optional=is_default
        )

    def able_to_take(self, payload: "Payload[Any]", warn: Warn) -> "Workers":
        try:
            return self if self.jobs > 1 and payload.packed else self._replace(jobs=1)
        except Exception as error:  # An object's own pickling may raise anything.
            warn(
                f"The model cannot be sent to other processes ({error}), so all work is done in "
                "this one. n_jobs=1 silences this.",
                PerformanceWarning,
            )
            return self._replace(jobs=1)

    def map(
        self,
        fn: Callable[..., Any],
        payload: "Payload[Any]",
        calls: Sequence[tuple[Any, ...]],
        meanwhile: Callable[[], Any] | None = None,
    ) -> list[Any]:
        """`fn(payload, *call)` is pure, so calls that are lost with a worker are made again.
        This process does `meanwhile` while it waits for others, if the backend lets it."""
        import joblib

        payload.cores = max(torch.get_num_threads() // self.jobs, 1)
        if self.jobs == 1:
            return [fn(payload, *call) for call in calls]
        backend, losses = joblib.parallel.get_active_backend()[0], 0
        has_threads = getattr(backend, "uses_threads", False)
        is_lazy = meanwhile and backend.supports_return_generator and not has_threads
        while True:
            try:
                kind = "generator" if is_lazy else "list"
                parallel = joblib.Parallel(
                    self.jobs, return_as=kind, batch_size=1, max_nbytes=None, **_on_start(backend)
                )
                results = parallel(joblib.delayed(fn)(payload, *call) for call in calls)
                if meanwhile and is_lazy:
                    meanwhile()
                return list(results)
            except ModuleNotFoundError as error:
                if not payload.include_module(error.name or ""):
                    raise
            except (BrokenExecutor, CancelledError):
                # A signal to the whole group of processes also ends the workers.
                if (losses := losses + 1) > RETRIES or is_interrupted():
                    raise


def _on_start(backend: Any) -> dict[str, Any]:
    """Options by which local workers end with this process even if they never get a `Payload`.
    Joblib takes them from version 1.5 on. An initializer of the user's own is not replaced."""
    import joblib

    options = getattr(backend, "backend_kwargs", None)
    if not isinstance(backend, joblib.parallel.LokyBackend) or options is None:
        return {}
    return {} if "initializer" in options else {"initializer": end_with, "initargs": (os.getpid(),)}


class Payload(Generic[Content]):
    """An object with the global settings that a model reads. It is pickled once, closures and
    all, and each process unpickles it once and keeps it, with whatever it has compiled."""

    def __init__(self, content: Content, threads: int) -> None:
        self._name, self._threads = uuid.uuid4().hex, threads
        self._sender = os.getpid()
        self._content: Content | None = content
        self._dtype = torch.get_default_dtype()
        self._by_value: set[str] = set()
        self.cores = 1  # that long compiled loops may use, which changes no result

    @cached_property
    def packed(self) -> bytes:
        import cloudpickle

        with ExitStack() as stack:
            for name in self._by_value - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            return cloudpickle.dumps((self._content, pyro.get_param_store().get_state()))

    def include_module(self, missing: str) -> bool:
        """Send the code of a module that the workers lack, if that has not been tried."""
        new = {name for name in sys.modules if f"{name}.".startswith(f"{missing}.")}
        new -= self._by_value
        self._by_value |= new
        vars(self).pop("packed", None)
        return bool(new)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"packed": self.packed, "_content": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        end_with(self._sender)

    @contextmanager
    def opened(self) -> Iterator[Content]:
        with _settings(self._dtype, self._threads), loop_threads(max(self.cores, self._threads)):
            if self._content is not None:
                yield self._content
            else:
                content, parameters = self._unpack()
                with pyro.get_param_store().scope(parameters):
                    yield content

    def _unpack(self) -> Any:
        import cloudpickle

        return cached(_unpacked, self._name, lambda: cloudpickle.loads(self.packed), MAX_UNPACKED)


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
