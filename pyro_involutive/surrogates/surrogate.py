"""A trained surrogate, and its file."""

import json
import os
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..archive import write_arrays
from ..native import live
from ..snapshots import Snapshot, plain, tensors
from .approximation import ModelSplit, SurrogatePotential
from .network import Architecture, Perceptron, Regression

FORMAT = "pyro_involutive.surrogate"
VERSION = 1


@dataclass(frozen=True)
class TrainingReport:
    """How a surrogate does on new points of its own chain, none of which it was trained on."""

    training_points: int = 0
    held_out_points: int = 0
    held_out_error: float = float("nan")  # the standard deviation of U - Ũ
    expected_acceptance: float = 0.0  # of independent proposals from the surrogate

    def __str__(self) -> str:
        return (
            f"trained on {self.training_points} points; on {self.held_out_points} held-out points "
            f"the potential is off by {self.held_out_error:.2f}, for an expected acceptance of "
            f"{self.expected_acceptance:.2f}"
        )


def _describe(split: ModelSplit) -> dict[str, Any]:
    """What a surrogate must have in common with the model that it is used on."""
    return {
        "sites": {name: list(shape) for name, shape in split.exact.layout.shapes.items()},
        "black box outputs": split.shapes,
        "corrects a cheaper model": split.cheaper is not None,
    }


class Surrogate(nn.Module):
    """What `train_surrogate` returns: a module from the flat position to an approximate ∇U.

    Only the expensive part of the model is in its weights. The rest comes from the model with
    which it was last trained or sampled.

    Attributes:
        report: Its held-out error and expected acceptance.
    """

    def __init__(self, problem: dict[str, Any], regression: Regression, is_default: bool) -> None:
        super().__init__()
        self.regression, self.report = regression.requires_grad_(False), TrainingReport()
        self._problem, self._is_default = problem, is_default
        self._potential: SurrogatePotential | None = None

    @staticmethod
    def _untrained(
        split: ModelSplit, inputs: int, architecture: Architecture | None
    ) -> "Surrogate":
        size, device = len(split.position), split.position.device
        regression = Regression(size, inputs, split.outputs, architecture or Perceptron)
        return Surrogate(_describe(split), regression.to(device), architecture is None)

    @staticmethod
    def _restored(
        split: ModelSplit, architecture: Architecture | None, saved: Snapshot
    ) -> "Surrogate":
        weights = tensors(saved["weights"], split.position)
        surrogate = Surrogate._untrained(split, len(weights["projection"]), architecture)
        surrogate.regression.load_state_dict(weights)
        surrogate.report = TrainingReport(**saved["report"])
        return surrogate

    def _snapshot(self) -> Snapshot:
        """Its keys are those of the file that `save` writes, whose format fixes them."""
        return {"weights": plain(self.regression.state_dict()), "report": asdict(self.report)}

    def forward(self, position: Tensor) -> Tensor:
        if self._potential is None:
            raise RuntimeError("This surrogate has not met its model yet. Pass it to a kernel.")
        return self._potential(position.to(torch.float64), self._potential.split.values).gradient

    def _attach(self, split: ModelSplit) -> SurrogatePotential:
        """Ũ for this model. Compiled code reads the weights anew at each call."""
        for aspect, found in _describe(split).items():
            if found != self._problem[aspect]:
                raise ValueError(
                    f"The surrogate does not fit this model and kernel. It was trained with "
                    f"{aspect} {self._problem[aspect]}, but here it is {found}."
                )
        for tensor in (*self.regression.parameters(), *self.regression.buffers()):
            if tensor.is_floating_point():
                tensor.data = live(tensor.to(split.position.device))
        self._potential = SurrogatePotential(split, self.regression.eval())
        return self._potential

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_potential": None}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive that holds no pickle. A failed write leaves an old file intact."""
        header = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._problem,
            "default network": self._is_default,
            "report": asdict(self.report),
        }
        arrays = {name: x.cpu().numpy() for name, x in self.regression.state_dict().items()}
        write_arrays(Path(path), {"header": np.array(json.dumps(header)), **arrays})


def load_surrogate(path: str | os.PathLike[str], network: Architecture | None = None) -> Surrogate:
    """Read what `Surrogate.save` wrote. `network` is the argument that it was trained with."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            weights = {name: torch.tensor(archive[name]) for name in archive if name != "header"}
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']}")
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or is not a saved surrogate: {error}") from error
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads up to "
            f"{VERSION}. Upgrade pyro_involutive."
        )
    if network is None and not header["default network"]:
        raise ValueError(f"{path} was trained with a network of your own. Pass the same network=.")
    inputs, size = weights["projection"].shape
    with torch.random.fork_rng(devices=[]):
        regression = Regression(size, inputs, len(weights["intercept"]), network or Perceptron)
    try:
        regression.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"The weights in {path} do not fit the network: {error}") from error
    surrogate = Surrogate(header["problem"], regression, network is None)
    surrogate.report = TrainingReport(**header["report"])
    return surrogate
