"""The examples at a small size, and the code in the README and the manual."""

import importlib
import re
from pathlib import Path

import matplotlib
import pytest
import torch

import pyro_involutive as pi
from tests.statistics import cases

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(
    path.stem for path in ROOT.glob("examples/*.py") if "def main(" in path.read_text()
)
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```python" in path.read_text()
]
QUICK_EXAMPLES = ["eight_schools", "gp_classification", "cox_process", "funnel"]
QUICK_PAGES = ["README.md", "from-pyro.md", "models.md", "hamiltonian.md", "gaussian-priors.md"]
QUICK_PAGES += ["hierarchies.md", "tempering.md", "predictions.md", "architecture.md"]

matplotlib.use("Agg")


@pytest.mark.filterwarnings("ignore:.*never moved", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", cases({name: name for name in EXAMPLES}, QUICK_EXAMPLES))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    importlib.import_module(f"examples.{name}").main(draws=30)
    assert (tmp_path / f"{name}.png").exists() or "r_hat" in capsys.readouterr().out


@pytest.mark.parametrize("page", cases({page.name: page for page in PAGES}, QUICK_PAGES))
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), namespace)
    result = next(namespace[name] for name in ("mcmc", "data", "result") if name in namespace)
    assert pi.get_samples(result)
    for plot in re.findall(r'savefig\("(.*?)"', page.read_text()):
        assert (tmp_path / plot).exists()
        assert (page.parent / plot).exists()


def test_the_reference_has_every_public_name():
    documented = re.findall(r"::: pyro_involutive\.(\w+)\n", (ROOT / "docs/api.md").read_text())
    assert sorted(documented) == sorted(pi.__all__)
