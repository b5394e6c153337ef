"""Ctrl-C and SIGTERM as requests to stop at the next point from which a run can carry on."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

USUAL_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Interrupt:
    def __init__(self) -> None:
        self.is_made = self.is_termination = False
        self.pass_on: Callable[[], Any] = lambda: None  # A signal may reach this process alone.

    def __call__(self, number: int, frame: Any) -> None:
        self.is_termination |= number == signal.SIGTERM
        if self.is_made and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.is_made = True
        self.pass_on()


@contextmanager
def deferring_interrupts() -> Iterator[Interrupt]:
    """A signal only sets `is_made`, but a second Ctrl-C raises. The user's own handlers stay."""
    handlers = {number: signal.getsignal(number) for number in USUAL_HANDLERS}
    interrupt = next((x for x in handlers.values() if isinstance(x, Interrupt)), Interrupt())
    is_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        for number, handler in handlers.items():
            if is_main and handler is USUAL_HANDLERS[number]:
                signal.signal(number, interrupt)
                stack.callback(signal.signal, number, handler)
        yield interrupt


def is_interrupted() -> bool:
    """Whether a signal has been deferred, so that the run is about to stop."""
    handlers = map(signal.getsignal, USUAL_HANDLERS)
    return any(isinstance(handler, Interrupt) and handler.is_made for handler in handlers)
