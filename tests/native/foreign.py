"""Builds programs for other systems, and runs their batches there under an emulator."""

import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

from pyro_involutive.native import Program, compilers, threads, toolchain

ZIG = sys.executable, "-m", "ziglang", "cc", "-target"
ARM_LIBRARIES = "/usr/aarch64-linux-gnu"


class Target(NamedTuple):
    system: str  # as `sys.platform` has it
    compiler: tuple[str, ...]
    emulator: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()  # for the processor


TARGETS = {
    "Linux on ARM": Target(
        "linux", (*ZIG, "aarch64-linux-gnu"), ("qemu-aarch64", "-L", ARM_LIBRARIES)
    ),
    "Windows by Zig": Target("win32", (*ZIG, "x86_64-windows-gnu"), ("wine",), ("-march=native",)),
    "Windows by GCC": Target("win32", ("x86_64-w64-mingw32-gcc",), ("wine",), ("-march=native",)),
    "macOS on ARM": Target("darwin", (*ZIG, "aarch64-macos")),
    "macOS on x86-64": Target("darwin", (*ZIG, "x86_64-macos"), flags=("-march=haswell",)),
}


def require_tools(target):
    """Skip the test if a tool is missing. Where CI has installed them all, that is a failure."""
    missing = [x for x in (target.compiler[0], *target.emulator[:1]) if not shutil.which(x)]
    if "ziglang" in target.compiler and not importlib.util.find_spec("ziglang"):
        missing.append("the ziglang wheel")
    if ARM_LIBRARIES in target.emulator and not os.path.exists(f"{ARM_LIBRARIES}/lib/libc.so.6"):
        missing.append("libc6-arm64-cross")
    if "wine" in target.emulator and not compilers.PROCESSOR_FLAGS:
        pytest.skip("Wine runs x86-64 code only on such a processor")
    if missing:
        end = pytest.fail if os.environ.get("REQUIRE_OTHER_SYSTEMS") else pytest.skip
        end(f"not installed: {', '.join(missing)}")


class Machine:
    """A folder with the libraries for one target, and the host that runs them."""

    def __init__(self, target, folder, environment):
        self.target, self._folder, self._environment = target, folder, environment
        self._system = compilers.SYSTEMS[target.system]
        self.rows, self.was_helped = 0, False  # the calls made, and whether threads took part
        if target.emulator:
            source = Path(__file__).with_name("host.c")
            command = [*target.compiler, "-O1", "-w", source, "-o", "host.exe"]
            subprocess.run(command, cwd=folder, check=True)

    def build(self, library):
        """Return the file of a `Library`, built as the package builds it on the target."""
        name = hashlib.sha256(library._source.encode()).hexdigest() + self._system.suffix
        path, errors = self._folder / name, []
        flags = [*toolchain.PORTABLE_FLAGS, *self._system.flags, *self.target.flags]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(toolchain, "FLAGS", flags)
            patch.setattr(toolchain, "SYSTEM", self._system)
            for linking in self._system.linkings:
                if path.exists():
                    break
                recipe = toolchain.Recipe(self.target.compiler, linking)
                build = toolchain._Build(recipe, library._source, library._is_halved, self._folder)
                try:
                    shutil.copy(build.finish(900), path)
                except OSError as error:
                    errors.append(error)
        assert path.exists(), errors
        return path

    def repeat(self, program, tensors, strides, count):
        """Make `count` calls on the target, and copy back all the memory that they could reach."""
        plan = _Plan(self)
        entry, workspace, links = plan.frame(program, "run")
        io = plan.table([plan.memory(x.numpy()) for x in tensors])
        repeat, steps = plan.symbol(program._library, "repeat"), np.array(strides, np.int64)
        call = repeat, entry, workspace, io, links, len(strides), plan.memory(steps), count
        lines = [*plan.lines, ("repeat", *call)]
        for index, array in plan.arrays.items():
            array.tofile(self._folder / f"{index}.bin")
            lines.append(("save", index, f"{index}.bin", array.nbytes))
        (self._folder / "plan.txt").write_text("\n".join(" ".join(map(str, x)) for x in lines))
        self.was_helped |= "threads helped" in self._run_host()
        self.rows += count
        for index, array in plan.arrays.items():
            array[...] = np.fromfile(self._folder / f"{index}.bin", array.dtype).reshape(
                array.shape
            )

    def _run_host(self):
        """The output goes to a file, since Wine's server would keep a pipe open."""
        with open(log := self._folder / "output.txt", "w") as file:
            status = subprocess.call(
                [*self.target.emulator, "./host.exe"],
                cwd=self._folder,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                timeout=600,
            )
        assert status == 0, log.read_text()
        return log.read_text()


class _Plan:
    """The lines for `host.c`. Each method returns the number of the address that it makes."""

    def __init__(self, machine):
        self._machine, self.lines, self.arrays = machine, [], {}

    def _add(self, *words):
        self.lines.append(words)
        return len(self.lines) - 1

    def memory(self, array):
        """A result that overwrites an argument must do so on the target too."""
        for index, known in self.arrays.items():
            if (known.ctypes.data, known.nbytes) == (array.ctypes.data, array.nbytes):
                return index
        self.arrays[len(self.lines)] = array
        return self._add("memory", f"{len(self.lines)}.bin", array.nbytes)

    def symbol(self, library, name):
        return self._add("symbol", f"./{self._machine.build(library).name}", name)

    def table(self, indices):
        return self._add("table", len(indices), *indices)

    def frame(self, program, entry):
        links = self.table([self._link(link) for link in program._links])
        return self.symbol(program._library, entry), self.memory(program._workspace), links

    def _link(self, link):
        if isinstance(link, Program):
            return self.table(self.frame(link, "run_apart"))
        if isinstance(link, torch.UntypedStorage):
            return self.memory(torch.empty(0, dtype=torch.uint8).set_(link).numpy())
        if link == threads.POOL:
            names = "use_threads", "parallel"
            return self._add("pool", *(self.symbol(threads.library(), name) for name in names))
        return self._add("absent")
