"""Derivatives that torch lacks: the one that models often need, and a report of any other."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

INCOMPLETE_GAMMAS = {"igamma", "igammac", "special_gammainc", "special_gammaincc"}
RELATIVE_STEP = 1e-5  # near the cube root of float64's precision, as central differences want


def incomplete_gamma(func: Callable[..., Tensor], shape: Tensor, x: Tensor) -> Tensor:
    """Return `func(shape, x)`, with a derivative in `shape` from central differences.

    The value is torch's own. Gradients only steer a proposal, so their error biases nothing.
    """
    if not shape.requires_grad:
        return func(shape, x)
    fixed, step = shape.detach(), RELATIVE_STEP * shape.detach()
    slope = (func(fixed + step, x.detach()) - func(fixed - step, x.detach())) / (2 * step)
    return func(fixed, x) + (shape - fixed) * slope


def is_missing_derivative(error: Exception) -> bool:
    return bool(re.search("derivative for .* is not implemented", str(error)))


def line_without_derivative(compute: Callable[[], Tensor]) -> str:
    """Differentiate the result of `compute`, and say which line of the model that fails at.

    Torch's anomaly mode records the stack of every operation, and hooks show which one ran last.
    """
    visited: list[Any] = []
    with torch.enable_grad(), torch.autograd.set_detect_anomaly(True, check_nan=False):
        result = compute()
        waiting, nodes = [result.grad_fn], set()
        while waiting:
            if (node := waiting.pop()) is not None and node not in nodes:
                nodes.add(node)
                node.register_prehook(lambda _, node=node: visited.append(node))
                waiting += [parent for parent, _ in node.next_functions]
        try:
            with warnings.catch_warnings(action="ignore"):  # It would print the whole stack.
                torch.autograd.grad(result, [x.variable for x in nodes if hasattr(x, "variable")])
        except RuntimeError:
            libraries = re.compile(r'File ".*[/\\](torch|pyro|pyro_involutive)[/\\]\S*\.py"')
            frames = [x for x in visited[-1].metadata["traceback_"] if not libraries.search(x)]
            return " ".join(frames[-1].split())
    return "an unknown line"
