"""Matrices of a model from which a metric is made. Each is differentiable in the position."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from scipy import sparse
from torch import Tensor

from ..native import Abort
from .black_box import BlackBox, intercepting
from .colouring import Colouring, colouring
from .fisher import fisher_terms
from .observations import is_observation
from .potential import Potential, gradient_of
from .probes import probes
from .pyro_program import log_prob, scored_sites

MATRICES = ("softabs", "diagonal", "fisher")
ROWS_AT_ONCE = 256

Matrix = Callable[[Tensor, Tensor], Tensor]  # of a position that requires a gradient, and values


def _times_jacobian(rows: Tensor, outputs: Tensor, inputs: Tensor) -> Tensor:
    """All rows in one batched backward pass."""
    found = None
    if outputs.requires_grad:
        (found,) = torch.autograd.grad(
            outputs, inputs, rows, create_graph=True, is_grads_batched=True, allow_unused=True
        )
    return outputs.new_zeros(len(rows), len(inputs)) if found is None else found


def _times_hessian(rows: Tensor, scalar: Tensor, position: Tensor) -> Tensor:
    return _times_jacobian(rows, gradient_of(scalar, position, create_graph=True), position)


def _colouring(potential: Potential, position: Tensor, values: Tensor) -> Colouring:
    """From the Hessian at a few points. Where it has further entries, the metric is only poorer."""
    size, pattern = len(position), sparse.csr_matrix((len(position),) * 2, dtype=bool)
    for offset in (0 * position, *0.1 * probes(position, 2)):
        with torch.enable_grad(), suppress(Abort, torch.linalg.LinAlgError):
            point = (position + offset).requires_grad_()
            gradient = potential.differentiable_gradient(point, values)
            places = torch.arange(size, device=position.device)
            units = ((some[:, None] == places).to(point) for some in places.split(ROWS_AT_ONCE))
            blocks = (_times_jacobian(rows, gradient, point) != 0 for rows in units)
            pattern += sparse.vstack([sparse.csr_matrix(x.cpu().numpy()) for x in blocks])
    return colouring(pattern, position)


def hessian(potential: Potential, found: Colouring, position: Tensor, values: Tensor) -> Tensor:
    return found.matrix(_times_hessian(found.vectors, potential.value(position, values), position))


def hessian_diagonal(
    potential: Potential, found: Colouring, position: Tensor, values: Tensor
) -> Tensor:
    return found.diagonal(
        _times_hessian(found.vectors, potential.value(position, values), position)
    )


def fisher(potential: Potential, position: Tensor, values: Tensor) -> Tensor:
    """The information in the observations, plus the Hessian of everything else."""
    if potential.density.summed:
        raise ValueError('With discrete sites summed out there is no Fisher metric. Use "softabs".')
    run, units = potential.run(position, values), torch.ones_like(position).diag()
    with potential.density.program.numerics():
        rest = (site for site in scored_sites(run.trace) if not is_observation(site))
        matrix = _times_hessian(units, -sum(map(log_prob, rest), run.log_weight), position)
        for parameters, information in fisher_terms(run.trace):
            # The Jacobian of a backward pass is Jᵀ, at one pass per coordinate and not per row.
            cotangent = torch.zeros_like(parameters, requires_grad=True)
            pulled = gradient_of(parameters @ cotangent, position, create_graph=True)
            rows = _times_jacobian(units, pulled, cotangent)
            matrix = matrix + rows * information @ rows.mT
    return matrix


def of_model(name: str, potential: Potential, position: Tensor, values: Tensor) -> Matrix:
    def refuse(box: BlackBox, *inputs: Tensor) -> Tensor:
        raise ValueError(
            f"This metric needs higher derivatives, which the black box {box.name} does not have. "
            "Pass a metric of your own, or use GeometricInfHMC."
        )

    with intercepting(refuse):
        potential.value(position, values)
    if name == "fisher":
        return partial(fisher, potential)
    matrix = hessian_diagonal if name == "diagonal" else hessian
    return partial(matrix, potential, _colouring(potential, position, values))


def value_of(matrix: Matrix, position: Tensor, values: Tensor) -> Tensor:
    with torch.enable_grad():
        return _symmetric(matrix(position.detach().requires_grad_(), values)).detach()


def contraction(matrix: Matrix, position: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """∇ ⟨matrix(q), weights⟩, for symmetric weights."""
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        return gradient_of((matrix(position, values) * weights).sum(), position)


def _symmetric(matrix: Tensor) -> Tensor:
    return matrix if matrix.dim() == 1 else (matrix + matrix.mT) / 2
