"""S ∘ S is the identity, and the ratio is the one that densities and autograd give."""

import pytest
import torch
from torch.autograd.functional import jacobian

from pyro_involutive.moves.leapfrog import Leapfrog
from pyro_involutive.moves.mass import Dense, Diagonal, LowRank
from pyro_involutive.posterior.state import State

SIZE = 3


def potential(q):
    return (q**4).sum() / 4 + q[0] * q[1]


def evaluate(q, values):
    return State(q, potential(q), torch.func.grad(potential)(q), values, *torch.zeros(2))


def swirl(state):
    return state.position + state.position.roll(1).sin()


MOVES = {
    "HMC": (Leapfrog(), 4),
    "fitted": (Leapfrog(is_fitted=True), 4),
    "MALA": (Leapfrog(), 1),
    "RandomWalk": (Leapfrog(lambda state: 0 * state.position), 1),
    "SurrogateHMC": (Leapfrog(swirl, lambda v: v.tanh() + v.roll(1) ** 3 / 9, (0.3, 1.0, 0.3)), 4),
}
SCALES = {
    "diagonal": lambda: Diagonal(torch.rand(SIZE) + 0.5),
    "dense": lambda: Dense(torch.eye(SIZE) + 0.2 * torch.randn(SIZE, SIZE)),
    "low rank": lambda: LowRank(
        torch.rand(SIZE) + 0.5, torch.tensor([[0.6, 0.0, 0.8]]), torch.tensor([1.7])
    ),
}


@pytest.mark.parametrize("is_fitted", [True, False])
def test_a_fitted_step_keeps_the_energy_of_a_gaussian_that_the_mass_matches(is_fitted):
    def gaussian(q, values):
        return State(q, ((q - 3) / sd).square().sum() / 2, (q - 3) / sd**2, values, *torch.zeros(2))

    sd, momentum = torch.rand(SIZE) + 0.5, torch.ones(SIZE)
    state, steps = gaussian(torch.zeros(SIZE), torch.zeros(0)), torch.tensor([1.2, 1])
    move = Leapfrog(is_fitted=is_fitted)
    proposal, _ = move.involution(gaussian, state, momentum, Diagonal(sd), *steps)
    assert (abs(proposal.log_ratio) < 1e-12) == is_fitted


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", MOVES)
def test_involution_and_ratio(name, scale):
    (move, count), scale = MOVES[name], SCALES[scale]()

    def propose(z):
        state = move.prepare(evaluate(z[:SIZE], torch.zeros(0)))
        return move.involution(
            evaluate, state, z[SIZE:], scale, torch.tensor(0.15), torch.tensor(count)
        )

    def involution(z):
        proposal, momentum = propose(z)
        return torch.cat([proposal.state.position, momentum])

    def log_density(z):
        return -potential(z[:SIZE]) + torch.distributions.Normal(0, 1).log_prob(z[SIZE:]).sum()

    z = torch.randn(2 * SIZE)
    assert not torch.allclose(involution(z)[:SIZE], z[:SIZE])
    torch.testing.assert_close(involution(involution(z)), z)
    volume = torch.linalg.slogdet(jacobian(involution, z))[1]
    expected = log_density(involution(z)) - log_density(z) + volume
    torch.testing.assert_close(propose(z)[0].log_ratio, expected)


@pytest.mark.parametrize("scale", SCALES)
def test_a_scale_is_one_matrix(scale):
    scale, identity = SCALES[scale](), torch.eye(SIZE)
    torch.testing.assert_close(scale.pull(identity), scale.push(identity).T)
    torch.testing.assert_close(scale.whiten(scale.push(identity)), identity)
