"""`NUTS(model)` with no other argument, through Pyro's driver and through `sample`."""

import time
import warnings
from unittest import mock

import pyro

import pyro_involutive as pi


def through_the_driver(model, data, seed, draws):
    def note_the_time(kernel, params, stage, index):
        if stage == "Warmup":
            times[1] = time.perf_counter()

    pyro.set_rng_seed(seed)
    mcmc = pyro.infer.MCMC(pi.NUTS(model), draws, 1000, disable_progbar=True, hook_fn=note_the_time)
    times = [time.perf_counter()] * 2
    mcmc.run(data)
    return mcmc.get_samples(), *(time.perf_counter() - start for start in times)


def through_sample(model, data, seed, draws):
    """Timed from the end of warm-up to the return, so with the final checks and ArviZ's data."""
    from pyro_involutive.running.segments import ChainRunner  # An older checkout has none.

    def note_the_time(runner, most, draw=ChainRunner._draw):
        times.append(time.perf_counter())
        return draw(runner, most)

    times = []
    with mock.patch.object(ChainRunner, "_draw", note_the_time):
        result = pi.sample(pi.NUTS(model), data, num_samples=draws, seed=seed, progress=False)
    return result, time.perf_counter() - times[0]


def measure(model, data, rich_mass, seed, steady_draws):
    draws, seconds, _ = through_the_driver(model, data, seed, 1000)
    yield {"draws": draws, "seconds": seconds}

    with warnings.catch_warnings(action="ignore"):  # The first call is for what it imports.
        pi.sample(pi.NUTS(model), data, num_samples=10, warmup_steps=10, progress=False)
        result, seconds = through_sample(model, data, seed, steady_draws)
    draws = {name: x.values[0] for name, x in result.posterior.data_vars.items()}
    gradients = int(result.sample_stats["n_steps"].sum())
    yield {"draws": draws, "seconds": seconds, "gradients": gradients}

    draws, _, seconds = through_the_driver(model, data, seed, steady_draws)
    yield {"draws": draws, "seconds": seconds}
