"""The map that is fitted to a model's graph, against closed forms and autograd."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.coordinates import fitting
from pyro_involutive.coordinates.fitting import Analysis, Sample, pulled_back, pushed_forward
from pyro_involutive.posterior.binding import bind
from pyro_involutive.posterior.initialization import Requirements
from pyro_involutive.posterior.potential import Potential
from pyro_involutive.posterior.pyro_program import PyroProgram
from pyro_involutive.posterior.transform import Composed
from tests import hierarchies


def scattered(potential, values, count, sd):
    """Points that have nothing to do with the posterior."""
    states = [potential(x, values) for x in sd * torch.randn(count, potential.layout.size)]
    columns = zip(*((x.position, x.gradient, x.values) for x in states), strict=True)
    return Sample(*map(torch.stack, columns))


def fitted(model, count=12, is_alternative=False):
    """The last coordinates, and points that they have not seen."""
    density, start = bind(PyroProgram(model), Requirements())
    potential = Potential(density, density.unconstrained(density.continuous), start, gradient=True)
    values = density.layout.pack(start)
    analysis = Analysis(potential, scattered(potential, values, count, 0.3))
    *_, (stages, _) = (analysis.alternative() if is_alternative else analysis).fits()
    return Composed(stages), scattered(potential, values, 5, 0.8)


def assert_standard_normal(coordinates, sample):
    new, is_latent = pulled_back(sample, coordinates), torch.tensor(coordinates.stages[0].is_latent)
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
        hierarchies.all_supports,
    ],
)
def test_it_is_a_bijection_with_the_jacobian_that_it_reports(model):
    coordinates, sample = fitted(model, is_alternative=model is hierarchies.all_supports)
    position, values = sample.positions[0], sample.values[0]
    flat, log_jacobian = coordinates.forward(position, values)
    matrix = torch.autograd.functional.jacobian(
        lambda x: coordinates.forward(x, values)[0], position
    )
    assert abs(log_jacobian) > 0.1
    torch.testing.assert_close(log_jacobian, matrix.slogdet()[1])
    torch.testing.assert_close(coordinates.inverse(flat, values), (position, -log_jacobian))
    torch.testing.assert_close(
        pushed_forward(pulled_back(sample, coordinates), coordinates), sample
    )


def test_the_maps_of_supports_are_exact_far_into_the_tails():
    coordinates, sample = fitted(hierarchies.all_supports, is_alternative=True)
    stage, values = coordinates.stages[0], sample.values[0]
    assert stage.is_latent.tolist() == [False, *[True] * 3, False, *[True] * 6]  # not noise or w
    flat = torch.tensor([0, -9, -40, 2, 0, -900, 0.5, 900, -900, 0.5, 12])
    position, log_jacobian = stage.inverse(flat, values)
    matrix = torch.autograd.functional.jacobian(lambda x: stage.forward(x, values)[0], position)
    torch.testing.assert_close(stage.forward(position, values)[0], flat)
    torch.testing.assert_close(-log_jacobian, matrix.slogdet()[1])


def test_a_positive_mean_of_effects_is_a_hyperparameter():
    def model():
        prior = dist.Normal(hierarchies.scale("mean"), hierarchies.scale("s"))
        hierarchies.observe(hierarchies.vector("x", prior, 6))

    assert_standard_normal(*fitted(model))


@pytest.mark.parametrize(
    ("prior", "centre"),
    [
        (lambda mean, sd: dist.Gamma(sd**-2, sd**-2 / mean), torch.log),
        (lambda mean, sd: dist.InverseGamma(sd**-2, sd**-2 * mean), torch.log),
        (lambda mean, sd: dist.Beta(mean * sd**-2, (1 - mean) * sd**-2), torch.logit),
        (dist.Laplace, torch.clone),
    ],
)
def test_effects_stay_near_the_origin_however_narrow_their_prior_gets(prior, centre):
    def model():
        mean = pyro.sample("mean", dist.Uniform(0.0, 1.0))
        hierarchies.observe(hierarchies.vector("x", prior(mean, hierarchies.scale("s")), 6))

    coordinates, sample = fitted(model)
    flat = torch.tensor([0.4, 0.0, -12.0, *[centre(torch.tensor(0.4).sigmoid())] * 6])
    position = coordinates.inverse(flat, sample.values[0])[0]
    deviations = (
        position - coordinates.inverse(flat - 1e-5 * (torch.arange(9) > 2), sample.values[0])[0]
    )[3:]
    assert deviations.min() > 0.3  # So the unit is about the prior's sd.
    assert position[3:].abs().max() < 1


def test_an_operation_without_a_rule_is_followed_to_first_order():
    def model():
        steps = hierarchies.vector("steps", dist.Normal(0.0, hierarchies.scale("s")), 6)
        factors = torch.linalg.lu_factor(torch.eye(6) + torch.ones(6, 6).tril())
        hierarchies.observe(torch.linalg.lu_solve(*factors, steps[:, None])[:, 0])

    assert_standard_normal(*fitted(model))


def test_a_product_of_positive_latents_may_be_taken_in_logarithms():
    def model():
        level = pyro.sample("level", dist.LogNormal(0.0, 1.0))
        effects = hierarchies.vector("effects", dist.Normal(0.0, hierarchies.scale("s")), 6)
        hierarchies.observe((level * effects.exp()).log())

    assert fitted(model)[0].stages[0].is_latent.sum() == 6
    coordinates, sample = fitted(model, is_alternative=True)
    assert coordinates.stages[0].is_latent.sum() == 7
    assert_standard_normal(coordinates, sample)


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
    torch.testing.assert_close(
        pushed_forward(pulled_back(sample, coordinates), coordinates), sample
    )


def test_a_covariance_that_is_too_large_to_linearise_is_not_expanded(monkeypatch):
    x, sizes, follow = torch.rand(50, 4), [], fitting.Expansion._follow

    def model():
        z = x * pyro.sample("weights", dist.HalfCauchy(1.0).expand([4]).to_event(1))
        covariance = z @ z.T + torch.eye(50)
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(50), covariance), obs=x[:, 0])

    def noting(expansion, node):
        sizes.append(node.size)
        follow(expansion, node)

    monkeypatch.setattr(fitting.Expansion, "_follow", noting)
    fitted(model)
    assert 0 < max(sizes) < 50 * 50
