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
from ..moves.gaussian import Gaussian
from ..moves.mass import Dense
from ..moves.mode_jump import ModeJump
from ..native import live
from ..snapshots import Snapshot, plain, tensors
from .approximation import Example, ModelSplit, SurrogatePotential
from .network import Architecture, Perceptron, Regression

FORMAT = "pyro_involutive.surrogate"
VERSION = 2
PARTS = ("starts", "means", "roots")


@dataclass(frozen=True)
class TrainingReport:
    """How well a surrogate does, as found in its attribute `report`.

    The errors are measured at new points of the surrogate's own chain, none of which it was trained
    on. An error is the exact potential U, which is minus the log density, less the surrogate's
    potential Ũ. Printing the report gives the main figures in a sentence.

    Attributes:
        training_points: The number of exact evaluations on which the surrogate was trained.
        held_out_points: The number of new points at which the errors were measured.
        held_out_error: The standard deviation of U - Ũ.
        expected_acceptance: The rate at which the exact model would accept independent proposals
            from the surrogate. Training aims at 0.85 or more.
        typical_error: The median absolute deviation of U - Ũ. Unlike `held_out_error`, it is not
            moved by a few points that are far off.
        stopped: Why training ended, such as `"when it was accurate"` or `"at max_solves"`.
        modes: The number of modes that the search found and that hold some of the mass.
        moves: The number of moves on the surrogate after which a chain has forgotten where it was.

    Examples:
        >>> def model():
        ...     pyro.factor("quartic", -pyro.sample("x", dist.Normal(0.0, 1.0)) ** 4)
        >>> report = pi.train_surrogate(model, max_points=256).report
        >>> report.training_points <= 256
        True
    """

    training_points: int = 0
    held_out_points: int = 0
    held_out_error: float = float("nan")
    expected_acceptance: float = 0.0
    typical_error: float = 0.0
    stopped: str = ""
    modes: int = 1
    moves: int = 0

    def __str__(self) -> str:
        return (
            f"trained on {self.training_points} points; on {self.held_out_points} held-out points "
            f"the potential is off by {self.held_out_error:.2f}, for an expected acceptance of "
            f"{self.expected_acceptance:.2f}"
            + (f"; it ended {self.stopped}" if self.stopped else "")
        )


def describe(split: ModelSplit) -> dict[str, Any]:
    """What a surrogate must have in common with the model that it is used on."""
    return {
        "sites": {name: list(shape) for name, shape in split.exact.layout.shapes.items()},
        "black box outputs": split.shapes,
        "corrects a cheaper model": split.cheaper is not None,
        "levels": len(split.levels),
    }


class Surrogate(nn.Module):
    """A trained surrogate, as `train_surrogate` and `load_surrogate` return it.

    Pass it as the `surrogate` of `SurrogateHMC`, `NUTS` or `RMHMC`. It is also a torch module that
    maps the flat position to an approximation of the gradient ∇U of minus the log density.

    Only the expensive part of the model is in its weights. The rest comes from the model with which
    it was last trained or sampled, so a loaded surrogate can be called only after a kernel has run
    with it.

    Attributes:
        report: A `TrainingReport` with its held-out error, its expected acceptance, and the reason
            why its training ended.

    Examples:
        >>> def model():
        ...     pyro.factor("quartic", -pyro.sample("x", dist.Normal(0.0, 1.0)) ** 4)
        >>> surrogate = pi.train_surrogate(model, max_points=256)
        >>> surrogate(torch.tensor([0.5])).shape
        torch.Size([1])
    """

    def __init__(self, problem: dict[str, Any], regression: Regression, is_default: bool) -> None:
        super().__init__()
        self.regression, self.report = regression.requires_grad_(False), TrainingReport()
        self._problem, self._is_default = problem, is_default
        self._potential: SurrogatePotential | None = None
        self._corrections = nn.ModuleDict()  # of the levels that a chain goes through, by number
        self._level_moves: dict[str, int] = {}  # on each of them, for one step on the next
        self._starts: Tensor | None = None  # typical positions, which take the modes in turn
        self._modes: ModeJump | None = None  # if there are several
        self._solves: Example | None = None

    @staticmethod
    def _untrained(
        split: ModelSplit, inputs: int, architecture: Architecture | None
    ) -> "Surrogate":
        size, device = len(split.position), split.position.device
        regression = Regression(size, inputs, split.outputs, architecture or Perceptron)
        return Surrogate(describe(split), regression.to(device), architecture is None)

    @staticmethod
    def _restored(
        problem: dict[str, Any], architecture: Architecture | None, saved: Snapshot, like: Tensor
    ) -> "Surrogate":
        """A checkpoint or a file of version 1 has only the weights and the report."""
        arrays = tensors(saved["weights"], like)
        parts = {name: arrays.pop(name, None) for name in PARTS}
        solves = [arrays.pop(f"solves.{name}", None) for name in Example._fields]

        def regression(prefix: str) -> Regression:
            names = (name for name in arrays if name.startswith(prefix))
            own = {name.removeprefix(prefix): arrays.pop(name) for name in list(names)}
            (inputs, size), outputs = own["projection"].shape, len(own["intercept"])
            with torch.random.fork_rng(devices=[]):
                found = Regression(size, inputs, outputs, architecture or Perceptron)
            found.load_state_dict(own)
            return found.to(like.device).requires_grad_(False)

        moves = dict(saved.get("levels", {}))
        corrections = {level: regression(f"level {level}.") for level in moves}
        surrogate = Surrogate(problem, regression(""), architecture is None)
        surrogate._corrections.update(corrections)
        surrogate.report, surrogate._level_moves = TrainingReport(**saved["report"]), moves
        surrogate._starts = parts["starts"]
        if parts["means"] is not None:
            modes = list(map(Gaussian, parts["means"], map(Dense, parts["roots"])))
            surrogate._modes = ModeJump.between(modes)
        surrogate._solves = None if solves[0] is None else Example(*solves)
        return surrogate

    def _snapshot(self, with_solves: bool = False) -> Snapshot:
        """Its keys are those of the file that `save` writes, whose format fixes them."""
        arrays: dict[str, Any] = dict(self.regression.state_dict())
        for level, correction in self._corrections.items():
            arrays |= correction.state_dict(prefix=f"level {level}.")
        arrays |= dict(zip(PARTS, (self._starts, *(self._modes or (None, None))[:2]), strict=True))
        if with_solves and self._solves:
            arrays |= {f"solves.{name}": x for name, x in self._solves._asdict().items()}
        weights = plain({name: x for name, x in arrays.items() if x is not None})
        return {
            "weights": weights,
            "report": asdict(self.report),
            "levels": dict(self._level_moves),
        }

    def forward(self, position: Tensor) -> Tensor:
        if self._potential is None:
            raise RuntimeError("This surrogate has not met its model yet. Pass it to a kernel.")
        return self._potential(position.to(torch.float64), self._potential.split.values).gradient

    def _attach(self, split: ModelSplit) -> SurrogatePotential:
        """Ũ for this model. Compiled code reads the weights anew at each call."""
        self._require_fit(split)
        for tensor in (*self.parameters(), *self.buffers()):
            if tensor.is_floating_point():
                tensor.data = live(tensor.to(split.position.device))
        self._potential = SurrogatePotential(split, self.regression.eval())
        return self._potential

    def _require_fit(self, split: ModelSplit) -> None:
        for aspect, found in describe(split).items():
            if found != (known := self._problem.get(aspect, 0)):
                raise ValueError(
                    f"The surrogate does not fit this model and kernel. It was trained with "
                    f"{aspect} {known}, but here it is {found}."
                )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_potential": None}

    def save(self, path: str | os.PathLike[str], solves: bool = True) -> None:
        """Write the surrogate to a file that `load_surrogate` reads.

        The file is a NumPy archive that holds no pickle, and later releases can read it. If the
        write fails, an older file at the same path stays intact.

        Args:
            path: The file to write, usually with the suffix `.npz`.
            solves: Whether to store the exact evaluations too, so that
                `train_surrogate(..., surrogate=)` can use them again. Sampling does not need them.

        Examples:
            >>> def model():
            ...     pyro.factor("quartic", -pyro.sample("x", dist.Normal(0.0, 1.0)) ** 4)
            >>> pi.train_surrogate(model, max_points=256).save("quartic.npz", solves=False)
            >>> with np.load("quartic.npz", allow_pickle=False) as archive:
            ...     "header" in archive
            True
        """
        header = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._problem,
            "default network": self._is_default,
        } | self._snapshot(solves)
        arrays: Any = header.pop("weights")
        write_arrays(Path(path), {"header": np.array(json.dumps(header)), **arrays})


def load_surrogate(path: str | os.PathLike[str], network: Architecture | None = None) -> Surrogate:
    """Read a surrogate that `Surrogate.save` wrote, in this release or an earlier one.

    Use it to sample again without training again, or to train further on new data. The file holds
    no model, so pass the result to a kernel or to `train_surrogate` together with one.

    Args:
        path: The file to read.
        network: The `network` argument with which the surrogate was trained, if it had one. The
            file holds only the weights of that architecture.

    Returns:
        The `Surrogate`, with its report.

    Raises:
        ValueError: If the file is damaged, is not a surrogate, has a newer format, or does not fit
            `network`.

    Examples:
        >>> def model():
        ...     pyro.factor("quartic", -pyro.sample("x", dist.Normal(0.0, 1.0)) ** 4)
        >>> trained = pi.train_surrogate(model, max_points=256)
        >>> trained.save("quartic.npz")
        >>> pi.load_surrogate("quartic.npz").report == trained.report
        True
    """
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            weights = {name: archive[name] for name in archive if name != "header"}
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
    try:
        saved = header | {"weights": weights}
        return Surrogate._restored(header["problem"], network, saved, torch.zeros(()))
    except (RuntimeError, KeyError) as error:
        raise ValueError(f"The weights in {path} do not fit the network: {error}") from error
