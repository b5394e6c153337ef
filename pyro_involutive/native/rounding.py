"""Torch's float32 and integer arithmetic, in code that has only doubles."""

from typing import Any

import torch
from torch import Tensor

from .arrays import View
from .pointwise import elementwise

COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ARITHMETIC = {*COMPARISONS, "add", "sub", "rsub", "mul", "div", "remainder"}
_ARITHMETIC |= {"maximum", "minimum", "clamp", "clamp_min", "clamp_max"}
_PRODUCTS = {"mul", "pow", "prod", "cumprod", "mm", "bmm"}
_SUMS = {"add", "sub", "rsub", "neg", "sum", "cumsum", "_to_copy", "copy"}


def to_single(x: View) -> View:
    """For +, -, *, / and roots, rounding the double's result gives exactly that of float32."""
    return elementwise("single({0})", x)


def single_operands(name: str, result: Any, arguments: list[Any], operands: list[Any]) -> list[Any]:
    """Torch rounds numbers and scalar doubles to float32 before they meet a float32 tensor."""
    if name not in _ARITHMETIC:
        return operands
    dtype = torch.result_type(*arguments[:2]) if name in COMPARISONS else result.dtype
    if dtype != torch.float32:
        return operands

    def rounded(argument: Any, operand: Any) -> Any:
        if isinstance(argument, Tensor):
            return operand if argument.dtype == torch.float32 else to_single(operand)
        is_number = isinstance(argument, int | float)
        return torch.tensor(argument, dtype=torch.float32).item() if is_number else operand

    return list(map(rounded, arguments, operands))


def may_overflow(name: str, dtype: torch.dtype) -> bool:
    """A sum of int64 would need terms near 2**53, which only a product can give."""
    return name in {torch.int32: _PRODUCTS | _SUMS, torch.int64: _PRODUCTS}.get(dtype, ())


def overflows(x: View, dtype: torch.dtype) -> View:
    limit = "0x1p31" if dtype == torch.int32 else "0x1p52"
    return elementwise(f"fabs({{0}}) < {limit} ? 0.0 : 1.0", x)
