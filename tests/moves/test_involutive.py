import pyro
import pytest
import torch
from torch.autograd.functional import jacobian

from pyro_involutive.posterior.auxiliary import Auxiliary
from tests import zoo


def log_prob(program, values, *args):
    return pyro.poutine.trace(pyro.condition(program, values)).get_trace(*args).log_prob_sum()


@pytest.mark.parametrize(
    "name", ["InvolutiveMH", "MetropolisHastings", "MetropolisHastings from F"]
)
def test_involution_and_ratio(name):
    kernel = zoo.KERNELS[name](compile=False, init_strategy=pyro.infer.autoguide.init_to_sample)
    kernel.setup(0)
    step, q = kernel._buffer.run.chain.step.core, kernel.initial_params
    forward = Auxiliary(kernel.auxiliary).draw(q)
    v = forward.values
    image = kernel.involution(q, v)
    torch.testing.assert_close(kernel.involution(*image), (q, v))

    def is_simplex(site):
        return site == "weights" or (site == "tilt" and name.endswith("from F"))

    def free(parts):
        values = ((site, part[site]) for part in parts for site in sorted(part))
        return torch.cat([x[:2] if is_simplex(site) else x.reshape(-1) for site, x in values])

    def full(z):
        parts = ({}, {})
        for part, like in zip(parts, (q, v), strict=True):
            for site in sorted(like):
                size = like[site].numel() - is_simplex(site)
                x, z = z[:size], z[size:]
                part[site] = (
                    torch.cat([x, 1 - x.sum()[None]]) if is_simplex(site) else x.view_as(like[site])
                )
        return parts

    def log_density(q, v):
        return log_prob(zoo.model, q) + log_prob(kernel.auxiliary, v, q)

    volume = torch.linalg.slogdet(
        jacobian(lambda z: free(kernel.involution(*full(z))), free((q, v)))
    )[1]
    proposal = step.move.propose(step.potential, step.state.point, forward)
    torch.testing.assert_close(proposal.log_ratio, log_density(*image) - log_density(q, v) + volume)
