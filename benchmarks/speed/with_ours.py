"""`NUTS(model)` with no other argument: cold through Pyro's driver, and steady through `sample`."""

import time
import warnings

import pyro

import pyro_involutive as pi


def measure(model, data, rich_mass, seed, steady_draws):
    """The steady state is all of a call but its setup and warm-up, so with its final checks."""
    pyro.set_rng_seed(seed)
    mcmc = pyro.infer.MCMC(pi.NUTS(model), 1000, 1000, disable_progbar=True)
    start = time.perf_counter()
    mcmc.run(data)
    yield {"draws": mcmc.get_samples(), "seconds": time.perf_counter() - start}

    with warnings.catch_warnings(action="ignore"):  # The first call is for what it imports.
        pi.sample(pi.NUTS(model), data, num_samples=10, warmup_steps=10, progress=False)
    start = time.perf_counter()
    result = pi.sample(pi.NUTS(model), data, num_samples=steady_draws, seed=seed, progress=False)
    seconds, posterior = time.perf_counter() - start, result.posterior
    seconds -= posterior.attrs["setup_seconds"][0] + posterior.attrs["warmup_seconds"][0]
    yield {"draws": {name: x.values[0] for name, x in posterior.items()}, "seconds": seconds}
