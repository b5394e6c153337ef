"""One run of a model's log density as a `Graph`.

Nothing here needs to be right for the chain to be exact. A value that leaves torch, or an index
that depends on a latent, is simply frozen, and the coordinates are then worse.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, UntypedStorage
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from ..native import leaves, tree_map
from ..native.memory import storage_of
from ..native.operations import BLIND, COMPOSITE, Operation, describe, in_schema_order
from ..posterior.potential import Potential
from ..posterior.pyro_program import scored_sites
from .budget import ANALYSED_OPERATION, TERMS_PER_ELEMENT, Budget
from .distributions import for_analysis
from .graph import CONSTANT, Graph, Node, Operand

# Operations that only move elements, and elementwise ones that torch does not mark as such.
MOVING = {"clone", "_to_copy", "copy", "fill", "zero", "cat", "take", "put", "where"}
ELEMENTWISE = {"binary_cross_entropy_with_logits", "log_sigmoid_forward", "softplus", "rsub"}
ELEMENTWISE |= {"where", "_to_copy", "xlogy", "special_xlog1py", "logaddexp", "clamp"}

# From a position and the values of all sites to another position, and the log Jacobian.
Map = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def record(
    potential: Potential,
    position: Tensor,
    values: Tensor,
    budget: Budget,
    to_flat: Map | None = None,
) -> tuple[Graph, Operand]:
    """Return the graph, whose inputs are the position and then the values, and the log density in
    it. The position is a flat one, unless it is in the coordinates of `to_flat`."""
    potential = potential.for_analysis(
        position if to_flat is None else to_flat(position, values)[0]
    )
    recorder = _Recorder(inputs := torch.cat([position, values]), budget)
    with torch.no_grad(), recorder:
        position, values = inputs.split([len(position), len(values)])
        flat, log_jacobian = to_flat(position, values) if to_flat else (position, None)
        run = potential.run(flat, values)
        for site in scored_sites(run.trace):
            site["fn"] = for_analysis(site["fn"], not site["is_observed"], recorder.varies)
        log_density = potential.density.log_density(run)
        log_density = log_density if log_jacobian is None else log_density + log_jacobian
    return recorder.graph, recorder.operand(log_density.reshape(1))


class _Recorder(TorchDispatchMode):
    """Numbers the elements of each storage, so that views and writes in place need no rules."""

    def __init__(self, inputs: Tensor, budget: Budget) -> None:
        super().__init__()
        self.graph, self._budget = Graph(inputs), budget
        self._ids: WeakKeyDictionary[UntypedStorage, np.ndarray] = WeakKeyDictionary()
        self._ids[storage_of(inputs)] = np.arange(len(inputs))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports TorchDynamo, which takes seconds.

    def __torch_dispatch__(
        self, func: OpOverload, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        op, kwargs = describe(func), kwargs or {}
        is_blind = op.is_view or (op.name in BLIND and not op.mutated)
        if is_blind or not any(map(self.varies, leaves((args, kwargs)))):
            return func(*args, **kwargs)
        arguments = in_schema_order(func, args, kwargs)
        is_elementwise = torch.Tag.pointwise in func.tags or op.name in ELEMENTWISE
        with self:
            result = self._decomposed(func, op, arguments, is_elementwise)
            if result is not None:
                return args[0].copy_(result) if op.mutated else result
            if op.is_composite:
                return func._op_dk(COMPOSITE, *args, **kwargs)
        if self._only_moves(op, arguments):
            ids = func(*tree_map(self._numbered, args), **kwargs | _as_doubles(kwargs))
            result = func(*args, **kwargs)
            is_number = op.name == "fill" and not isinstance(args[1], Tensor)
            self._write(result, (0 * ids if is_number else ids).cpu().numpy().astype(int) - 1)
            return result
        operands = [self.operand(x) if isinstance(x, Tensor) else x for x in args]
        result = func(*args, **kwargs)
        outputs = leaves(result)[: 1 if is_elementwise else None]
        is_plain = not leaves(kwargs) and len(leaves(args)) == len(_operands(operands))
        if is_plain and outputs and all(map(_is_real, (*leaves(args), *outputs))):
            fn = getattr(torch.ops.aten, op.name) if op.mutated else func
            self._add(op.name, fn, operands, kwargs, outputs, is_elementwise)
        return result

    def operand(self, x: Tensor) -> Operand:
        values = x.detach().cpu().resolve_neg()
        values = values.double() if x.is_floating_point() else values
        ids = self._window(x) if self.varies(x) else np.full(x.shape, CONSTANT)
        return Operand(np.array(ids), np.array(values.numpy() if _is_real(x) else 0), x.device)

    def varies(self, x: Tensor) -> bool:
        return _is_real(x) and storage_of(x) in self._ids

    def _window(self, x: Tensor) -> np.ndarray:
        ids = self._ids[storage_of(x)][x.storage_offset() :]
        return np.lib.stride_tricks.as_strided(ids, x.shape, [ids.itemsize * s for s in x.stride()])

    def _write(self, x: Tensor, ids: np.ndarray) -> None:
        if not self.varies(x):
            size = storage_of(x).nbytes() // x.element_size()
            self._ids[storage_of(x)] = np.full(size, CONSTANT)
        self._window(x)[...] = ids

    def _numbered(self, x: Tensor) -> Tensor:
        """In place of data, the numbers of the elements plus one. Indices stay as they are."""
        if not x.is_floating_point():
            return x
        return torch.tensor(self.operand(x).ids + 1.0, dtype=torch.float64, device=x.device)

    def _only_moves(self, op: Operation, arguments: list[Any]) -> bool:
        if op.name not in MOVING or not all(map(_is_real, tensors := leaves(arguments))):
            return False
        if op.name == "where":
            return not self.varies(tensors[0]) and all(x.is_floating_point() for x in tensors[1:])
        if op.name == "_to_copy" and not (arguments[1] or tensors[0].dtype).is_floating_point:
            return False
        data = tensors[::2] if op.name in ("take", "put") else tensors
        return all(x.is_floating_point() for x in data) and not (op.name == "put" and arguments[3])

    def _decomposed(
        self, func: OpOverload, op: Operation, arguments: list[Any], is_elementwise: bool
    ) -> Any:
        if op.name == "masked_fill":
            x, mask, value = arguments
            return torch.where(mask, torch.as_tensor(value).to(x), x)
        if op.name == "linalg_solve_triangular" and self.varies(arguments[1]):
            matrix, x, upper, left, unit = arguments
            identity = torch.eye(matrix.size(-1), dtype=matrix.dtype, device=matrix.device)
            inverse = func(matrix, identity, upper=upper, unitriangular=unit)
            return inverse @ x if left else x @ inverse
        if op.name == "_linalg_solve_ex" and self.varies(arguments[1]):
            matrix, x, left, _ = arguments
            inverse, info = torch.linalg.inv_ex(matrix)
            if x.dim() == 1 or x.shape == matrix.shape[:-1]:
                return (inverse @ x[..., None])[..., 0], inverse, info, info  # No factors are read.
            return inverse @ x if left else x @ inverse, inverse, info, info
        if op.name in ("_log_softmax", "_softmax"):
            logs = arguments[0] - arguments[0].logsumexp(arguments[1], True)
            return logs.exp() if op.name == "_softmax" else logs
        is_plain = all(x.numel() and _is_real(x) for x in leaves(arguments)) and not is_elementwise
        if op.decomposition and is_plain and op.name != "logsumexp":
            return op.decomposition(*arguments)
        return None

    def _add(
        self,
        name: str,
        fn: Any,
        args: list[Any],
        kwargs: dict[str, Any],
        outputs: list[Tensor],
        is_elementwise: bool,
    ) -> None:
        first, shape = self.graph.size, tuple(outputs[0].shape)
        shapes = (operand.ids.shape for operand in _operands(args))
        if is_elementwise := is_elementwise and np.broadcast_shapes(*shapes) == shape:
            flat = lambda x: np.broadcast_to(x, shape).ravel()  # noqa: E731
            args = [x.rearranged(flat) if isinstance(x, Operand) else x for x in args]
        size = sum(x.numel() for x in outputs)
        self.graph.nodes.append(Node(name, fn, args, kwargs, first, size, is_elementwise))
        self._budget.spend(ANALYSED_OPERATION)
        self._budget.room += TERMS_PER_ELEMENT * size
        self._budget.allow(size)
        for x in outputs:
            self._write(x, np.arange(first, first := first + x.numel()).reshape(x.shape))


def _operands(args: list[Any]) -> list[Operand]:
    return [arg for arg in args if isinstance(arg, Operand)]


def _is_real(x: Tensor) -> bool:
    return x.layout == torch.strided and not x.is_complex()


def _as_doubles(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {"dtype": torch.float64} if "dtype" in kwargs else {}
