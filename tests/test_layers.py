"""Imports run down the layers of docs/architecture.md, and never up."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TABLE = (ROOT / "docs/architecture.md").read_text()
LAYERS = re.findall(r"^\| `(\w+)/` \|", TABLE, re.MULTILINE)


def test_the_table_has_every_layer():
    packages = [path.parent.name for path in ROOT.glob("pyro_involutive/*/__init__.py")]
    assert sorted(LAYERS) == sorted(packages)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_none_above_it(layer):
    source = "".join(path.read_text() for path in ROOT.glob(f"pyro_involutive/{layer}/*.py"))
    assert not set(re.findall(r"from \.\.(\w+)", source)) & set(LAYERS[: LAYERS.index(layer)])
