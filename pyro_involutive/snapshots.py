"""The state of a running object as plain data, from which an object built alike carries on."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

Snapshot = dict[str, Any]  # nested dicts and lists of arrays, numbers, strings and None


class Stateful:
    """`_saved` names the attributes that change as it runs.

    Checkpoints hold them under those names, so renaming one needs a migration there.
    """

    _saved: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> Snapshot:
        return {name.lstrip("_"): plain(getattr(self, name)) for name in self._saved}

    def restore(self, saved: Snapshot) -> None:
        """Catch up with a later state of the same run."""
        for name in self._saved:
            setattr(self, name, _refilled(getattr(self, name), saved[name.lstrip("_")]))


def plain(value: Any) -> Any:
    """A copy as plain data."""
    if isinstance(value, Stateful):
        return value.snapshot()
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy().copy()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return [plain(part) for part in value]
    return value


def tensors(saved: Any, like: Tensor) -> Any:
    """The inverse of `plain` for tensors, which go to the device of `like`."""
    if isinstance(saved, np.ndarray):
        return torch.tensor(saved, device=like.device)
    if isinstance(saved, dict):
        return {key: tensors(part, like) for key, part in saved.items()}
    return [tensors(part, like) for part in saved] if isinstance(saved, list) else saved


def _refilled(current: Any, saved: Any) -> Any:
    """Tensors are overwritten in place, where compiled code reads them."""
    if isinstance(current, Stateful):
        current.restore(saved)
    elif isinstance(current, Tensor):
        if current.shape != saved.shape:
            raise ValueError(f"a saved shape is {saved.shape} and not {tuple(current.shape)}")
        current.copy_(torch.tensor(saved))
    elif hasattr(current, "_asdict"):
        for name, part in current._asdict().items():
            _refilled(part, saved[name])
    elif isinstance(current, list) and any(isinstance(part, Stateful) for part in current):
        return [_refilled(*pair) for pair in zip(current, saved, strict=True)]
    else:
        return plain(saved)
    return current
