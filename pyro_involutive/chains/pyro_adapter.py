"""The protocol that Pyro's `MCMC` driver expects of a kernel."""

import warnings
from abc import abstractmethod
from collections.abc import Collection
from typing import Any

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch.distributions.transforms import identity_transform

from ..posterior.layout import Values
from .counts import stuck_warning
from .draw_buffer import DrawBuffer
from .specification import Specification, require_sites


class PyroAdapter(MCMCKernel):
    """Starts a run in `setup`, and hands out its draws one at a time."""

    transforms: Any

    def __init__(self) -> None:
        self._given_params: Values | None = None
        self._save_params: list[str] | None = None
        self._names: list[str] = []
        self._diagnostics: dict[str, Any] = {}
        self._buffer: DrawBuffer | None = None

    @abstractmethod
    def _specification(self) -> Specification: ...

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._buffer, specification = None, self._specification()
        run = specification.start(warmup_steps, args, kwargs, self._given_params)
        require_sites("save_params", self._save_params, run.names)
        self._names, self._buffer = run.names, DrawBuffer(run)
        if specification.model is not None:
            # The draws of a model reach the driver already constrained, so it has nothing to undo.
            self.transforms = dict.fromkeys(self._buffer.initial, identity_transform)

    def sample(self, params: Values) -> Values:
        return self._running().after(params)

    def logging(self) -> dict[str, str]:
        return self._running().logging()

    def diagnostics(self) -> dict[str, Any]:
        """Counts since warm-up ended, the tuned values, and which path ran."""
        if self._buffer is not None:
            self._diagnostics = self._buffer.diagnostics()
            if message := stuck_warning(self._diagnostics):
                warnings.warn(message, stacklevel=2)
        return self._diagnostics

    def cleanup(self) -> None:
        self._given_params = self._buffer = None

    @property
    def initial_params(self) -> Values | None:
        """Where the chain starts. Like Pyro's kernels, it takes unconstrained values."""
        return self._given_params if self._buffer is None else self._buffer.initial

    @initial_params.setter
    def initial_params(self, params: Values) -> None:
        self._given_params = params

    @property
    def save_params(self) -> list[str]:
        """They are sorted, since the driver flattens in this order and unflattens in sorted one."""
        return self._names if self._save_params is None else self._save_params

    @save_params.setter
    def save_params(self, names: Collection[str]) -> None:
        self._save_params = sorted(set(names))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_buffer": None}

    def _running(self) -> DrawBuffer:
        if self._buffer is None:
            raise RuntimeError("Call setup first, or pass the kernel to pyro.infer.MCMC.")
        return self._buffer
