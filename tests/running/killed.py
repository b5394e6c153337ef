"""Run as a script: kills a run again and again, and prints what it was doing each time."""

import os
import random
import signal
import sys
import threading
import time

import numpy as np
import torch

import pyro_involutive as pi
from pyro_involutive.running import store
from pyro_involutive.tuning.delayed_acceptance import DelayedAcceptanceTuner
from tests.running.runs import decay, quietly


def run(checkpoint, on_solve=lambda: None):
    kernel = pi.SurrogateHMC(decay(on_solve), max_points=600, fall_back=False)
    options = {"num_samples": 1300, "warmup_steps": 200, "seed": 9, "checkpoint_seconds": 0.02}
    return quietly(kernel, checkpoint=checkpoint, n_jobs=1, **options)


def die(activity):
    print(activity, flush=True)
    os.kill(os.getpid(), signal.SIGKILL)


def doomed_run(checkpoint, chance, is_first):
    """It dies at a random call of some function, or a random time after it."""

    def doom(owner, name, calls, activity, delay=0.0):
        def wrapper(*args, **kwargs):
            if next(left, None) == 0:
                threading.Timer(delay, die, [activity]).start() if delay else die(activity)
            return original(*args, **kwargs)

        original, left = getattr(owner, name), reversed(range(chance.randint(1, calls)))
        setattr(owner, name, wrapper)

    if chance.random() < 0.3 and not is_first:
        places = [(os, "replace"), (os, "fsync"), (np.lib.format, "write_array")]
        doom(*chance.choice([*places, (store.Store, "add")]), 4, "writing")
    doom(pi.surrogates.descent.Descent, "_expansion", 8 if is_first else 200, "search")
    doom(
        pi.surrogates.solves.Solves,
        "at",
        10**6 if is_first else 80,
        "training",
        chance.random() / 30,
    )
    doom(
        DelayedAcceptanceTuner,
        "update",
        40,
        "warm-up",
        chance.random() / 500,
    )
    doom(pi.running.generated.GeneratedQuantities, "__call__", 60, "sampling")
    run(checkpoint, lambda: time.sleep(2e-4))


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    chance = random.Random(sys.argv[2])
    for index in range(20):
        seed = chance.random()
        if (child := os.fork()) == 0:  # Unlike a new process, it has nothing to import.
            doomed_run(sys.argv[1], random.Random(seed), is_first=not index)
            os._exit(0)
        if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) > 0:
            sys.exit("A resumed run failed.")
