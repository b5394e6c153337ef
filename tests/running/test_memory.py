"""Memory does not grow with the number of predictions."""

import subprocess
import sys

import pytest

MEMORY = """
import numpy as np, pyro, pyro.distributions as dist, torch, xarray
import pyro_involutive as pi

def model(x):
    pyro.sample("y", dist.Normal(pyro.sample("slope", dist.Normal(0.0, 1.0)) * x, 1.0))

for draws in (2_000, 20_000):
    result = xarray.Dataset({"slope": (("chain", "draw"), np.ones((1, draws)))})
    found = pi.predict(result, model, torch.linspace(0, 1, 2_000)).predictions["y"]
    assert found.shape == (1, draws, 2_000) and abs(found[0, -1].mean() - 0.5) < 0.2
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of memory")
def test_predictions_are_never_all_in_memory():
    done = subprocess.run([sys.executable, "-c", MEMORY], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    few, many = (1024 * int(x) for x in done.stdout.split())
    assert many - few < 0.2 * (20_000 * 2_000 * 8)
