"""Everything in the API reference describes its arguments, and has an example that runs."""

import doctest
import inspect
import pkgutil
import re
import warnings
from pathlib import Path

import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.signatures import argument_entries
from tests.statistics import cases

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text()
IMPORTS = re.search(r"```py\n(.*?)```", PAGE, re.DOTALL)[1]
ENTRY = r"^::: ([\w.]+)\n(?: +options:\n +members: \[(.*)\])?"
SLOW = ["RMHMC", "SurrogateHMC", "Tempering", "InfHMC", "BirthDeath"]


def documented():
    """By name: all that is public, and the classes and members that the page shows besides."""
    found = {name: getattr(pi, name) for name in pi.__all__}
    for path, members in re.findall(ENTRY, PAGE, re.MULTILINE):
        name = path.rpartition(".")[2]
        found[name] = pkgutil.resolve_name(path)
        for member in re.findall(r"\w+", members):
            found[f"{name}.{member}"] = getattr(found[name], member)
    return found


DOCUMENTED = documented()
QUICK = [name for name in DOCUMENTED if name not in SLOW]
# Users construct neither exceptions nor the objects that functions return.
CALLED = {
    name: public
    for name, public in DOCUMENTED.items()
    if not isinstance(public, type) or (name in pi.__all__ and not issubclass(public, Exception))
}


def docstring(public):
    """Its own, whereas `inspect.getdoc` would accept that of a base class."""
    return inspect.cleandoc(public.__doc__ or "")


@pytest.mark.parametrize("name", DOCUMENTED)
def test_there_is_an_example(name):
    assert ">>> " in docstring(DOCUMENTED[name]).partition("\n\nExamples:\n")[2]


@pytest.mark.parametrize("name", CALLED)
def test_the_arguments_that_are_described_are_those_of_the_signature(name):
    parameters = inspect.signature(CALLED[name]).parameters.keys() - {"self"}
    assert argument_entries(docstring(CALLED[name])).keys() == parameters


@pytest.mark.parametrize("name", cases({name: name for name in DOCUMENTED}, QUICK))
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    namespace = {"__name__": "__main__"}
    exec(IMPORTS, namespace)
    parser, report = doctest.DocTestParser(), []
    examples = parser.get_doctest(docstring(DOCUMENTED[name]), namespace, name, None, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pi.PyroInvolutiveWarning)
        # Whether so short a run passes the checks of its mixing is a matter of chance.
        warnings.simplefilter("default", pi.ConvergenceWarning)
        warnings.filterwarnings("error", ".*never moved")
        result = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert not result.failed, "".join(report)
    assert result.attempted
