"""Run as a script: two endless chains in worker processes, which say when they are sampling."""

import os
import sys

import torch

import pyro_involutive as pi
from pyro_involutive.running import scheduler
from tests.running.runs import decay, quietly


def run(checkpoint, num_samples, on_solve=lambda: None, n_jobs=1):
    options = {"warmup_steps": 50, "num_chains": 2, "seed": 1, "checkpoint_seconds": 600}
    kernel = pi.RandomWalk(decay(on_solve))
    return quietly(kernel, num_samples=num_samples, checkpoint=checkpoint, n_jobs=n_jobs, **options)


if __name__ == "__main__":
    calls = []

    def on_solve():
        calls.append(1)
        if len(calls) == 300:  # The search and warm-up take up to 110.
            os.write(1, f"{os.getpid()}\n".encode())

    scheduler.SHORTEST_SEGMENT = 600  # Only the signal can end a segment.
    torch.set_default_dtype(torch.float64)
    run(sys.argv[1], 10**9, on_solve, n_jobs=2)
