"""The Cameron-Martin ratio against Lebesgue densities and an autograd Jacobian."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.distributions import MultivariateNormal

from pyro_involutive.moves import function_space
from pyro_involutive.moves.gaussian import Gaussian
from pyro_involutive.moves.mass import LowRank
from pyro_involutive.posterior.state import State

SIZE = 4


def phi(q):
    return (q**4).sum() / 4 + q[0] * q[1]


def rows(q):
    return torch.stack([q.sin(), 1 + q.roll(1).square()])


MOVES = {
    "fixed": function_space.KickRotate(),
    "two steps": function_space.KickRotate(kick_ratio=0.2),
    "surrogate": function_space.KickRotate(surrogate=lambda state: state.position.roll(1).cos()),
    "pCN": function_space.KickRotate(function_space.gradient_free),
    "local": function_space.KickRotate(function_space.local_geometry),
}


@pytest.mark.parametrize("name", MOVES)
def test_involution_ratio_and_velocity(name):
    move, directions = MOVES[name], torch.linalg.qr(torch.randn(SIZE, 2))[0].T
    sd = torch.tensor([0.4, 1.3])
    reference = Gaussian(torch.randn(2) @ directions, LowRank(torch.ones(()), directions, sd))

    def evaluate(q, values=None):
        gradient = torch.func.grad(phi)(q)
        gradient = torch.cat([gradient[None], rows(q)]) if name == "local" else gradient
        return State(q, phi(q), gradient, torch.zeros(0), *torch.zeros(2))

    def precision(q):
        if name == "local":
            return torch.eye(SIZE) + rows(q).T @ rows(q)
        return torch.eye(SIZE) + directions.T * (sd**-2 - 1) @ directions

    def propose(z):
        state = move.prepare(evaluate(z[:SIZE]))
        return move.involution(
            evaluate, state, z[SIZE:], reference, torch.tensor(0.2), torch.tensor(3)
        )

    def involution(z):
        proposal, velocity = propose(z)
        return torch.cat([proposal.state.position, velocity])

    def log_density(z):
        q, v = z.chunk(2)
        return (
            MultivariateNormal(0 * q, precision_matrix=precision(q)).log_prob(v)
            - phi(q)
            - q @ q / 2
        )

    z = 0.7 * torch.randn(2 * SIZE)
    torch.testing.assert_close(involution(involution(z)), z)
    volume = torch.linalg.slogdet(jacobian(involution, z))[1]
    torch.testing.assert_close(
        propose(z)[0].log_ratio, log_density(involution(z)) - log_density(z) + volume
    )
    root = jacobian(move.geometry(evaluate(z[:SIZE]), reference).root.push, torch.zeros(SIZE))
    torch.testing.assert_close(root @ root.T, precision(z[:SIZE]).inverse())
