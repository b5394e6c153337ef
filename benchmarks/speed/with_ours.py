"""`NUTS(model)` with no other argument, through Pyro's driver and through `sample`."""

import time
import warnings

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


def measure(model, data, rich_mass, seed, steady_draws):
    """The steady state of `sample` is measured as nutpie's is, with its final checks included."""
    draws, seconds, _ = through_the_driver(model, data, seed, 1000)
    yield {"draws": draws, "seconds": seconds}

    def run(draws, warmup=1000):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = pi.sample(
                pi.NUTS(model),
                data,
                num_samples=draws,
                warmup_steps=warmup,
                seed=seed,
                progress=False,
            )
        seconds = time.perf_counter() - start
        draws = {name: x.values[0] for name, x in result.posterior.data_vars.items()}
        return draws, seconds, result.sample_stats["n_steps"].values[0]

    run(10, warmup=10)  # for what it imports
    (_, before, _), (draws, after, steps) = run(1), run(1 + steady_draws)
    yield {"draws": draws, "seconds": after - before, "gradients": int(steps[1:].sum())}

    draws, _, seconds = through_the_driver(model, data, seed, steady_draws)
    yield {"draws": draws, "seconds": seconds}
