"""One property test over all integrators: reversibility, volume, and the order of the error."""

import math
from functools import partial

import pytest
import torch

from pyro_involutive.moves import flows, implicit
from pyro_involutive.moves.leapfrog import Leapfrog
from pyro_involutive.moves.mass import Diagonal
from pyro_involutive.moves.metrics import SOFTNESS, Metric
from pyro_involutive.moves.momenta import Relativistic
from pyro_involutive.moves.phase_space import Palindrome, PhaseSpace
from pyro_involutive.moves.riemannian import Riemannian
from pyro_involutive.moves.schemes import SCHEMES, scheme_of
from pyro_involutive.native import Abort
from pyro_involutive.posterior import hessians
from pyro_involutive.posterior.potential import gradient_of
from pyro_involutive.posterior.state import Failure, State
from tests import zoo
from tests.statistics import assert_mean

SIZE = 3
NONE = torch.zeros(0)


def potential(q):
    return (q**4).sum() / 4 + q @ q + q[0] * q[1].sin()


def evaluate(q, values=NONE):
    with torch.enable_grad():
        x = q.detach().requires_grad_()
        return State(q, potential(q), gradient_of(potential(x), x), values, *torch.zeros(2))


def metric_of(matrix, is_soft):
    return Metric(
        partial(hessians.value_of, matrix), partial(hessians.contraction, matrix), is_soft
    )


def hessian(q, values):
    return torch.autograd.functional.hessian(potential, q, create_graph=True)


def explicit(move):
    def involution(q, v, step, count):
        return move.involution(evaluate, evaluate(q), v, Diagonal(torch.ones(SIZE)), step, count)

    return involution, lambda q, v: move.kinetic.energy(v), SIZE


def split(make, momenta=SIZE):
    def involution(q, v, step, count):
        return Palindrome(make()).involution(evaluate, evaluate(q), v, step, count)

    return involution, lambda q, v: v @ v / 2, momenta


def riemannian(matrix, is_soft=False, **options):
    move, sd = (
        Riemannian(metric_of(matrix, is_soft), **options),
        torch.ones(SIZE, dtype=torch.float64),
    )

    def involution(q, p, step, count):
        start = implicit.Point(move.prepare(evaluate(q)), move.metric.at(q, NONE, sd), p)
        return move.involution(evaluate, start, step, count)

    def kinetic(q, p):
        g = matrix(q, NONE).detach()
        values, vectors = torch.linalg.eigh(g.diag() if g.dim() == 1 else g)
        g = vectors * (values / (values / SOFTNESS).tanh() if is_soft else values) @ vectors.T
        return (g.logdet() + p @ g.inverse() @ p) / 2

    return involution, kinetic, SIZE


def curved(q, values):
    return 2 * torch.eye(SIZE) + q.sin()[:, None] * q.sin()


def antisymmetric():
    return torch.tensor([[0.0, 1.0, -0.5], [-1.0, 0.0, 2.0], [0.5, -2.0, 0.0]])


EXACT = {
    **{name: explicit(Leapfrog(scheme=scheme)) for name, scheme in SCHEMES.items()},
    "own palindrome": explicit(Leapfrog(scheme=scheme_of([0.25, 0.5, 0.5, 0.5, 0.25]))),
    "relativistic": explicit(Leapfrog(kinetic=Relativistic(1.5, 0.7))),
    "gaussian split": split(lambda: flows.gaussian_split(torch.ones(SIZE), torch.eye(SIZE) + 0.3)),
    "magnetic": split(lambda: flows.magnetic(antisymmetric()), SIZE + 1),
    "verlet": riemannian(curved),
    "midpoint": riemannian(curved, integrator=implicit.midpoint),
    "softabs": riemannian(hessian, True),
    "diagonal softabs": riemannian(lambda q, values: hessian(q, values).diagonal(), True),
}
SURROGATE = {
    "verlet, field": riemannian(curved, field=lambda state: state.position.roll(1).sin()),
    "verlet, hamiltonian": riemannian(
        curved, hamiltonian=lambda q, p: q @ q + (p**2 + p) @ (1 + q**2) / 4
    ),
}


def differences(fn, z, step=1e-4):
    return torch.stack(
        [(fn(z + step * e) - fn(z - step * e)) / (2 * step) for e in torch.eye(len(z))]
    )


@pytest.mark.parametrize("name", EXACT | SURROGATE)
def test_integrator(name):
    involution, kinetic, momenta = (EXACT | SURROGATE)[name]

    def propose(z, step=0.1, count=2):
        proposal, v = involution(z[:SIZE], z[SIZE:], torch.tensor(step), torch.tensor(count))
        assert proposal.state.failure == 0
        return torch.cat([proposal.state.position, v]), proposal.log_ratio

    def energy(z):
        return potential(z[:SIZE]) + kinetic(z[:SIZE], z[SIZE:])

    z = 0.6 * torch.randn(SIZE + momenta)
    image, log_ratio = propose(z)
    torch.testing.assert_close(propose(image)[0], z)
    assert float(torch.linalg.slogdet(differences(lambda z: propose(z)[0], z))[1]) == pytest.approx(
        0, abs=1e-4
    )
    torch.testing.assert_close(log_ratio, energy(z) - energy(image))
    if name in EXACT:
        starts = 0.6 * torch.randn(3, SIZE + momenta)
        errors = [sum(abs(propose(z, 0.1 / n, n)[1]) for z in starts) for n in (8, 16)]
        assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


def test_with_a_constant_metric_the_implicit_scheme_is_leapfrog():
    q, v, step, count = *torch.randn(2, SIZE), torch.tensor(0.1), torch.tensor(5)
    ours, theirs = (
        riemannian(lambda q, values: torch.eye(SIZE))[0](q, v, step, count),
        EXACT["leapfrog"][0](q, v, step, count),
    )
    torch.testing.assert_close(
        (ours[0].state, ours[0].log_ratio, ours[1]),
        (theirs[0].state, theirs[0].log_ratio, theirs[1]),
    )


def test_an_integrator_that_changes_volume():
    def gradient(q, values):
        return torch.func.grad(potential)(q)

    def propose(z):
        proposal, v = PhaseSpace(zoo.compressing_leapfrog, gradient).involution(
            evaluate, evaluate(z[:SIZE]), z[SIZE:]
        )
        return torch.cat([proposal.state.position, v]), proposal.log_ratio

    z = torch.randn(2 * SIZE)
    image, log_ratio = propose(z)
    torch.testing.assert_close(propose(image)[0], z)
    volume = torch.linalg.slogdet(differences(lambda z: propose(z)[0], z))[1]
    gain = (
        potential(z[:SIZE])
        - potential(image[:SIZE])
        + (z[SIZE:].square() - image[SIZE:].square()).sum() / 2
    )
    assert abs(volume) > 1e-4
    assert float(log_ratio) == pytest.approx(float(gain + volume), abs=1e-6)


@pytest.mark.parametrize(
    "eigenvalues", [[1.0, 1.0, 1.0], [0.0, 0.0, -2.0], [1e-9, -1e-9, 0.5], [300.0, 300.0, -300.0]]
)
def test_softabs_where_eigenvalues_repeat_or_vanish(eigenvalues):
    axes, slopes, p = torch.linalg.qr(torch.randn(3, 3))[0], torch.randn(3, 3, 3), torch.randn(3)
    metric = metric_of(
        lambda q, values: (
            axes * torch.tensor(eigenvalues) @ axes.T + (slopes + slopes.mT).permute(1, 2, 0) @ q
        ),
        True,
    )

    def at(q):
        return metric.at(q, NONE, torch.tensor([1.0, 1.0, 1.0]))

    expected = differences(lambda q: at(q).kinetic_energy(p), torch.zeros(3), 1e-6)
    torch.testing.assert_close(
        metric.pull(at(torch.zeros(3)), NONE, p), expected, rtol=1e-5, atol=1e-7
    )


def test_solves_that_fail_are_told_apart():
    involution = riemannian(lambda q, values: 1.05 + (3 * q).sin())[0]
    trials = (
        involution(*torch.randn(2, SIZE), torch.tensor(0.25), torch.tensor(1)) for _ in range(150)
    )
    assert {int(proposal.state.failure) for proposal, _ in trials} >= {0, Failure.NO_CONVERGENCE}


def test_a_step_that_does_not_reverse_is_rejected():
    class Forgetful:
        """Its velocity depends on where the step began, so the way back is another."""

        def arrive(self, near, position):
            return near.state._replace(position=position), near.metric._replace(position=position)

        def velocity(self, near, position, momentum):
            return momentum * (2 + near.metric.position)

        def force(self, at, momentum):
            return 0 * momentum

    q = torch.ones(SIZE)
    start = implicit.Point(evaluate(q), metric_of(curved, False).at(q, NONE, q), q)
    with pytest.raises(Abort, match="does not reverse"):
        implicit.verlet(Forgetful(), start, torch.tensor(0.1))


@pytest.mark.parametrize("persistence", [0.0, 0.7])
@pytest.mark.parametrize(("size", "speed"), [(1, 0.3), (3, 1.0), (40, None)])
def test_relativistic_momenta_follow_their_density(size, speed, persistence):
    kinetic, v, lengths = Relativistic(speed, 0.8), torch.zeros(size), []
    v = kinetic.refreshed(v, torch.randn(size), 0.0)
    for _ in range(6000):
        v = kinetic.refreshed(v, torch.randn(size), persistence)
        lengths.append(float(v.norm()))
    grid, c = torch.linspace(1e-4, 120, 100_000), speed or 2 * size**0.5
    weights = ((size - 1) * grid.log() - c * (grid**2 + (0.8 * c) ** 2).sqrt()).softmax(0)
    assert_mean(
        torch.tensor(lengths)[:, None] ** torch.tensor([1, 2]), [weights @ grid, weights @ grid**2]
    )
