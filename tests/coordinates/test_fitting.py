"""The map that is fitted to a model's graph, against closed forms and autograd."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.coordinates import fitting
from pyro_involutive.coordinates.fitting import Analysis, Sample
from pyro_involutive.posterior.binding import bind
from pyro_involutive.posterior.initialization import Requirements
from pyro_involutive.posterior.potential import Potential
from pyro_involutive.posterior.pyro_program import PyroProgram
from tests import hierarchies


def scattered(potential, values, count, sd):
    """Points that have nothing to do with the posterior."""
    states = [potential(x, values) for x in sd * torch.randn(count, potential.layout.size)]
    columns = zip(*((x.position, x.gradient, x.values) for x in states), strict=True)
    return Sample(*map(torch.stack, columns))


def fitted(model, count=12):
    """The last coordinates, and points that they have not seen."""
    density, start = bind(PyroProgram(model), Requirements())
    potential = Potential(density, density.unconstrained(density.continuous), start, gradient=True)
    values = density.layout.pack(start)
    *_, (coordinates, _) = Analysis(potential, scattered(potential, values, count, 0.3)).fits()
    return coordinates, scattered(potential, values, 5, 0.8)


def assert_standard_normal(coordinates, sample):
    new, is_latent = coordinates.pulled_back(sample), torch.tensor(coordinates.stages[0].is_latent)
    assert is_latent.sum() >= 6
    torch.testing.assert_close(*(x[:, is_latent] for x in new[:2]), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("model", hierarchies.GAUSSIAN)
def test_gaussian_latents_become_standard_normal_at_any_hyperparameters(model):
    assert_standard_normal(*fitted(model))


@pytest.mark.parametrize(
    "model",
    [
        hierarchies.field_with_zero_sum,
        hierarchies.unequal_variances,
        hierarchies.heavy_tailed_counts,
        hierarchies.categories,
    ],
)
def test_it_is_a_bijection_with_the_jacobian_that_it_reports(model):
    coordinates, sample = fitted(model)
    position, values = sample.positions[0], sample.values[0]
    flat, log_jacobian = coordinates.to_flat(position, values)
    matrix = torch.autograd.functional.jacobian(
        lambda x: coordinates.to_flat(x, values)[0], position
    )
    assert abs(log_jacobian) > 0.1
    torch.testing.assert_close(log_jacobian, matrix.slogdet()[1])
    torch.testing.assert_close(coordinates.from_flat(flat, values), (position, -log_jacobian))
    torch.testing.assert_close(coordinates.pushed_forward(coordinates.pulled_back(sample)), sample)


def test_scales_with_a_hierarchy_of_their_own_get_a_second_stage():
    first, second = fitted(hierarchies.unequal_variances)[0].stages
    assert (first.is_latent.sum(), second.is_latent.sum()) == (9, 11)
    assert not (first.is_latent & second.is_latent).any()


def test_what_a_black_box_adds_is_found_by_regression():
    box = pi.black_box(lambda x: 3 * x, lambda x, cotangent: 3 * cotangent)

    def model():
        x = hierarchies.vector("x", dist.Normal(0.0, hierarchies.scale("s")), 6)
        pyro.sample("y", dist.Normal(box(x), 1.0).to_event(1), obs=torch.arange(6.0))

    assert_standard_normal(*fitted(model))


def test_terms_that_are_too_costly_keep_their_diagonal(monkeypatch):
    whole = fitted(hierarchies.crossed)[0].stages[0]
    monkeypatch.setattr(fitting, "MIN_WORK", 20)
    monkeypatch.setattr(fitting, "WORK_RATIO", 0)
    coordinates, sample = fitted(hierarchies.crossed)
    assert coordinates.stages[0].work < 0.6 * whole.work
    torch.testing.assert_close(coordinates.pushed_forward(coordinates.pulled_back(sample)), sample)
