"""HMC beside Pyro's NUTS on seven posteriors, from `run()` to its return."""

import math
import statistics
import time

import pyro
import torch

from . import data, suite
from .harness import in_new_process, peak_megabytes, print_header, print_row, report, worker_parser

DRAWS = 1000
MOST_ESS = DRAWS * math.log10(DRAWS)  # ArviZ reports no more, which bounds a capped run


class Capped(Exception):
    pass


def init_to_uniform(site):
    """Pyro's default, which itself fails on a flat prior."""
    bijection = torch.distributions.biject_to(site["fn"].support)
    return bijection(4 * torch.rand(bijection.inverse_shape(site["fn"].shape())) - 2)


def make_kernel(sampler: str, model):
    if sampler == "pyro":
        options = {"full_mass": True, "jit_compile": True, "ignore_jit_warnings": True}
        return pyro.infer.NUTS(model, init_strategy=init_to_uniform, max_plate_nesting=1, **options)
    import pyro_involutive as pi  # not in the peer's process, where it would count as its memory

    return pi.HMC(model)


def measure(sampler: str, posterior: str, seed: str, cap: str) -> None:
    def stop_at_the_cap(*_):
        if time.perf_counter() - start > float(cap):
            raise Capped

    torch.set_default_dtype(torch.float64)
    model, arguments = suite.load(posterior)
    pyro.set_rng_seed(int(seed))
    kernel = make_kernel(sampler, model)
    mcmc = pyro.infer.MCMC(kernel, DRAWS, DRAWS, disable_progbar=True, hook_fn=stop_at_the_cap)
    start = time.perf_counter()
    try:
        mcmc.run(arguments)
    except Capped:
        return report(seconds=time.perf_counter() - start, megabytes=peak_megabytes(), ess=None)
    seconds, megabytes = time.perf_counter() - start, peak_megabytes()

    from . import accuracy  # ArviZ is large, so it comes after the memory is read

    draws = accuracy.parameters(model, arguments, mcmc.get_samples())
    return report(
        seconds=seconds,
        megabytes=megabytes,
        ess=accuracy.least_ess(draws),
        error=accuracy.worst_error(draws, data.reference_draws(posterior)),
        path=mcmc.diagnostics().get("path", {}).get("chain 0"),
    )


def compare(posteriors: list[str], seed: int, cap: float) -> None:
    print_header(
        "posterior",
        "path",
        "worst error",
        "least ESS",
        "seconds",
        "Pyro's ESS",
        "Pyro's seconds",
        "ESS/s ratio",
        "memory ratio",
    )
    ratios, bound = [], ""
    for posterior in posteriors:
        ours, peer = (
            in_new_process(__spec__.name, sampler, posterior, seed, cap)
            for sampler in ("ours", "pyro")
        )
        ratios.append(ours["ess"] / ours["seconds"] / ((peer["ess"] or MOST_ESS) / peer["seconds"]))
        capped = "" if peer["ess"] else "> "
        bound = bound or capped
        print_row(
            posterior.split("-")[0],
            ours["path"],
            f"{ours['error']:.1f}",
            f"{ours['ess']:.0f}",
            f"{ours['seconds']:.2f}",
            "capped" if capped else f"{peer['ess']:.0f}",
            f"{capped}{peer['seconds']:.0f}",
            f"{capped}{ratios[-1]:.0f}",
            f"{ours['megabytes'] / peer['megabytes']:.2f}",
        )
    print(f"\nGeometric mean of the ESS/s ratio: {bound}{statistics.geometric_mean(ratios):.0f}")


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--only", default="", help="part of a posterior's name")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=600, help="seconds for one run")
    options = parser.parse_args()
    if options.worker:
        measure(*options.worker)
    else:
        compare([name for name in suite.SUITE if options.only in name], options.seed, options.cap)
