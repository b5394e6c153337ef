"""File systems without locks, and jobs that are killed outright."""

import errno
import os
import re
import socket
from pathlib import Path

import filelock
import pytest

import pyro_involutive as pi
from tests.processes import all_ending, descendants, running, wait_until
from tests.running.runs import Y, assert_identical, quietly, regression

fcntl = pytest.importorskip("fcntl")


def sampled(num_samples, checkpoint):
    options = {"warmup_steps": 30, "num_chains": 1, "seed": 1, "checkpoint": checkpoint}
    return quietly(pi.HMC(regression), Y, num_samples=num_samples, **options)


@pytest.mark.parametrize("name", ["ENOLCK", "EOPNOTSUPP", "ENOSYS", "EINVAL"])
def test_a_run_starts_and_resumes_without_locks(name, monkeypatch, tmp_path):
    def flock(*arguments):
        raise OSError(number := getattr(errno, name), os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    message = f"cannot lock {re.escape(str(tmp_path / 'lock'))}"
    with pytest.warns(UserWarning, match=message) as caught:
        sampled(20, tmp_path)
    assert [Path(x.filename).name for x in caught if "lock" in str(x.message)] == ["runs.py"]
    # A killed job on another node has left the marker that `filelock` uses in place of a lock.
    (tmp_path / "lock").write_text(f"12345\nnot-{socket.gethostname()}\n")
    with pytest.warns(UserWarning, match=message):
        resumed = sampled(40, tmp_path)
    assert_identical(resumed, sampled(40, None))


def test_a_lock_that_is_held_is_named(tmp_path):
    lock = tmp_path / "lock"
    with filelock.FileLock(lock), pytest.raises(pi.CheckpointError, match=re.escape(str(lock))):
        sampled(20, tmp_path)


SCRIPT = """
import os, sys, time, joblib, pyro, pyro_involutive as pi
from pathlib import Path
from pyro_involutive.workers import Payload, Workers
from tests.running.runs import decay

def note(*unused, folder=Path(sys.argv[1]), parent=os.getpid()):
    if os.getpid() != parent:
        (folder / str(os.getpid())).touch()

kernel, endless = pi.RandomWalk(decay(note)), 10**9
{}
"""
SAMPLE = "pi.sample(kernel, num_samples=endless, num_chains=2, n_jobs=2, progress=False)"
JOBS = {  # Each has the number of workers that are at work when the parent is killed.
    "busy": (SAMPLE, 2),
    "still starting": (SAMPLE, 0),
    "idle, and one never used": (
        "Workers(2, 1).map(note, Payload(0, 1), [()]); time.sleep(600)",
        1,
    ),
    "with the user's initializer": (
        f"with joblib.parallel_config('loky', initializer=int): {SAMPLE}",
        2,
    ),
    "of Pyro's driver": (
        "pyro.infer.mcmc.api.mp.cpu_count = lambda: 8\n"
        "pyro.infer.MCMC(kernel, endless, 10, num_chains=2, disable_progbar=True).run()",
        2,
    ),
}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_workers_end_with_a_parent_that_is_killed(name, tmp_path):
    def workers():
        return [x for x in descendants(process) if "--process-name" in x.cmdline()]

    job, count = JOBS[name]
    with running(SCRIPT.format(job), tmp_path) as process:
        wait_until(lambda: len(list(tmp_path.iterdir())) >= count if count else len(workers()) == 2)
        with all_ending(family := descendants(process), seconds=60):
            assert len(family) >= 2
            process.kill()
