"""The trace that is running, if any."""

from __future__ import annotations

from contextvars import ContextVar
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from .tracer import Tracer

ACTIVE: ContextVar[Tracer | None] = ContextVar("tracer", default=None)
active_tracer = ACTIVE.get


def is_traced(tensor: Tensor) -> bool:
    """Whether a trace is running in which this tensor is no constant."""
    tracer = active_tracer()
    return tracer is not None and tracer.memory.is_traced(tensor)
