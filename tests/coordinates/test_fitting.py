"""The map that is fitted to a model's graph, against closed forms and autograd."""

import tracemalloc

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.coordinates import fitting
from pyro_involutive.coordinates.budget import Budget, TooLarge
from pyro_involutive.coordinates.fitting import Kind, Recipe, Sample, pulled_back, pushed_forward
from pyro_involutive.posterior.binding import bind
from pyro_involutive.posterior.initialization import Requirements
from pyro_involutive.posterior.potential import Potential
from pyro_involutive.posterior.pyro_program import PyroProgram
from tests import hierarchies
from tests.hierarchies import COLUMNS


def scattered(potential, values, count, sd):
    """Points that have nothing to do with the posterior."""
    states = [potential(x, values) for x in sd * torch.randn(count, potential.layout.size)]
    columns = zip(*((x.position, x.gradient, x.values) for x in states), strict=True)
    return Sample(*map(torch.stack, columns))


def fitted(model, count=12, kind=Kind.CONDITIONAL, budget=None):
    """The last coordinates, and points that they have not seen."""
    density, start = bind(PyroProgram(model), Requirements())
    potential = Potential(density, density.unconstrained(density.continuous), start, gradient=True)
    values = density.layout.pack(start)
    fit = Recipe(scattered(potential, values, count, 0.3), kind).fit(potential, budget or Budget())
    return fit.transform, scattered(potential, values, 5, 0.8)


def whitenings(coordinates):
    return [x for x in coordinates.stages if isinstance(x, fitting.ConditionalWhitening)]


def assert_standard_normal(coordinates, sample):
    new, is_latent = pulled_back(sample, coordinates), whitenings(coordinates)[0].is_latent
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
        hierarchies.summed_steps,
    ],
)
@pytest.mark.parametrize("kind", [Kind.CONSTANT, Kind.CONDITIONAL])
def test_it_is_a_bijection_with_the_jacobian_that_it_reports(model, kind):
    coordinates, sample = fitted(model, kind=kind)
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
    coordinates, sample = fitted(hierarchies.all_supports)
    stage, values = coordinates.stages[0], sample.values[0]
    assert stage.is_latent.tolist() == [*[True] * 4, False, *[True] * 6]  # all but w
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


def test_a_few_curved_inputs_are_conditioned_on_and_not_their_linear_factor():
    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(6)))
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0)) * shares.cumsum(0)[hierarchies.ROWS]
        hierarchies.observe(effect + hierarchies.vector("a", dist.Normal(0.0, 1.0), 9)[COLUMNS])

    assert_standard_normal(*fitted(model))


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_running_sum_has_a_banded_precision(is_centred):
    def model():
        s = hierarchies.scale("s")
        steps = hierarchies.vector("z", dist.Normal(0.0, s if is_centred else 1.0), 3000)
        path = (steps if is_centred else s * steps).cumsum(0)
        pyro.sample("y", dist.Normal(path, 1.0).to_event(1), obs=torch.zeros(3000))

    coordinates, sample = fitted(model)
    assert len(whitenings(coordinates)[0]._plan.rows) < 3 * 3000
    assert_standard_normal(coordinates, sample)


def test_a_sum_of_running_sums_has_a_banded_precision_too():
    """The series is short, since the condition number grows as the fourth power of its length."""

    def model():
        slopes, levels = (
            hierarchies.scale(f"{name}_scale")
            * hierarchies.vector(name, dist.Normal(0.0, 1.0), 100)
            for name in ("slope", "level")
        )
        path = (slopes.cumsum(0) + levels).cumsum(0)
        pyro.sample("y", dist.Normal(path, 1.0).to_event(1), obs=torch.zeros(100))

    coordinates, sample = fitted(model)
    assert len(whitenings(coordinates)[0]._plan.rows) < 10 * 200
    assert_standard_normal(coordinates, sample)


def test_a_predicted_noise_level_is_whitened_with_the_mean():
    x, y = torch.randn(200, 12), torch.randn(200)

    def model():
        mean, noise = (
            x
            @ (
                hierarchies.scale(f"{name}_sd")
                * hierarchies.vector(name, dist.Normal(0.0, 1.0), 12)
            )
            for name in "ab"
        )
        pyro.sample("y", dist.Normal(mean, (noise / 10).exp()).to_event(1), obs=y)

    (stage,) = whitenings(fitted(model)[0])
    assert stage.is_latent.tolist() == [*[True] * 12, False] * 2


def test_a_model_with_known_scales_is_whitened_by_a_constant_precision():
    def model():
        x = hierarchies.flat("x", 40)
        pyro.factor("prior", -50 * x.diff().square().sum() - (x[::5] - 1).square().sum())

    (constant, sample), (conditional, _) = fitted(model, kind=Kind.CONSTANT), fitted(model)
    assert_standard_normal(constant, sample)
    assert constant.stages[0].work < conditional.stages[0].work / 2


def test_an_analysis_stops_within_its_budget():
    fitted(hierarchies.crossed, budget=(whole := Budget()))
    with pytest.raises(TooLarge, match="too long"):
        fitted(hierarchies.crossed, budget=(short := Budget(0.9 * whole.spent)))
    assert 0 < short.spent <= short.limit


def test_an_expansion_that_would_fill_the_memory_is_not_built():
    def model():
        x = hierarchies.scale("s") * hierarchies.vector("z", dist.Normal(0.0, 1.0), 20_000)
        hierarchies.observe((torch.rand(20_000, generator=torch.Generator()) * x).cumsum(0)[:60])

    tracemalloc.start()
    with pytest.raises(TooLarge, match="memory"):
        fitted(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6  # All the terms of the sums would take 3 GB.


def test_scales_with_a_hierarchy_of_their_own_get_a_second_stage():
    first, second = whitenings(fitted(hierarchies.unequal_variances)[0])
    assert (first.is_latent.sum(), second.is_latent.sum()) == (9, 11)
    assert not (first.is_latent & second.is_latent).any()


def test_what_a_black_box_adds_is_found_by_regression():
    box = pi.black_box(lambda x: 3 * x, lambda x, cotangent: 3 * cotangent)

    def model():
        x = hierarchies.vector("x", dist.Normal(0.0, hierarchies.scale("s")), 6)
        pyro.sample("y", dist.Normal(box(x), 1.0).to_event(1), obs=torch.arange(6.0))

    assert_standard_normal(*fitted(model))


def test_terms_that_are_too_costly_keep_their_diagonal(monkeypatch):
    (whole,) = whitenings(fitted(hierarchies.crossed)[0])
    monkeypatch.setattr(fitting, "MIN_WORK", whole._plan.work - 1)
    monkeypatch.setattr(fitting, "WORK_RATIO", 0)
    coordinates, sample = fitted(hierarchies.crossed)
    assert len(whitenings(coordinates)[0]._plan.rows) < 0.6 * len(whole._plan.rows)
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
