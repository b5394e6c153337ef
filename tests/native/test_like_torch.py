"""Where doubles, fused loops or lazy views could give something other than torch gives."""

import ctypes
import math
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from pyro_involutive.native import Compiler, Program, Unsupported, program, toolchain

TIMES = torch.arange(150.0, dtype=torch.float64)
SINGLES = torch.arange(20, dtype=torch.float32) / 10


def gradient(fn):
    def of(x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(fn(x), x)[0]

    return of


def filled_through_numpy(x):
    weights, later = torch.zeros(3), torch.ones(3)
    before = x[:3] * later
    weights.numpy()[:], later.numpy()[0] = [1, 2, 3], 7
    return x[:3] * weights + before, x[:3] * later


def seeded(x):
    generator = torch.Generator().manual_seed(1)
    own = torch.randn(3, generator=generator) * torch.rand(3, generator=generator)
    with torch.random.fork_rng():
        torch.manual_seed(2)
        return x[:3] * own + torch.randn(3)


EXACT = {
    "floor of a quotient": lambda x: (TIMES / x[0]).floor() % 2,
    "a quotient through memory": lambda x: (
        (TIMES / x[0]).flip(0).cumsum(0)[:1] * 0 + (TIMES / x[0]).flip(0).long()
    ),
    "the largest share": lambda x: (x / x.max() >= 1).sum(),
    "a product in a sum": lambda x: (TIMES * 0.1 - x[0] * 0.1).sign(),
    "float32": lambda x: (x[0].long() / torch.tensor(70, dtype=torch.float32)).le(SINGLES),
    "a number against float32": lambda x: (SINGLES + 0 * x[0].float()) >= 0.7,
    "int32": lambda x: x.int() * 2**27 + 2**30,
    "int64": lambda x: (x.long() * 6364136223846793005 // 2**40).double(),
    "a lazy conjugate": lambda x: torch.fft.fft(x).conj().imag,
    "a lazy conjugate of a constant": lambda x: x * torch.fft.fft(TIMES[:12]).conj().imag,
    "slogdet of a view": gradient(lambda x: torch.linalg.slogdet(x[:9].sin().view(3, 3))[1]),
    "slogdet of a slice": gradient(lambda x: torch.linalg.slogdet(x.sin()[:9].view(3, 3))[1]),
    "det of a transpose": gradient(lambda x: torch.linalg.det(x[:9].sin().view(3, 3).T)),
    "eigenvectors": lambda x: torch.linalg.eigh(x[:9].sin().view(3, 3))[1],
    "filled through NumPy": filled_through_numpy,
    "seeded": seeded,
    "disjoint slices": lambda x: (y := x.view(3, 4) + 1)[:, :2].add_(y[:, 2:]) + 0,
}


def whole_numbers(first):
    return torch.cat([torch.tensor([float(first)]), torch.randperm(11) + 1.0])


@pytest.mark.parametrize("name", EXACT)
def test_compiled_code_gives_what_torch_gives(name):
    fn = EXACT[name]
    compiled = Program(fn, whole_numbers(3))
    for first in range(40, 110):
        x = whole_numbers(first)
        torch.testing.assert_close(compiled(x), fn(x), rtol=1e-9, atol=1e-9)


def in_a_thread(x):
    found = []
    thread = threading.Thread(target=lambda: found.append(x.exp()))
    thread.start()
    thread.join()
    return found[0]


POOL = ThreadPoolExecutor(1)
REFUSED = {
    "tensor_split": lambda x: torch.tensor_split(TIMES, x[:1].long())[0].sum(),
    "tensor_split by a count": lambda x: TIMES.tensor_split(x[0].long())[0].sum(),
    "overlapping slices": lambda x: (y := x + 1)[2::2].add_(y[:-2:2]),
    "a thread": in_a_thread,
    "a pool": lambda x: POOL.submit(x.exp).result(),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_a_trace_cannot_follow_falls_back(name):
    REFUSED[name](x := whole_numbers(3))
    with pytest.raises(Unsupported):
        Program(REFUSED[name], x)


def test_a_value_that_escapes_unseen_is_caught_by_the_comparison():
    def fn(x):
        with torch._C._DisableTorchDispatch():
            return x.exp()

    assert "different" in Compiler().compile(fn, torch.rand(3)).reason


def compiles_exp():
    x = torch.rand(50)
    torch.testing.assert_close(Program(torch.exp, x)(x), x.exp())


def test_a_library_that_was_cut_short_is_rebuilt(monkeypatch, tmp_path):
    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path / "first"))
    compiles_exp()
    (path,) = toolchain.cache_folder().iterdir()
    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path / "second"))
    (toolchain.cache_folder() / path.name).write_bytes(
        path.read_bytes()[: path.stat().st_size // 2]
    )
    compiles_exp()


def test_a_cache_folder_that_cannot_execute(monkeypatch, tmp_path):
    def load(path):
        if path.startswith(str(tmp_path)):
            raise OSError("failed to map segment from shared object")
        return original(path)

    original = ctypes.CDLL
    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path))
    monkeypatch.setattr(ctypes, "CDLL", load)
    compiles_exp()


@pytest.mark.parametrize("compiler", ["musl-gcc", "clang"])
def test_other_compilers(compiler, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("CC", compiler)
    compiles_exp()


WIDE_BLAS = """
typedef long long I;
void *narrow;
void dgetrf(I *m, I *n, double *a, I *lead, I *swaps, I *info) {
  int size = *n, found[size], status;
  if (*m >> 32 || *n >> 32 || *lead >> 32) __builtin_trap();
  ((void (*)(int *, int *, double *, int *, int *, int *))narrow)(
      &size, &size, a, &size, found, &status);
  for (int i = 0; i < size; i++) swaps[i] = found[i];
  *info = status;
}
"""


def test_a_lapack_with_64_bit_integers(monkeypatch, tmp_path):
    (tmp_path / "wide.c").write_text(WIDE_BLAS)
    subprocess.run(["cc", "-shared", "-fPIC", "wide.c", "-o", "wide.so"], cwd=tmp_path, check=True)
    wide, address = ctypes.CDLL(str(tmp_path / "wide.so")), program._address
    ctypes.c_void_p.in_dll(wide, "narrow").value = address("dgetrf")
    pointer = ctypes.cast(wide.dgetrf, ctypes.c_void_p).value
    monkeypatch.setattr(program, "_address", lambda x: pointer if x == "dgetrf" else address(x))
    for size in (1, 2, 5):
        fn, x = gradient(lambda x: math.prod(torch.linalg.slogdet(x))), torch.randn(size, size)
        torch.testing.assert_close(Program(fn, x)(x), fn(x))
