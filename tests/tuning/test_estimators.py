import pytest
import torch

from pyro_involutive.tuning import mass
from pyro_involutive.tuning.schedule import Window
from pyro_involutive.tuning.step_size import RobbinsMonro
from pyro_involutive.tuning.turning_time import widest_sd


def covariance_of(scale, size):
    factor = scale.push(torch.eye(size))
    return factor.T @ factor


def test_gradients_give_a_gaussians_covariance_from_any_draws():
    root = torch.randn(6, 6)
    covariance, draws = root @ root.T + torch.eye(6), 5 + 3 * torch.rand(40, 6)
    scale = mass.from_gradients(
        mass.initial_scale(torch.ones(6), None), draws, draws @ covariance.inverse()
    )
    torch.testing.assert_close(covariance_of(scale, 6), covariance, rtol=1e-3, atol=1e-3)


def test_low_rank_finds_one_narrow_direction_among_many():
    size = 300
    precision = torch.eye(size) + 1000 / size
    draws = torch.distributions.MultivariateNormal(
        torch.zeros(size), precision_matrix=precision
    ).sample((150,))
    scale = mass.from_gradients(
        mass.initial_scale(torch.ones(size), None), draws, draws @ precision
    )
    assert torch.linalg.cond(scale.pull(scale.pull(precision).T)) < 20


def test_the_widest_direction_is_not_noise():
    draws = torch.randn(200, 2000)
    assert widest_sd(draws) < 1.3
    draws[:, 0] *= 20
    assert widest_sd(draws) == pytest.approx(20, rel=0.25)


def test_the_controller_attains_its_target():
    controller = RobbinsMonro(1e-4, 0.8, 1e-10, 1e10)
    for time in range(2000):
        controller.update(float(torch.rand(()) < 1 / (1 + controller.value)), settled=time > 500)
    controller.freeze()
    assert 1 / (1 + controller.value) == pytest.approx(0.8, abs=0.05)


def test_a_window_is_bounded_and_late():
    window = Window(50, torch.zeros(1))
    for time in range(1, 5001):
        window.add(time, torch.tensor([[float(time)]]))
    (times,) = window.columns()
    assert 20 <= len(times) <= 50
    assert times.min() >= 2400


@pytest.mark.parametrize(("widths", "is_kept"), [([30.0] * 12, True), ([1.6] * 100, False)])
def test_a_low_rank_is_kept_only_for_directions_that_stand_out(widths, is_kept):
    sd = torch.cat([torch.tensor(widths), torch.ones(400 - len(widths))])
    axes, noise = torch.linalg.qr(torch.randn(400, 400))[0], torch.randn(200, 400)
    start = mass.initial_scale(torch.ones(400), None)
    scale = mass.from_gradients(start, noise * sd @ axes, noise / sd @ axes)
    assert bool((scale.stretch != 1).any()) == is_kept
