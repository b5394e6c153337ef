"""A pure torch function as machine code. Nothing here knows of MCMC."""

from .active import active_tracer, is_traced
from .checked import DIFFERS, Checked, Compiler, is_comparing
from .control import (
    attempt,
    opaque,
    require,
    row_of,
    seldom_changes,
    select,
    when,
    while_loop,
    with_row,
)
from .elimination import Elimination, plan_elimination
from .errors import LINALG_ERROR, Abort, Unsupported, status_of
from .linalg import eigh_up_to_signs, plus_low_rank
from .memory import live
from .program import Program
from .randomness import PRIVATE_SEED
from .rows import Rows
from .sparse import compiled_factorisations, factorise, substitute
from .specialised import Specialised
from .threads import loop_threads
from .toolchain import compiling_unless
from .tracer import MAX_OPERATIONS, TOO_LONG
from .tracing import trace
from .trees import copy_tree, leaves, tree_map, with_leaves

__all__ = [
    "DIFFERS",
    "LINALG_ERROR",
    "MAX_OPERATIONS",
    "PRIVATE_SEED",
    "TOO_LONG",
    "Abort",
    "Checked",
    "Compiler",
    "Elimination",
    "Program",
    "Rows",
    "Specialised",
    "Unsupported",
    "active_tracer",
    "attempt",
    "compiled_factorisations",
    "compiling_unless",
    "copy_tree",
    "eigh_up_to_signs",
    "factorise",
    "is_comparing",
    "is_traced",
    "leaves",
    "live",
    "loop_threads",
    "opaque",
    "plan_elimination",
    "plus_low_rank",
    "require",
    "row_of",
    "seldom_changes",
    "select",
    "status_of",
    "substitute",
    "trace",
    "tree_map",
    "when",
    "while_loop",
    "with_leaves",
    "with_row",
]
