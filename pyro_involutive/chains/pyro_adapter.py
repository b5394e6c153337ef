"""The protocol that Pyro's `MCMC` driver expects of a kernel."""

import warnings
from abc import abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer.mcmc.adaptation import ArrowheadMassMatrix
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..orphans import end_with_pyros_driver
from ..posterior.initialization import as_params
from ..posterior.layout import Values
from .convergence import Record, findings
from .draw_buffer import DrawBuffer
from .pyro_driver import (
    Driver,
    Identities,
    driver_of,
    potential_fn_of,
    require_identities,
)
from .pyro_mass import MassMatrix
from .specification import Specification, require_sites
from .tails import Tails


class EndedChain(NamedTuple):
    """What is kept of a chain until the driver's other chains have ended too."""

    draws: dict[str, np.ndarray]
    lp: np.ndarray
    tails: Tails  # shared by all of them
    diagnostics: dict[str, Any]


class PyroAdapter(MCMCKernel):
    """Starts a run in `setup`, and hands out its draws one at a time.

    Like Pyro's kernels, it updates `step_size`, `transforms` and `potential_fn` as it runs.
    """

    transforms: Any
    potential_fn: Any
    step_size: Any

    def __init__(self) -> None:
        self._given_params: Values | None = None
        self._save_params: list[str] | None = None
        self._names: list[str] = []
        self._diagnostics: dict[str, Any] = {}
        self._buffer: DrawBuffer | None = None
        self._mass: MassMatrix | None = None
        self._driver = Driver()
        self._ended: list[EndedChain] = []  # of the driver's current call

    @abstractmethod
    def _specification(self) -> Specification: ...

    @torch.inference_mode(False)
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        end_with_pyros_driver()
        self._buffer, specification = None, self._specification()
        run = specification.start(warmup_steps, args, kwargs, self._given_params)
        require_sites("save_params", self._save_params, run.names)
        run.find_start()
        driver = driver_of(self) or self._driver._replace(call=None, chains=1)
        if driver.call is None or driver.call is not self._driver.call:
            self._ended = []
        tails = self._ended[0].tails if self._ended else Tails()
        self._names, self._buffer = run.names, DrawBuffer(run, tails)
        self._driver, self._mass = driver, MassMatrix(run.chain.step)
        self.step_size = run.step_size()
        if specification.model is not None:
            require_identities(driver.transforms, self._buffer.initial)
            self._driver = driver._replace(transforms=None)
            self.transforms = Identities(self._buffer.initial)
            self.potential_fn = potential_fn_of(run.density, run.start)

    def sample(self, params: Values) -> Values:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return PyroAdapter.sample(self, params)
        buffer = self._running()
        if not buffer.run.warmup_left:
            return buffer.after(params)
        left, params = buffer.run.warmup_left, buffer.after(params)
        if buffer.run.warmup_left != left:
            self.step_size = buffer.run.step_size()
        return params

    def clear_cache(self) -> None:
        """Make the next draw start afresh from the values that it gets, and the model's data."""
        if self._buffer is not None:
            self._buffer.forget()

    @property
    def inverse_mass_matrix(self) -> dict[tuple[str, ...], Tensor]:
        """As in Pyro, a matrix or its diagonal for each block of sites, in their coordinates."""
        if self._mass is None:
            raise AttributeError("There is no mass matrix before the kernel has been set up.")
        if (adapter := self._arrowhead()) and adapter.mass_matrix:
            return adapter.inverse_mass_matrix
        return self._mass.inverse(getattr(self, "full_mass", None))

    def logging(self) -> dict[str, str]:
        return self._running().logging()

    def diagnostics(self) -> dict[str, Any]:
        """Counts since warm-up ended, the tuned values, and which path ran."""
        if self._buffer is not None:
            with torch.inference_mode(False):
                found = self._buffer.finish()
                self._diagnostics = self._buffer.diagnostics()
                found += self._findings(self._buffer)
            for warning in found:
                warnings.warn(warning, stacklevel=2)
        return self._diagnostics

    def cleanup(self) -> None:
        if self._mass is not None:
            self._mass.freeze()
            if adapter := self._arrowhead():
                self._mass.show_in(adapter, getattr(self, "full_mass", None))
        self._given_params = self._buffer = None

    @property
    def initial_params(self) -> Values | None:
        """Where the chain starts. Like Pyro's kernels, it takes unconstrained values."""
        return self._given_params if self._buffer is None else self._buffer.initial

    @initial_params.setter
    def initial_params(self, params: Values) -> None:
        self._given_params = as_params(params)

    @property
    def save_params(self) -> list[str]:
        """They are sorted, since the driver flattens in this order and unflattens in sorted one."""
        return self._names if self._save_params is None else self._save_params

    @save_params.setter
    def save_params(self, names: Collection[str]) -> None:
        self._save_params = sorted(set(names))

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker cannot see the driver, so what it must know of that travels along."""
        driver = Driver(transforms=(driver_of(self) or Driver()).transforms)
        state: dict[str, Any] = {"_buffer": None, "_mass": None, "_ended": [], "_driver": driver}
        return vars(self) | state | {"potential_fn": self._specification().potential_fn}

    def _findings(self, buffer: DrawBuffer) -> list[Warning]:
        """Chains that run in turn are judged together after the last, and others each alone."""
        lp = np.array(buffer.recent_lp)
        self._ended.append(EndedChain(buffer.kept.columns(), lp, buffer.tails, self._diagnostics))
        if len(self._ended) < self._driver.chains:
            return []
        chains, self._ended = dict(enumerate(self._ended)), []
        names = (name for name in chains[0].draws if name in self._names)
        diagnostics = {index: chain.diagnostics for index, chain in chains.items()}
        record = Record(
            {name: np.stack([chain.draws[name] for chain in chains.values()]) for name in names},
            {index: chain.lp for index, chain in chains.items()},
            {index: own["energy"] for index, own in diagnostics.items() if "energy" in own},
            buffer.tails,
        )
        return list(findings(record, diagnostics, is_lenient=True))

    def _arrowhead(self) -> ArrowheadMassMatrix | None:
        adapter = getattr(self, "mass_matrix_adapter", None)
        return adapter if isinstance(adapter, ArrowheadMassMatrix) else None

    def _running(self) -> DrawBuffer:
        if self._buffer is None:
            raise RuntimeError("Call setup first, or pass the kernel to pyro.infer.MCMC.")
        return self._buffer
