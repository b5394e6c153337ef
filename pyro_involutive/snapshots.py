"""The state of a running object as plain data, from which an object built alike carries on."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

VERSION = 6  # of the checkpoint format

Snapshot = dict[str, Any]  # nested dicts and lists of arrays, numbers, strings and None


def saved_as(**keys: str) -> dict[str, str]:
    """For each attribute that changes in a run, the key under which checkpoints hold it."""
    return keys


class Stateful:
    """The keys in `_saved` belong to the checkpoint format, and the attribute names do not.

    Named tuples are saved by position, so their fields too may be renamed, but not reordered.
    """

    _saved: ClassVar[dict[str, str]] = {}

    def snapshot(self) -> Snapshot:
        return {key: plain(getattr(self, name)) for name, key in self._saved.items()}

    def restore(self, saved: Snapshot) -> None:
        """Catch up with a later state of the same run."""
        for name, key in self._saved.items():
            setattr(self, name, refilled(getattr(self, name), saved[key]))


def plain(value: Any) -> Any:
    """A copy as plain data."""
    if isinstance(value, Stateful):
        return value.snapshot()
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy().copy()
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    return [plain(part) for part in value] if isinstance(value, tuple | list) else value


def tensors(saved: Any, like: Tensor) -> Any:
    """The inverse of `plain` for tensors, which go to the device of `like`."""
    if isinstance(saved, np.ndarray):
        return torch.tensor(saved, device=like.device)
    if isinstance(saved, dict):
        return {key: tensors(part, like) for key, part in saved.items()}
    return [tensors(part, like) for part in saved] if isinstance(saved, list) else saved


def refilled(current: Any, saved: Any) -> Any:
    """Return `current` with the contents of `saved`. Tensors are overwritten in place, because
    compiled code holds their addresses."""
    if isinstance(current, Stateful):
        current.restore(saved)
    elif isinstance(current, Tensor):
        if current.shape != saved.shape:
            raise ValueError(f"a saved shape is {saved.shape} and not {tuple(current.shape)}")
        current.copy_(torch.tensor(saved))
    elif isinstance(current, tuple) or (
        isinstance(current, list) and any(isinstance(part, Stateful) for part in current)
    ):
        for part, saved_part in zip(current, saved, strict=True):
            refilled(part, saved_part)
    else:
        return plain(saved)
    return current
