"""Chains and training solves in other processes."""

import json
import os
import signal
import sys
import threading
import types
from concurrent.futures import BrokenExecutor

import joblib
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import threadpoolctl
import torch
from distributed import Client, LocalCluster

import pyro_involutive as pi
from pyro_involutive.interrupts import deferring_interrupts
from pyro_involutive.running import scheduler
from pyro_involutive.surrogates import evaluation
from pyro_involutive.workers import Payload, Workers
from tests.running.runs import assert_identical, decay, quietly

OPTIONS = {"num_samples": 300, "warmup_steps": 200, "num_chains": 4, "seed": 1}


def noting_workers(folder, doomed_call=None):
    """A model whose solver leaves a file for each process, and that may kill the first worker."""
    parent, calls = os.getpid(), []

    def on_solve():
        calls.append(1)
        if len(calls) == 1 or len(calls) % 100 == 0:
            pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
            (folder / f"{os.getpid()}.pid").write_text(str(max(torch.get_num_threads(), *pools)))
        if os.getpid() != parent and len(calls) == doomed_call and not (folder / "died").exists():
            (folder / "died").touch()
            os.kill(os.getpid(), 9)

    return decay(on_solve)


def workers(folder):
    found = {int(path.stem): path.read_text() for path in folder.glob("*.pid")}
    return {pid: threads for pid, threads in found.items() if pid != os.getpid()}


def test_local_processes_give_the_same_draws_and_survive_a_loss(tmp_path):
    data = quietly(pi.RandomWalk(noting_workers(tmp_path, 400)), n_jobs=2, **OPTIONS)
    assert (tmp_path / "died").exists()
    assert len(workers(tmp_path)) >= 2
    assert set(workers(tmp_path).values()) <= {"1", ""}  # empty if it was killed while writing
    assert_identical(data, quietly(pi.RandomWalk(decay()), n_jobs=1, **OPTIONS))


@pytest.mark.slow
def test_a_dask_cluster_survives_the_loss_of_a_worker(tmp_path):
    kernel = pi.RandomWalk(noting_workers(tmp_path, 400))
    with (
        LocalCluster(2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        data = quietly(kernel, **OPTIONS)
    assert (tmp_path / "died").exists()
    assert_identical(data, quietly(pi.RandomWalk(decay()), n_jobs=1, **OPTIONS))


def test_threads_give_the_same_draws():
    with joblib.parallel_config(backend="threading", n_jobs=2):
        data = quietly(pi.RandomWalk(decay()), **OPTIONS)
    assert_identical(data, quietly(pi.RandomWalk(decay()), n_jobs=1, **OPTIONS))


def test_workers_get_the_parameters_and_the_default_type():
    def model():
        pyro.sample("x", dist.Normal(pyro.param("centre"), 0.1 + torch.zeros(())))

    pyro.param("centre", torch.tensor(7.0))
    data = quietly(pi.HMC(model), n_jobs=2, **OPTIONS)
    assert_identical(data, quietly(pi.HMC(model), n_jobs=1, **OPTIONS))


def test_a_module_that_workers_cannot_import_is_sent_along(monkeypatch):
    module = types.ModuleType("only_here")
    exec("def model(): pyro.sample('x', dist.Normal(0.0, 1.0))", vars(module))
    vars(module).update(pyro=pyro, dist=dist)
    monkeypatch.setitem(sys.modules, "only_here", module)
    data = quietly(pi.HMC(module.model), n_jobs=2, **OPTIONS)
    assert_identical(data, quietly(pi.HMC(module.model), n_jobs=1, **OPTIONS))


def test_a_model_that_cannot_travel_runs_here():
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be sent to other processes"):
        data = quietly(pi.RandomWalk(decay(lambda: lock.locked())), n_jobs=2, **OPTIONS)
    assert data.posterior["log_rate"].shape == (4, 300)


def test_a_bug_in_a_worker_is_raised():
    with pytest.raises(ZeroDivisionError):
        quietly(pi.RandomWalk(decay(lambda: 1 / 0)), n_jobs=2, **OPTIONS)


@pytest.mark.slow
def test_chains_share_one_surrogate_whose_solves_are_spread(tmp_path, monkeypatch):
    def run(model, **options):
        kernel = pi.SurrogateHMC(model, max_points=600, fall_back=False)
        return quietly(kernel, **OPTIONS | {"num_chains": 2} | options)

    monkeypatch.setattr(evaluation, "WORTH_SENDING", 0)
    data = run(noting_workers(tmp_path), n_jobs=2, num_chains=1)
    assert workers(tmp_path)
    both, here = run(decay(), n_jobs=2), run(decay(), n_jobs=1)
    assert_identical(both, here)
    np.testing.assert_array_equal(data.posterior["log_rate"][0], here.posterior["log_rate"][0])
    assert not np.isin(*both.posterior["log_rate"].values).any()
    first, second = json.loads(both.sample_stats.diagnostics)
    assert first["training"] == second["training"]
    assert first["warm-up solver calls"] > first["training"]["training_points"]


@pytest.mark.slow
def test_train_surrogate_spreads_its_solves(tmp_path, monkeypatch):
    def train(model, **options):
        pyro.set_rng_seed(0)
        return pi.train_surrogate(model, max_points=600, progress=False, **options)

    monkeypatch.setattr(evaluation, "WORTH_SENDING", 0)
    surrogate = train(noting_workers(tmp_path), n_jobs=2)
    assert workers(tmp_path)
    assert surrogate.report == train(decay()).report
    data = quietly(pi.SurrogateHMC(decay(), surrogate), n_jobs=2, **OPTIONS)
    assert data.sample_stats["acceptance_rate"].mean() > 0.8


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="One core gets no workers.")
@pytest.mark.parametrize("pays", [False, True])
def test_by_default_workers_start_only_if_they_pay(pays, monkeypatch, tmp_path):
    monkeypatch.setattr(scheduler, "MARGIN", 0.0 if pays else 1e9)
    monkeypatch.setattr(scheduler, "WORKER_START", 60.0)
    model = noting_workers(tmp_path)
    options = {"num_chains": 2, "num_samples": 50, "warmup_steps": 50, "seed": 3}
    found = quietly(pi.RandomWalk(model), **options)
    assert bool(workers(tmp_path)) == pays
    assert_identical(found, quietly(pi.RandomWalk(decay()), n_jobs=1, **options))


@pytest.mark.slow
def test_workers_that_a_signal_has_ended_are_not_started_again(tmp_path):
    def die(payload):
        (tmp_path / str(os.getpid())).touch()
        os.kill(os.getpid(), signal.SIGKILL)

    with deferring_interrupts() as interrupt, pytest.raises(BrokenExecutor):
        signal.raise_signal(signal.SIGINT)
        assert interrupt.is_made
        Workers(2, 1).map(die, Payload(None, 1), [()])
    assert len(list(tmp_path.iterdir())) == 1
