"""Public data, read in place. docs/benchmarks.md says where to get it."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

FOLDER = Path(os.environ.get("PYRO_INVOLUTIVE_DATA", Path(__file__).parents[2] / "shared"))
_DATABASE = FOLDER / "posteriordb" / "posterior_database"


def existing(path: Path) -> Path:
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set PYRO_INVOLUTIVE_DATA; see docs/benchmarks.md.")
    return path


def _read(path: Path):
    with zipfile.ZipFile(existing(path)) as archive:
        return json.loads(archive.read(path.stem))


def dataset(name: str) -> dict[str, torch.Tensor]:
    """A posteriordb data set in float64."""
    fields = _read(_DATABASE / "data" / "data" / f"{name}.json.zip")
    return {key: torch.tensor(value, dtype=torch.float64) for key, value in fields.items()}


def table(path: str, **options: Any) -> torch.Tensor:
    """The numbers of a text file under `FOLDER` in float64. The options are `numpy.loadtxt`'s."""
    return torch.from_numpy(np.loadtxt(existing(FOLDER / path), **options))


def reference_draws(posterior: str) -> dict[str, np.ndarray]:
    """Stan's draws of each scalar, such as `beta[1]`, with shape (chain, draw)."""
    chains = _read(_DATABASE / "reference_posteriors/draws/draws" / f"{posterior}.json.zip")
    return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


def for_stan(data: dict[str, torch.Tensor]) -> dict[str, object]:
    return {name: (x.long() if (x == x.round()).all() else x).tolist() for name, x in data.items()}
