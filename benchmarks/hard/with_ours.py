"""`NUTS(model)` with no other argument."""

import time
import warnings

import pyro_involutive as pi
from pyro_involutive.running.inference_data import import_arviz

from .models import load
from .runs import CHAINS, Run


def measure(name: str, seed: int, setting: str) -> Run:
    model, data = load(name)
    import_arviz()  # No sampler's imports are timed.
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        kernel = pi.NUTS(model)
        result = pi.sample(kernel, data, num_chains=CHAINS, seed=seed, n_jobs=1, progress=False)
    seconds, statistics = time.perf_counter() - start, result.sample_stats
    return Run(
        {site: x.values for site, x in result.posterior.data_vars.items()},
        seconds,
        int(statistics["n_steps"].sum()),
        int(statistics["diverging"].sum()),
        [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)],
    )
