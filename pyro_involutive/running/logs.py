"""The package's log records on their way from a chain, in any process, to the user's handlers."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from logging.handlers import QueueHandler
from queue import SimpleQueue

PACKAGE = logging.getLogger(__name__.partition(".")[0])


@contextmanager
def held_records(level: int, chain: int) -> Iterator[list[logging.LogRecord]]:
    """Keep the package's records from its handlers, and list them with the number of their chain.

    The list is filled at the end. If that is an error, the records are handled here instead.
    """
    queue: SimpleQueue[logging.LogRecord] = SimpleQueue()
    handler, records = QueueHandler(queue), list[logging.LogRecord]()
    handler.setFormatter(logging.Formatter(f"Chain {chain}: %(message)s"))
    handlers, propagates, own_level = PACKAGE.handlers, PACKAGE.propagate, PACKAGE.level
    PACKAGE.handlers, PACKAGE.propagate = [handler], False
    PACKAGE.setLevel(level)
    try:
        try:
            yield records
        finally:
            PACKAGE.handlers, PACKAGE.propagate = handlers, propagates
            PACKAGE.setLevel(own_level)
            records += [queue.get() for _ in range(queue.qsize())]
    except BaseException:
        handle(records)
        raise


def handle(records: Iterable[logging.LogRecord]) -> None:
    for record in records:
        if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
            logger.handle(record)
