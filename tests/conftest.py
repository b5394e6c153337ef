import os
import zlib

import pyro
import pytest
import torch

from pyro_involutive.steps import coordinates

# Two test processes share the cores, and the models are too small to gain from threads.
torch.set_num_threads(1)
torch.set_default_dtype(torch.float64)
coordinates.RAISES = True  # Users get other coordinates in place of an error.


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory, worker_id):
    """A run starts with no compiled programs, and its processes share those that they compile."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent
    os.environ["PYRO_INVOLUTIVE_CACHE"] = str(folder / "cache")


@pytest.fixture(autouse=True)
def clean_state(request):
    """A test's seed comes from its name, so nobody chooses it. TEST_SEED tries others."""
    pyro.set_rng_seed(zlib.crc32((request.node.name + os.environ.get("TEST_SEED", "")).encode()))
    pyro.clear_param_store()
    torch.set_default_dtype(torch.float64)
