"""Ctrl-C as a request to stop at the next point from which a run can carry on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Request:
    is_made = False

    def __call__(self, *signal_and_frame: Any) -> None:
        if self.is_made:
            raise KeyboardInterrupt
        self.is_made = True


@contextmanager
def deferring_interrupts() -> Iterator[_Request]:
    """The first Ctrl-C only sets `is_made`. A second one raises as usual."""
    before = signal.getsignal(signal.SIGINT)
    if isinstance(before, _Request):
        yield before
    elif before is not signal.default_int_handler or (
        threading.current_thread() is not threading.main_thread()
    ):
        yield _Request()
    else:
        signal.signal(signal.SIGINT, request := _Request())
        try:
            yield request
        finally:
            signal.signal(signal.SIGINT, before)
