"""The README's first example, from an installed package outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
REPORT = 'print(pi.__file__, mcmc.diagnostics()["path"]["chain 0"], sep="\\n")'


def pip(*args):
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([sys.executable, "-m", "pip", *args, *offline], check=True)


def run_example(site, code=EXAMPLE, **environment):
    """Which path ran, and the warnings."""
    result = subprocess.run(
        [sys.executable, "-c", code + REPORT],
        cwd=site.parent,
        env=os.environ | {"PYTHONPATH": str(site)} | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    location, path = result.stdout.splitlines()[-2:]
    assert Path(location).is_relative_to(site)
    return path, re.findall(r"\w*Warning: .*", result.stderr)


@pytest.fixture
def source(tmp_path):
    """What a clone would hold of the package, in a repository of its own."""
    folder, ignored = tmp_path / "source", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pyro_involutive", folder / "pyro_involutive", ignore=ignored)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def test_from_a_wheel_with_and_without_a_compiler(source, tmp_path):
    pip("wheel", source, "--wheel-dir", tmp_path)
    pip("install", *tmp_path.glob("*.whl"), "--target", tmp_path / "site")
    assert (tmp_path / "site/pyro_involutive/py.typed").exists()
    assert run_example(tmp_path / "site") == ("native", [])
    short = EXAMPLE.replace("1000", "50")
    assert run_example(tmp_path / "site", short, PATH="", CC="") == ("native", [])  # by ziglang
    hidden = 'import sys; sys.modules["ziglang"] = None\n'
    path, warnings = run_example(tmp_path / "site", hidden + short, PATH="", CC="")
    assert path == "eager"
    assert len(warnings) == 1
    assert "no C compiler" in warnings[0]


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
@pytest.mark.slow
def test_from_a_git_url(source, tmp_path):
    git = [
        "git",
        "-C",
        source,
        "-c",
        "user.name=test",
        "-c",
        "user.email=",
        "-c",
        "core.hooksPath=",
    ]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Add the package"]):
        subprocess.run([*git, *command], check=True)
    pip("install", f"git+{source.as_uri()}", "--target", tmp_path / "site")
    assert run_example(tmp_path / "site") == ("native", [])
