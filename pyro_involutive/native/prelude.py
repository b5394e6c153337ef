"""What stands before a program's own source: declarations, and the headers that it needs."""

import ctypes
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from .lowering import C_FUNCTIONS
from .nests import INSTRUCTIONS

_ARITIES = dict.fromkeys([*C_FUNCTIONS, "fabs", "rint", "trigamma"], 1)
_ARITIES |= dict.fromkeys(["pow", "atan2", "hypot", "fmod"], 2)
_ELEMENTARY = {"exp", "expm1", "tanh", "log", "log1p", "lgamma", "digamma"}


@cache
def header(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


@cache
def _vector_maths() -> ctypes.CDLL | None:
    """Glibc's, for the rarer functions. Without it they go lane by lane."""
    with suppress(OSError):
        return ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    return None


def prelude(source: str) -> str:
    declarations = (
        f"double {name}({', '.join(['double'] * arity)});\n"
        for name, arity in _ARITIES.items()
        if f" {name}(double" not in header("basics.h")
    )
    used = sorted(_ARITIES.keys() & re.findall(r"\b(?:v|tile)_(\w+)\(", source))
    others = (_on_vectors(x) for x in used if x not in _ELEMENTARY | INSTRUCTIONS)
    tiled = (f"ON_TILES({name})\n" for name in used if f"tile_{name}(" in source)
    parts = [header("platform.h"), *declarations, header("basics.h"), header("vectors.h")]
    parts += [header("elementary.h")] if _ELEMENTARY.intersection(used) else []
    parts += [*others, *tiled, header("runtime.h")]
    return "".join([*parts, header("sparse.h") * ("factorise" in source or "substitute" in source)])


def _on_vectors(name: str) -> str:
    arity = _ARITIES[name]
    by_lane = f"#define v_{name}(...) {('each', 'each_pair')[arity - 1]}({name}, __VA_ARGS__)\n"
    wide, narrow = (f"_ZGV{kind}{'v' * arity}_{name}" for kind in ("eN8", "dN4"))
    if not (hasattr(_vector_maths(), wide) and hasattr(_vector_maths(), narrow)):
        return by_lane
    head = f"V v_{name}({', '.join('V' * arity)}) __asm__"
    return (
        f'#if W == 8 && defined(__linux__)\n{head}("{wide}");\n'
        f'#elif W == 4 && defined(__linux__)\n{head}("{narrow}");\n'
        f"#else\n{by_lane}#endif\n"
    )
