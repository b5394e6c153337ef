"""Matrices of a model from which a metric is made. Each is differentiable in the position."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .black_box import BlackBox, intercepting
from .fisher import fisher_terms
from .observations import is_observation
from .potential import Potential, gradient_of
from .pyro_program import log_prob, scored_sites

Matrix = Callable[[Tensor, Tensor], Tensor]  # of a position that requires a gradient, and values


def _jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    """All rows in one batched backward pass."""
    if not outputs.requires_grad:
        return outputs.new_zeros(len(outputs), len(inputs))
    basis = torch.ones_like(outputs).diag()
    (rows,) = torch.autograd.grad(
        outputs, inputs, basis, create_graph=True, is_grads_batched=True, allow_unused=True
    )
    return outputs.new_zeros(len(outputs), len(inputs)) if rows is None else rows


def _hessian(scalar: Tensor, position: Tensor) -> Tensor:
    return _jacobian(gradient_of(scalar, position, create_graph=True), position)


def hessian(potential: Potential, position: Tensor, values: Tensor) -> Tensor:
    return _hessian(potential.value(position, values), position)


def hessian_diagonal(potential: Potential, position: Tensor, values: Tensor) -> Tensor:
    return hessian(potential, position, values).diagonal()


def fisher(potential: Potential, position: Tensor, values: Tensor) -> Tensor:
    """The information in the observations, plus the Hessian of everything else."""
    if potential.density.summed:
        raise ValueError('With discrete sites summed out there is no Fisher metric. Use "softabs".')
    run = potential.run(position, values)
    with potential.density.program.numerics():
        rest = (site for site in scored_sites(run.trace) if not is_observation(site))
        matrix = _hessian(-sum(map(log_prob, rest), run.log_weight), position)
        for parameters, information in fisher_terms(run.trace):
            # The Jacobian of a backward pass is Jᵀ, at one pass per coordinate and not per row.
            cotangent = torch.zeros_like(parameters, requires_grad=True)
            pulled = gradient_of(parameters @ cotangent, position, create_graph=True)
            rows = _jacobian(pulled, cotangent)
            matrix = matrix + rows * information @ rows.mT
    return matrix


MATRICES = {"softabs": hessian, "diagonal": hessian_diagonal, "fisher": fisher}


def of_model(name: str, potential: Potential, position: Tensor, values: Tensor) -> Matrix:
    def refuse(box: BlackBox, *inputs: Tensor) -> Tensor:
        raise ValueError(
            f"This metric needs higher derivatives, which the black box {box.name} does not have. "
            "Pass a metric of your own, or use GeometricInfHMC."
        )

    with intercepting(refuse):
        potential.value(position, values)
    return partial(MATRICES[name], potential)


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
