"""The threads that share long loops. Their number changes the speed, and never a result."""

import ctypes
import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

from .prelude import header
from .toolchain import Library

POOL = "the pool of threads"  # as a link of a program

_chosen: int | None = None


@cache
def library() -> Library:
    return Library(header("threads.c"), header("platform.h"))


@cache
def _loaded() -> ctypes.CDLL:
    code = library().load()
    if hasattr(os, "register_at_fork"):  # Windows has no fork.
        os.register_at_fork(after_in_child=code.forget_threads)
    return code


def pool() -> ctypes.CDLL:
    """By default it has as many threads as torch. A child process, such as one of several chains
    under Pyro's driver, cannot tell which cores are free, and has one."""
    default = 1 if multiprocessing.parent_process() else torch.get_num_threads()
    code = _loaded()
    code.use_threads(ctypes.c_int64(_chosen or default))
    return code


@contextmanager
def loop_threads(count: int) -> Iterator[None]:
    before = _chosen
    _choose(count)
    try:
        yield
    finally:
        _choose(before)


def _choose(count: int | None) -> None:
    global _chosen
    _chosen = count
    if _loaded.cache_info().currsize:
        pool()
