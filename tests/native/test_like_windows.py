"""What Windows does differently, imitated here. `test_other_systems.py` runs the C under Wine."""

import os
import re
import shutil
import subprocess

import pytest
import torch

import pyro_involutive as pi
from pyro_involutive import archive
from pyro_involutive.native import DIFFERS, Compiler, Program, prelude, toolchain
from tests import zoo
from tests.processes import running
from tests.statistics import run


def threaded(x):
    return (x[:, None] * x).tanh().sum() + x.sort()[0][0] + x[x.argmax()[None]]


def test_no_integer_of_the_source_depends_on_the_system(monkeypatch):
    def note(library, source, prelude=""):
        sources.append(prelude + source)
        original(library, source, prelude)

    original, sources = toolchain.Library.__init__, []
    monkeypatch.setattr(toolchain.Library, "__init__", note)
    run(pi.NUTS(zoo.model, compile=True), draws=20, warmup=20)
    Program(threaded, torch.randn(1000))
    assert len(sources) > 2
    text = "".join([*sources, prelude.header("threads.c"), prelude.header("sparse.h")])
    assert not re.findall(r".*\blong\b.*", re.sub(r"(?s)/\*.*?\*/|long long", "", text))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("own[i] = io[i]", "own[i] = w"), (" strides[i]", " ((const int *)strides)[i]")],
    ids=["run", "repeat"],
)
def test_the_comparison_covers_the_entry_points_of_chains(right, wrong, monkeypatch):
    x, header = torch.rand(3), prelude.header
    assert Compiler().compile(torch.exp, x).reason is None
    monkeypatch.setattr(prelude, "header", lambda name: header(name).replace(right, wrong))
    assert Compiler().compile(torch.exp, x).reason == DIFFERS


WITHOUT_POSIX = """
import os, torch
from pyro_involutive.native import Program, loop_threads
from tests.native.test_like_windows import threaded
{}
x = torch.randn(1000, dtype=torch.float64)
with loop_threads(2):
    program = Program(threaded, x)
    torch.testing.assert_close(program(x), threaded(x))
assert "Parallel" in program.source
"""
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.mark.parametrize(
    ("change", "variables"),
    [("del os.register_at_fork", {}), ("del os.getuid", {}), ("", ASCII)],
    ids=["no fork", "no getuid", "another encoding"],
)
@pytest.mark.slow
def test_a_threaded_program_is_built_and_cached(change, variables, tmp_path):
    script = WITHOUT_POSIX.format(change)
    with running(script, PYRO_INVOLUTIVE_CACHE=str(tmp_path), **variables) as process:
        assert process.wait() == 0
    assert len(list((tmp_path / "libraries").iterdir())) == 2


def test_a_library_that_another_process_has_loaded_is_not_replaced(monkeypatch, tmp_path):
    def replace(new, path):
        shutil.copy(new, path)  # The other process was quicker.
        raise PermissionError("Access is denied")

    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path))
    monkeypatch.setattr(os, "replace", replace)
    x = torch.rand(3)
    torch.testing.assert_close(Program(torch.exp, x)(x), x.exp())


def test_an_archive_waits_for_a_reader_to_close_it(monkeypatch, tmp_path):
    def replace(*paths):
        if next(refusals, False):
            raise PermissionError("The file is being used by another process")
        original(*paths)

    original, refusals = os.replace, iter([True, True])
    monkeypatch.setattr(os, "replace", replace)
    archive.write(tmp_path / "state.npz", {"rows": 3})
    assert archive.read(tmp_path / "state.npz") == {"rows": 3}


@pytest.mark.parametrize("processor", ["haswell", "skylake-avx512"])
def test_gcc_for_windows_gets_no_vector_that_its_stack_cannot_align(processor):
    if not (gcc := shutil.which("x86_64-w64-mingw32-gcc")):
        pytest.skip("MinGW's GCC is not installed")
    source = Program(threaded, torch.randn(1000)).source
    command = [gcc, "-O1", "-w", f"-march={processor}", "-DHALVES=3", "-xc", "-S", "-", "-o", "-"]
    assembly = subprocess.check_output(command, input=(prelude.prelude(source) + source).encode())
    assert b"%xmm" in assembly
    assert not re.search(rb"%[yz]mm", assembly)
