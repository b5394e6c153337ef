"""Checkpoints after crashes, and against the wrong call."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import filelock
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive import archive
from pyro_involutive.running import store
from pyro_involutive.running.migrations import migrated
from tests import zoo
from tests.running import killed, stored, terminated
from tests.running.runs import Y, assert_identical, quietly, regression

OPTIONS = {"num_samples": 30, "warmup_steps": 30, "seed": 1}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    quietly(pi.HMC(regression), Y, checkpoint=tmp_path / "run", **OPTIONS)
    return tmp_path / "run"


def assert_refused(folder, message, kernel=None, data=Y, **changes):
    before, options = contents(folder), OPTIONS | {"num_samples": 60} | changes
    with pytest.raises(pi.CheckpointError, match=message):
        quietly(kernel or pi.HMC(regression), data, checkpoint=folder, **options)
    assert contents(folder) == before


@pytest.mark.slow
def test_twenty_kills_change_nothing(tmp_path):
    unbroken, seed = killed.run(None), str(int(torch.randint(2**31, ())))
    command = [sys.executable, "-m", killed.__name__, tmp_path, seed]
    output = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    deaths = Counter(output.split())
    print(deaths)
    assert deaths.total() >= 20
    assert {"search", "training", "writing"} <= deaths.keys()
    assert_identical(killed.run(tmp_path), unbroken)


@pytest.mark.slow
def test_sigterm_saves_and_leaves_no_process(tmp_path):
    command, root = [sys.executable, "-m", terminated.__name__, tmp_path], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE) as process:
        try:
            workers = [int(process.stdout.readline()) for _ in range(2)]
            process.terminate()
            assert process.wait(60) == 128 + signal.SIGTERM
        finally:
            process.kill()
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)
    assert min(chain["rows"] for chain in archive.read(tmp_path / "state.npz")["chains"]) > 100
    assert_identical(terminated.run(tmp_path, 100), terminated.run(None, 100))


def test_the_seed_is_remembered_and_fewer_draws_lose_nothing(folder):
    whole, before = quietly(pi.HMC(regression), Y, **OPTIONS), contents(folder)
    fewer = quietly(pi.HMC(regression), Y, num_samples=10, warmup_steps=30, checkpoint=folder)
    np.testing.assert_array_equal(fewer.posterior["slope"], whole.posterior["slope"][:, :10])
    assert contents(folder) == before


@pytest.mark.parametrize("function", ["replace", "fsync"])
def test_a_failed_write_leaves_the_last_checkpoint(folder, monkeypatch, function):
    def fail(*args):
        if "library" not in str(args[0]):
            raise OSError(errno.ENOSPC, "No space left on device")
        original(*args)

    longer, original = OPTIONS | {"num_samples": 60}, getattr(os, function)
    state = contents(folder)["state.npz"]
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, function, fail)
        quietly(pi.HMC(regression), Y, checkpoint=folder, **longer)
    assert contents(folder)["state.npz"] == state
    resumed = quietly(pi.HMC(regression), Y, checkpoint=folder, **longer)
    assert_identical(resumed, quietly(pi.HMC(regression), Y, **longer))


def test_other_data(folder):
    assert_refused(folder, "other data", data=Y + 1e-12)
    assert_refused(folder, 'other data: site "y"', pi.HMC(lambda y: regression(y + 1e-4)))


def test_another_model(folder):
    def larger(y):
        regression(y)
        pyro.sample("extra", dist.Normal(0.0, 1.0))

    assert_refused(folder, 'another model.*"slope"', pi.HMC(partial(regression, prior_sd=3.01)))
    assert_refused(folder, 'another model.*"extra"', pi.HMC(larger))
    assert_refused(folder, "another model", pi.HMC(larger), num_samples=30)


def test_another_call(folder):
    assert_refused(folder, "class was HMC and is now NUTS", pi.NUTS(regression))
    assert_refused(folder, "target_accept_prob", pi.HMC(regression, target_accept_prob=0.7))
    for name in ("seed", "warmup_steps", "num_chains", "thinning"):
        assert_refused(folder, f"{name} was", **{name: 2})


@pytest.mark.parametrize("name", ["state.npz", "draws-0.f64"])
def test_damage(folder, name):
    path = folder / name
    data, middle = path.read_bytes(), path.stat().st_size // 4
    flipped = data[:middle] + bytes(byte ^ 1 for byte in data[middle : middle + 200])
    for damaged in (b"", data[:middle], flipped + data[middle + 200 :]):
        path.write_bytes(damaged)
        assert_refused(folder, "damaged")
    path.unlink()
    assert_refused(folder, "damaged")


def test_a_newer_format(folder):
    archive.write(
        folder / "state.npz", archive.read(folder / "state.npz") | {"version": store.VERSION + 1}
    )
    assert_refused(folder, f"newer format version {store.VERSION + 1}")


def test_a_pickle_is_not_executed(folder, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "executed"),)

    np.savez(folder / "state.npz", header=np.array([Trap()], dtype=object))
    assert_refused(folder, "damaged")
    assert not (tmp_path / "executed").exists()


def test_a_path_that_is_taken(folder, tmp_path):
    with filelock.FileLock(folder / "lock"):
        assert_refused(folder, "in use")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/todo.txt").write_text("keep me")
    assert_refused(tmp_path / "notes", "no checkpoint")
    with pytest.raises(pi.CheckpointError, match="is a file"):
        quietly(pi.HMC(zoo.model), checkpoint=tmp_path / "notes/todo.txt")


@pytest.mark.parametrize(("version", "name"), stored.STORED)
def test_older_versions_still_open(version, name, tmp_path):
    shutil.copytree(stored.FOLDERS[version] / name, tmp_path, dirs_exist_ok=True)
    saved = archive.read(tmp_path / "state.npz")
    data, count = stored.run(name, tmp_path, 40), saved["chains"][0]["rows"]
    _, site, shape = saved["columns"][0]
    draws = data.posterior[site].values.reshape(40, -1)
    assert len(np.unique(draws[count:, 0])) > 1
    assert json.loads(data.sample_stats.diagnostics)[0]["draws"] == 40
    if count:
        rows = np.fromfile(stored.FOLDERS[version] / name / "draws-0.f64").reshape(count, -1)
        np.testing.assert_array_equal(draws[:count], rows[:, : int(np.prod(shape))])


def test_version_1_carries_on_in_its_old_coordinates(tmp_path):
    """It was stopped early in warm-up, where a new run has yet to learn other ones."""
    shutil.copytree(stored.FOLDERS[1] / "funnel", tmp_path, dirs_exist_ok=True)
    before = archive.read(tmp_path / "state.npz")["chains"][0]["state"]["pieces"]
    old, new = (stored.run("funnel", folder, 40) for folder in (tmp_path, None))
    old, new = (json.loads(x.sample_stats.diagnostics)[0]["reparam"] for x in (old, new))
    assert 0 < before < 40
    assert (old["whitened"], new["whitened"]) == ([], ["x"])


def test_version_3_says_that_it_keeps_a_declared_support(tmp_path):
    shutil.copytree(stored.FOLDERS[3] / "bounded", tmp_path, dirs_exist_ok=True)
    with pytest.warns(pi.ModelWarning, match='support of site "x" as torch declares it'):
        stored.run("bounded", tmp_path, 40)


def structure(node, path=""):
    """The keys and the lengths of tuples in a chain's state."""
    if isinstance(node, dict):
        return {p for key, part in node.items() for p in structure(part, f"{path}/{key}")}
    if isinstance(node, list) and any(isinstance(x, dict | list | np.ndarray) for x in node):
        return {p for i, part in enumerate(node) for p in structure(part, f"{path}/{i}")}
    return {path}


def test_version_2_keeps_its_learned_coordinates(tmp_path):
    """It was stopped after the last time at which they are fitted."""
    shutil.copytree(stored.FOLDERS[2] / "coordinates", tmp_path, dirs_exist_ok=True)
    data = stored.run("coordinates", tmp_path, 40)
    assert json.loads(data.sample_stats.diagnostics)[0]["reparam"]["whitened"] == ["x"]


@pytest.mark.parametrize(
    ("version", "name"), [(1, "nuts"), (1, "gibbs"), (2, "surrogate"), (3, "nuts")]
)
def test_todays_keys_are_those_that_the_migration_gives(version, name, tmp_path):
    """It fails if a key is changed without a migration, and not if an attribute is renamed."""
    saved = archive.read(stored.FOLDERS[version] / name / "state.npz")
    old = saved["chains"][0]
    stored.run(name, tmp_path, old["rows"])
    new = archive.read(tmp_path / "state.npz")["chains"][0]
    states = new["state"], migrated(old["state"], version, saved["columns"])
    optional = "/coordinates", "/surrogate/"  # The surrogate's format has a test of its own.
    found, expected = ({k for k in structure(x) if not any(map(k.count, optional))} for x in states)
    assert found == expected
