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
from pyro_involutive.running import segments, store
from pyro_involutive.running.migrations import migrated
from tests import zoo
from tests.running import killed, stored, terminated
from tests.running.runs import Y, assert_identical, quietly, regression
from tests.statistics import assert_moments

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


def test_version_1_learns_todays_coordinates(tmp_path):
    """It was stopped early in warm-up, by a release that had none."""
    shutil.copytree(stored.FOLDERS[1] / "funnel", tmp_path, dirs_exist_ok=True)
    data = stored.run("funnel", tmp_path, 4000)
    assert json.loads(data.sample_stats.diagnostics)[0]["reparam"]["whitened"] == ["x"]
    assert_moments(torch.tensor(data.posterior["v"].values[0]), 0.0, 9.0)


@pytest.mark.parametrize(("version", "name"), [x for x in stored.WITH_DRAWS if x[0] < 5])
def test_an_older_chain_goes_on_from_its_values(version, name, tmp_path, monkeypatch):
    def take_over(run, *earlier):
        original(run, *earlier)
        found.append(run.values())

    shutil.copytree(stored.FOLDERS[version] / name, tmp_path, dirs_exist_ok=True)
    saved, original, found = archive.read(tmp_path / "state.npz"), segments.take_over, []
    count = saved["chains"][0]["rows"]
    monkeypatch.setattr(segments, "take_over", take_over)
    data = stored.run(name, tmp_path, count)
    for site, value in found[0].items():
        np.testing.assert_allclose(value, data.posterior[site].values[0, -1], 1e-9)
    assert contents(tmp_path)["state.npz"] == contents(stored.FOLDERS[version] / name)["state.npz"]


def test_an_older_ladder_keeps_its_evidence(tmp_path):
    """The model has no data, so log Z is zero."""
    shutil.copytree(stored.FOLDERS[3] / "tempering", tmp_path, dirs_exist_ok=True)
    count = archive.read(tmp_path / "state.npz")["chains"][0]["rows"]
    for draws in (count, count + 1, 20 * count):
        log_z, error = pi.evidence(stored.run("tempering", tmp_path, draws))
        assert abs(log_z) <= 4.5 * error < 1


@pytest.mark.parametrize(("version", "name"), [x for x in stored.STORED if x[1] == "surrogate"])
def test_an_older_surrogate_is_not_trained_again(version, name, tmp_path, monkeypatch):
    shutil.copytree(stored.FOLDERS[version] / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("pyro_involutive.surrogates.rounds.fit", None)
    diagnostics = json.loads(stored.run(name, tmp_path, 40).sample_stats.diagnostics)[0]
    assert diagnostics["surrogate"] == "in use"
    assert diagnostics["solver calls"] < 100


@pytest.mark.parametrize(("version", "name"), [(1, "training"), (3, "training")])
def test_an_older_training_keeps_its_solves(version, name, tmp_path):
    shutil.copytree(stored.FOLDERS[version] / name, tmp_path, dirs_exist_ok=True)
    state = archive.read(tmp_path / "state.npz")["chains"][0]["state"]
    learner = migrated(state, version, [])["earlier"]["surrogates"][0]["learner"]
    before = (learner["solves"] or learner["inherited"])[0]
    quietly(kernel := stored.learning(), num_samples=5, warmup_steps=200, checkpoint=tmp_path)
    assert len(before) > 30
    assert np.isin(before, kernel.surrogate._solves.position).mean() > 0.9


def test_version_3_says_that_its_draws_had_a_declared_support(tmp_path):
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


def test_version_2_learns_its_coordinates_again(tmp_path):
    """It was stopped after the last time at which they are fitted."""
    shutil.copytree(stored.FOLDERS[2] / "coordinates", tmp_path, dirs_exist_ok=True)
    data = stored.run("coordinates", tmp_path, 40)
    assert json.loads(data.sample_stats.diagnostics)[0]["reparam"]["whitened"] == ["x"]


@pytest.mark.filterwarnings("ignore:Block . never moved")  # MALA may reject eleven in a row.
@pytest.mark.parametrize("name", [name for version, name in stored.WITH_DRAWS if version == 6])
def test_todays_keys_are_those_of_the_stored_checkpoints(name, tmp_path):
    """It fails if a key is changed without a migration, and not if an attribute is renamed."""
    old = archive.read(stored.FOLDERS[6] / name / "state.npz")["chains"][0]
    shutil.copytree(stored.FOLDERS[6] / name, tmp_path, dirs_exist_ok=True)
    stored.run(name, tmp_path, old["rows"] + 1)
    new = archive.read(tmp_path / "state.npz")["chains"][0]
    found, expected = (
        {
            key
            for key in structure(chain["state"])
            if "/cache/" not in key and "/compiled/" not in key
        }
        for chain in (new, old)
    )
    assert found == expected
