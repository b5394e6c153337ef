"""Whether `sample` starts workers only where they pay: four chains by default, and in turn."""

import time
from statistics import geometric_mean

import torch

import pyro_involutive as pi

from . import suite
from .harness import in_new_process, print_header, print_row, report, worker_parser
from .speed.__main__ import MODELS

NAMES = ("eight_schools", "kidiq", "gp_pois_regr", "wells", "network")
SEEDS = (0, 1, 2)


def measure(name, seed, jobs=None):
    torch.set_default_dtype(torch.float64)
    model, data = suite.load(MODELS[name])
    start, n_jobs = time.perf_counter(), jobs and int(jobs)
    pi.sample(pi.NUTS(model), data, num_chains=4, n_jobs=n_jobs, seed=int(seed), progress=False)
    report(seconds=time.perf_counter() - start)


if __name__ == "__main__":
    if worker := worker_parser(__doc__).parse_args().worker:
        measure(*worker)
    else:
        print_header("seconds", "by default", "`n_jobs=1`", "ratio")
        for name in NAMES:
            pairs = [
                [in_new_process(__spec__.name, name, seed, *jobs)["seconds"] for jobs in ((), (1,))]
                for seed in SEEDS
            ]
            default, in_turn = map(geometric_mean, zip(*pairs, strict=True))
            print_row(name, f"{default:.1f}", f"{in_turn:.1f}", f"{default / in_turn:.2f}")
