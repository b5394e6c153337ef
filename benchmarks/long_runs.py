"""What `sample` costs: two chains in parallel, and memory over a million draws."""

import subprocess
import sys
import tempfile
import time

import torch

import pyro_involutive as pi

from . import suite
from .harness import in_new_process, peak_megabytes, print_header, print_row, report, worker_parser

TIMED_DRAWS = 42_000  # of the network, which takes over a minute


def measure(posterior, draws, chains):
    torch.set_default_dtype(torch.float64)
    model, data = suite.load(posterior)
    options = {"num_samples": int(draws), "num_chains": int(chains), "seed": 0, "progress": False}
    kernel = pi.HMC(model, step_size=0.02, num_steps=250, adapt_step_size=False)
    if posterior != "network":
        kernel = pi.NUTS(model)
    with tempfile.TemporaryDirectory() as folder:
        pi.sample(kernel, data, checkpoint=folder, **options)
    report(megabytes=peak_megabytes())


def seconds(*chains_per_process):
    """From the start of the processes to the end of the last. Every draw takes the same steps."""
    start = time.perf_counter()
    command = [sys.executable, "-m", __spec__.name, "--worker", "network", str(TIMED_DRAWS)]
    processes = [
        subprocess.Popen([*command, str(chains)], stdout=subprocess.DEVNULL)
        for chains in chains_per_process
    ]
    if any(process.wait() for process in processes):
        raise SystemExit("A run failed.")
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    if worker := parser.parse_args().worker:
        measure(*worker)
    else:
        print_header("draws of eight schools", "peak MB")
        for draws in (10**4, 10**5, 10**6, 3 * 10**6):
            result = in_new_process(__spec__.name, next(iter(suite.SUITE)), draws, 1)
            print_row(f"{draws:,}", f"{result['megabytes']:.0f}")
        print_header("two processes of one chain", "one call with two chains", "ratio")
        apart, together = seconds(1, 1), seconds(2)
        print_row(f"{apart:.1f} s", f"{together:.1f} s", f"{together / apart:.2f}")
