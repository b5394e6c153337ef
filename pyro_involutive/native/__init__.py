"""A pure torch function as machine code. Nothing here knows of MCMC."""

from .control import attempt, opaque, require, select, when, while_loop
from .errors import LINALG_ERROR, Abort, Unsupported
from .memory import live
from .program import Program, compiled_if_possible
from .rows import Rows
from .tracer import active_tracer, trace
from .trees import copy_tree, leaves, tree_map

__all__ = [
    "LINALG_ERROR",
    "Abort",
    "Program",
    "Rows",
    "Unsupported",
    "active_tracer",
    "attempt",
    "compiled_if_possible",
    "copy_tree",
    "leaves",
    "live",
    "opaque",
    "require",
    "select",
    "trace",
    "tree_map",
    "when",
    "while_loop",
]
