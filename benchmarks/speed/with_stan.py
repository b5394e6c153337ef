"""The benchmark's models in Stan, run by stanli."""

import time
from pathlib import Path

import stanli

from ..data import for_stan

FOLDER = Path(__file__).with_name("stan")


def prepared(model, data):
    """N and K are the sizes of the data's largest tensor."""
    sizes = dict(zip("NK", max(data.values(), key=lambda x: x.numel()).shape, strict=False))
    program = str(FOLDER / f"{model.__name__}.stan")
    return stanli.Model(stan_file=program, data=for_stan(data) | sizes, fast_math=True)


def measure(model, data, rich_mass, seed, steady_draws):
    """The steady state carries on from the cold run, with its metric and its step."""

    def draws_of(fit):
        return {name: fit.draws(name)[0] for name in fit.variables}

    options = {"chains": 1, "refresh": 0, "metric": "dense_e" if rich_mass else "diag_e"}
    start = time.perf_counter()
    fit = (stan := prepared(model, data)).sample(seed=seed + 1, **options)
    yield {"draws": (draws := draws_of(fit)), "seconds": time.perf_counter() - start}

    options |= {"inv_metric": fit.inv_metric[0], "step_size": fit.step_size[0], "warmup": 0}
    options["inits"] = stan.unconstrain({name: x[-1].tolist() for name, x in draws.items()})
    start = time.perf_counter()
    fit = stan.sample(seed=seed + 101, samples=steady_draws, adapt_engaged=False, **options)
    seconds = time.perf_counter() - start
    yield {"draws": draws_of(fit), "seconds": seconds}
