"""A trained surrogate, and its file."""

import json
import math
import os
import zipfile
from collections.abc import Mapping, Sequence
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
from .draws import positions_of
from .inspection import HeldOut, Prediction, figure_of, predicted
from .network import Architecture, Perceptron, Regression

FORMAT = "pyro_involutive.surrogate"
VERSION = 3
PARTS = ("history", "starts", "means", "roots")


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
        modes: The number of modes that were found and that hold some of the mass.
        moves: The number of moves on the surrogate after which a chain has forgotten where it was.
        missing_mass: The share of the posterior that lies where the surrogate underestimates the
            density by far. It is a rough estimate, from further points in and beyond its tails and
            from the mass that its last fits have gained. Training aims at 0.001 or less. A separate
            mode is not counted.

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
    missing_mass: float = 0.0

    def __str__(self) -> str:
        return (
            f"trained on {self.training_points} points; on {self.held_out_points} held-out points "
            f"the potential is off by {self.held_out_error:.2f}, for an expected acceptance of "
            f"{self.expected_acceptance:.2f}"
            + (f", and it misses {self.missing_mass:.2%} of the mass" if self.missing_mass else "")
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
        self._held_out: HeldOut | None = None
        self._history: Tensor | None = None  # as `figure_of` takes it

    @property
    def _outputs(self) -> int:
        """The number of outputs that it gives for one position."""
        return sum(map(math.prod, self._problem["black box outputs"])) or 1

    @staticmethod
    def _untrained(
        split: ModelSplit, basis: Tensor, reads_calls: bool, architecture: Architecture | None
    ) -> "Surrogate":
        """Return one whose network has an input for each row of `basis`."""
        inputs, size = basis.shape
        outputs = split.outputs // len(split.calls) if reads_calls else split.outputs
        regression = Regression(size, inputs, outputs, architecture or Perceptron, reads_calls)
        return Surrogate(describe(split), regression.to(basis.device), architecture is None)

    @staticmethod
    def _restored(
        problem: dict[str, Any], architecture: Architecture | None, saved: Snapshot, like: Tensor
    ) -> "Surrogate":
        """A checkpoint or a file of version 1 has only the weights and the report."""
        arrays = tensors(saved["weights"], like)
        parts = {name: arrays.pop(name, None) for name in PARTS}
        solves = [arrays.pop(f"solves.{name}", None) for name in Example._fields]
        held_out = [arrays.pop(f"held out.{name}", None) for name in HeldOut._fields]

        def regression(prefix: str) -> Regression:
            names = (name for name in arrays if name.startswith(prefix))
            own = {name.removeprefix(prefix): arrays.pop(name) for name in list(names)}
            (inputs, size), outputs = own["projection"].shape, len(own["intercept"])
            reads_calls = len(own.setdefault("logged", own["centre"][:0])) > 0
            with torch.random.fork_rng(devices=[]):
                found = Regression(size, inputs, outputs, architecture or Perceptron, reads_calls)
            found.load(own)
            return found.to(like.device).requires_grad_(False)

        moves = dict(saved.get("levels", {}))
        corrections = {level: regression(f"level {level}.") for level in moves}
        surrogate = Surrogate(problem, regression(""), architecture is None)
        surrogate._corrections.update(corrections)
        surrogate.report, surrogate._level_moves = TrainingReport(**saved["report"]), moves
        surrogate._starts, surrogate._history = parts["starts"], parts["history"]
        surrogate._held_out = None if held_out[0] is None else HeldOut(*held_out)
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
        parts = self._history, self._starts, *(self._modes or (None, None))[:2]
        arrays |= dict(zip(PARTS, parts, strict=True))
        if self._held_out:
            arrays |= {f"held out.{name}": x for name, x in self._held_out._asdict().items()}
        if with_solves and self._solves:
            arrays |= {f"solves.{name}": x for name, x in self._solves._asdict().items()}
        weights = plain({name: x for name, x in arrays.items() if x is not None})
        return {
            "weights": weights,
            "report": asdict(self.report),
            "levels": dict(self._level_moves),
        }

    def forward(self, position: Tensor) -> Tensor:
        potential = self._attached()
        return potential(position.to(torch.float64), potential.split.values).gradient

    @torch.no_grad()
    def predict(self, *inputs: Any) -> Prediction:
        """Return the outputs that the surrogate expects of the black box, with their uncertainty.

        The uncertainty is a rough guide. Within the posterior it is the error on held-out points,
        and it grows with the distance from those. It is NaN for a file of an earlier release.

        Args:
            *inputs: The arguments of the black box, each with a first axis for the cases. Or one
                dict with the values of the latent sites, as `MCMC.get_samples` returns them. A
                network that [reads the position](surrogates.md#what-the-network-reads) takes only
                the dict.

        Returns:
            A named tuple of the `mean` and the `sd`, each with a first axis for the cases. The
                other axes are those of the box's output. For a dict and a model with several calls
                there is one other axis, which has the outputs of all of them. Where no black box is
                emulated, the output is the learned part of minus the log density.

        Examples:
            >>> simulate = pi.black_box(lambda rate: np.exp(-rate * np.arange(1.0, 4.0)))
            >>> def model(y):
            ...     rate = pyro.sample("rate", dist.LogNormal(-1.0, 0.5))
            ...     pyro.sample("y", dist.Normal(simulate(rate), 0.05).to_event(1), obs=y)
            >>> surrogate = pi.train_surrogate(model, torch.tensor([0.72, 0.47, 0.35]))
            >>> mean, sd = surrogate.predict([0.35, 3.0])
            >>> mean.shape, bool((sd[0] < sd[1]).all())
            (torch.Size([2, 3]), True)
        """
        shapes = self._problem["black box outputs"] or [[]]
        if len(inputs) == 1 and isinstance(inputs[0], Mapping):
            split = self._attached().split
            positions = positions_of(split.exact, inputs[0], "inputs")
            rows = torch.cat([self._read(split, x, split.values) for x in positions])
            shape = (len(positions), *(shapes[0] if len(shapes) == 1 else [-1]))
        else:
            rows = self._rows_of_arguments(inputs)
            shape = (len(rows), *shapes[0])
        found = predicted(self.regression, self._held_out, rows)
        return Prediction(*(x.reshape(shape) for x in found))

    def plot(self) -> Any:
        """Plot the errors at the held-out points, and the progress of the training.

        In the first panel, a point far below zero is one at which a chain would stick. The other
        two show whether more solves would still have helped. It needs matplotlib.

        Returns:
            The matplotlib `Figure`.

        Examples:
            >>> def model():
            ...     pyro.factor("quartic", -pyro.sample("x", dist.Normal(0.0, 1.0)) ** 4)
            >>> pi.train_surrogate(model, max_points=256).plot().savefig("training.png")
        """
        if self._held_out is None or self._history is None:
            raise ValueError(
                "This surrogate has no record of its training, as it is from an earlier release. "
                "Train it further with train_surrogate(model, ..., surrogate=)."
            )
        return figure_of(self._held_out, self._history)

    def _rows_of_arguments(self, arguments: Sequence[Any]) -> Tensor:
        """Join the arguments of a black box into a row for each case."""
        if not self.regression.reads_calls:
            raise TypeError(
                "This surrogate's network reads the position, and not the inputs of a black box. "
                "Pass predict a dict with the values of the latent sites."
            )
        centre = self.regression.centre
        columns = [torch.atleast_1d(torch.tensor(np.asarray(x, dtype=float))) for x in arguments]
        size = sum(math.prod(x.shape[1:]) for x in columns)
        if size != len(centre) or len({len(x) for x in columns}) > 1:
            raise ValueError(
                f"The black box takes {len(centre)} numbers in all, and each argument of predict "
                f"needs a first axis for the cases, but their shapes are "
                f"{[tuple(x.shape) for x in columns]}."
            )
        return torch.cat([x.reshape(len(x), -1) for x in columns], 1).to(centre)

    def _attached(self) -> SurrogatePotential:
        if self._potential is None:
            raise RuntimeError("This surrogate has not met its model yet. Pass it to a kernel.")
        return self._potential

    def _read(self, split: ModelSplit, position: Tensor, values: Tensor) -> Tensor:
        """Return the rows that the network reads at a position."""
        return (
            split.call_inputs(position, values) if self.regression.reads_calls else position[None]
        )

    def _attach(self, split: ModelSplit) -> SurrogatePotential:
        """Ũ for this model. Compiled code reads the weights anew at each call."""
        self._require_fit(split)
        for tensor in (*self.parameters(), *self.buffers()):
            if tensor.is_floating_point():
                tensor.data = live(tensor.to(split.position.device))
        regression = self.regression.eval()
        self._potential = SurrogatePotential(split, lambda *x: regression(self._read(split, *x)))
        return self._potential

    def _require_fit(self, split: ModelSplit) -> None:
        for aspect, found in describe(split).items():
            if found != (known := self._problem.get(aspect, 0)):
                raise ValueError(
                    f"The surrogate does not fit this model and kernel. It was trained with "
                    f"{aspect} {known}, but here it is {found}."
                )
        if self.regression.reads_calls:
            size = sum(x.numel() for x in split.calls[0].inputs)
            reason = f"its black box takes {size} numbers" * (size != len(self.regression.centre))
            if reason := reason or split.why_not_one_function():
                raise ValueError(
                    f"The surrogate emulates one function of {len(self.regression.centre)} "
                    f"numbers, and does not fit this model, since {reason}."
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
