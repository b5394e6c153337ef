import os
import zlib

import pyro
import pytest
import torch

# Two test processes share the cores, and the models are too small to gain from threads.
torch.set_num_threads(1)
torch.set_default_dtype(torch.float64)


@pytest.fixture(scope="session", autouse=True)
def empty_cache(tmp_path_factory):
    os.environ["PYRO_INVOLUTIVE_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def clean_state(request):
    """A test's seed comes from its name, so nobody chooses it. TEST_SEED tries others."""
    pyro.set_rng_seed(zlib.crc32((request.node.name + os.environ.get("TEST_SEED", "")).encode()))
    pyro.clear_param_store()
    torch.set_default_dtype(torch.float64)
