"""The closed-form gradient of a multivariate normal is autograd's, to second order."""

import pyro.distributions as dist
import pytest
import torch
from torch.autograd.functional import hessian

from pyro_involutive.native import Program
from pyro_involutive.posterior.gaussian_gradient import has_closed_form
from pyro_involutive.posterior.potential import gradient_of
from pyro_involutive.posterior.pyro_program import log_prob


def site_at(x, size, batch):
    t = torch.linspace(0, 1, size)
    scales = x[0].exp() * (1 + torch.arange(batch or 1)).reshape((batch, 1, 1) if batch else ())
    covariance = scales * (-(t[:, None] - t).abs() * x[1].exp()).exp() + 0.1 * torch.eye(size)
    fn = dist.MultivariateNormal(x[2] * t, covariance, validate_args=False)
    value = (5 * t + x[3]).sin().expand(fn.shape())
    scale = 1.5 + torch.arange(batch) if batch else 1.5
    site = {"fn": fn, "value": value, "scale": scale, "mask": None, "is_observed": False}
    return site | {"args": (), "kwargs": {}}


@pytest.mark.parametrize(("size", "batch"), [(1, 0), (3, 2), (40, 0), (20, 3)])
def test_it_has_the_derivatives_of_autograd_eagerly_and_natively(size, batch):
    def ours(x):
        return log_prob(site_at(x, size, batch))

    def torchs(x):
        site = site_at(x, size, batch)
        return (site["scale"] * site["fn"].log_prob(site["value"])).sum()

    def gradient(x, fn=ours):
        return gradient_of(fn(x := x.detach().requires_grad_()), x)

    x = torch.randn(4) / 2
    site = site_at(x.clone().requires_grad_(), size, batch)
    assert has_closed_form(site["fn"], site["value"])
    assert ours(x.clone().requires_grad_()) == torchs(x)
    torch.testing.assert_close(gradient(x), gradient(x, torchs))
    torch.testing.assert_close(hessian(ours, x, vectorize=True), hessian(torchs, x))
    program = Program(gradient, x + 0.1)
    torch.testing.assert_close(program(x), gradient(x, torchs))
    assert not program.callbacks


def test_rows_that_share_a_covariance_are_left_to_autograd():
    fn = dist.MultivariateNormal(torch.zeros(2), torch.eye(2, requires_grad=True))
    assert not has_closed_form(fn, torch.zeros(5, 2))
    assert not has_closed_form(fn.expand([5]), torch.zeros(5, 2))
