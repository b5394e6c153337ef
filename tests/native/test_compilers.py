"""Compilers that fail or hang, and the ways to name one."""

import importlib.util
import os
import shlex
import shutil
import signal
from contextlib import suppress

import psutil
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.native import Program, Unsupported
from tests import zoo
from tests.processes import all_ending, descendants, is_alive, running, wait_until
from tests.statistics import run

CC = shutil.which("cc")
pytestmark = pytest.mark.skipif(os.name != "posix" or not CC, reason="needs a shell and cc")

WORKS = f'PATH={shlex.quote(os.environ["PATH"])} exec {CC} "$@"'
FAILS = r"printf 'no developer tools were found \377\n' >&2; exit 1"
WRITES_NOTHING = "exit 0"


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def hanging(folder):
    """Like a real compiler it leaves the work to a child, and this one ignores polite signals."""
    note = shlex.quote(str(folder / "pids"))
    return f"trap '' TERM INT; {shutil.which('sleep')} 200 & echo $$ $! >>{note}; wait"


def hung_processes(folder):
    processes = []
    for pid in (folder / "pids").read_text().split() if (folder / "pids").exists() else ():
        with suppress(psutil.NoSuchProcess):
            processes.append(psutil.Process(int(pid)))
    return list(filter(is_alive, processes))


def compiles(fn=torch.exp):
    x = torch.rand(50)
    torch.testing.assert_close(Program(fn, x)(x), fn(x))


@pytest.mark.parametrize("first", [FAILS, WRITES_NOTHING, "hangs"], ids=["fails", "idles", "hangs"])
def test_the_next_compiler_is_tried_and_then_kept(first, monkeypatch, tmp_path):
    calls = tmp_path / "calls"
    first = hanging(tmp_path) if first == "hangs" else first
    script(tmp_path / "bin/cc", f"echo >>{shlex.quote(str(calls))}; {first}")
    script(tmp_path / "bin/clang", WORKS)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("PYRO_INVOLUTIVE_COMPILE_SECONDS", "5")
    compiles()
    tries = calls.read_text()
    compiles(torch.sin)
    assert calls.read_text() == tries
    wait_until(lambda: not hung_processes(tmp_path), 10)


@pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="ziglang is not installed")
@pytest.mark.slow
def test_zig_follows_the_stubs_of_a_stock_mac(monkeypatch, tmp_path):
    for name in ("cc", "gcc", "clang"):
        script(tmp_path / "bin" / name, FAILS)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    compiles()


def test_a_chosen_compiler_that_fails_is_reported_and_not_replaced(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", script(tmp_path / "mine", FAILS))
    with pytest.raises(Unsupported, match="mine: no developer tools"):
        compiles()


@pytest.mark.parametrize(
    ("folder", "command"),
    [
        (r"C:\tools\bin", "{}"),
        (r"C:\tools\bin", "{} -DONE=1"),
        (r"C:\Program Files\LLVM", "{}"),
        (r"C:\Program Files\LLVM", '"{}" -DONE=1'),
        ("o'clock #1", "{}"),
    ],
)
def test_cc_may_hold_backslashes_spaces_and_options(folder, command, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", command.format(script(tmp_path / folder / "cc", WORKS)))
    compiles()


def test_cc_may_be_relative_and_escaped_as_in_a_shell(monkeypatch, tmp_path):
    script(tmp_path / "my tools/cc", WORKS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", r"my\ tools/cc -DONE=1")
    compiles()


def test_a_compiler_that_hangs_is_given_up_once(monkeypatch, tmp_path):
    def runs_eagerly():
        with pytest.warns(UserWarning, match="runs eagerly.*PYRO_INVOLUTIVE_COMPILE_SECONDS"):
            mcmc = run(pi.HMC(zoo.model), draws=20, warmup=20)
        assert mcmc.kernel.diagnostics()["path"] == "eager"
        return (tmp_path / "pids").read_text()

    monkeypatch.setenv("CC", script(tmp_path / "cc", hanging(tmp_path)))
    monkeypatch.setenv("PYRO_INVOLUTIVE_COMPILE_SECONDS", "1")
    started = runs_eagerly()
    wait_until(lambda: not hung_processes(tmp_path), 10)
    assert runs_eagerly() == started
    assert not list((tmp_path / "cache/libraries").iterdir())


@pytest.mark.parametrize("limit", ["soon", "0", "nan"])
def test_a_limit_that_is_no_positive_number_is_named(limit, monkeypatch):
    monkeypatch.setenv("PYRO_INVOLUTIVE_COMPILE_SECONDS", limit)
    with pytest.raises(Unsupported, match=f"COMPILE_SECONDS must be .* not '{limit}'"):
        compiles()


SCRIPT = """
import signal, pyro, pyro_involutive as pi
from tests.zoo import model
signal.signal(signal.SIGINT, signal.default_int_handler)
{}
"""
DRIVERS = {
    "here": "pi.sample(pi.HMC(model), num_chains=1, progress=False)",
    "workers": "pi.sample(pi.HMC(model), num_chains=2, n_jobs=2, progress=False)",
    "Pyro": "pyro.infer.MCMC(pi.HMC(model), 100, disable_progbar=True).run()",
}


@pytest.mark.parametrize(
    ("driver", "name", "status"),
    [
        ("here", "SIGTERM", 143),
        ("here", "SIGINT", -2),
        ("workers", "SIGTERM", 143),
        ("workers", "SIGKILL", -9),
        ("Pyro", "SIGTERM", -15),
        ("Pyro", "SIGINT", -2),
    ],
)
@pytest.mark.slow
def test_a_signal_ends_the_wait_and_leaves_no_compiler(driver, name, status, tmp_path):
    variables = {"CC": script(tmp_path / "cc", hanging(tmp_path))}
    variables["PYRO_INVOLUTIVE_COMPILE_SECONDS"] = "inf"
    with running(SCRIPT.format(DRIVERS[driver]), **variables) as process:
        wait_until(lambda: hung_processes(tmp_path))
        with all_ending(descendants(process)):
            process.send_signal(getattr(signal, name))
            assert process.wait(60) == status
    wait_until(lambda: not hung_processes(tmp_path), 10)
