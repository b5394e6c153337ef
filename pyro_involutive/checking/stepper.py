"""A warmed-up kernel, ours or another package's, that can take a few steps from any values."""

from typing import Any

import torch
from pyro import poutine

from ..kernels.kernel import Kernel
from ..native import Abort
from ..posterior.layout import Values
from ..posterior.pyro_program import PyroProgram, Supplier, log_prob, scored_sites
from ..posterior.structures import dtype_of
from ..steps.step import InvalidStart
from .invariance import features

STEPS = 3
WARMUP = 200


class Stepper:
    def __init__(self, kernel: Any, program: PyroProgram) -> None:
        self._kernel, self._program, self._run = kernel, program, None
        self._names: set[str] | None  # the sites that the kernel's state holds, or None for any
        with poutine.block(), Supplier(lambda site: None):
            if isinstance(kernel, Kernel):
                self._run = kernel._specification().start(WARMUP, program.args, program.kwargs)
                while left := self._run.warmup_left:
                    self._run.count(self._run.advance(left).batch)
                self._names = None if self._run.density.has_jumps else set(self._run.chain.values())
            else:
                kernel.setup(WARMUP, *program.args, **program.kwargs)
                self._names = set(self._sample(kernel.initial_params, WARMUP))

    def advance(self, values: Values) -> Values | None:
        """The values after a few steps, or None if the density cannot be evaluated at the start."""
        if self._run is None:
            return self._advance_foreign(self._known(values))
        chain = self._run.chain
        with self._run.solver_log:
            try:
                chain.move_to(self._known(values))
                for _ in range(STEPS):
                    chain.count(chain.run(1))
            except (Abort, InvalidStart):
                return None
        return chain.values()

    def features(self, values: Values) -> dict[str, float]:
        return features(self._known(values), self._log_likelihood(self._known(values)))

    def cleanup(self) -> None:
        if self._run is None:
            self._kernel.cleanup()

    def _known(self, values: Values) -> Values:
        return {name: x for name, x in values.items() if self._names is None or name in self._names}

    def _advance_foreign(self, values: Values) -> Values:
        transforms = getattr(self._kernel, "transforms", None) or {}
        params = {n: transforms[n](x) if n in transforms else x for n, x in values.items()}
        getattr(self._kernel, "clear_cache", lambda: None)()
        with poutine.block(), Supplier(lambda site: None):
            params = self._sample(params, STEPS)
        return {n: transforms[n].inv(x) if n in transforms else x for n, x in params.items()}

    def _sample(self, params: Values, steps: int) -> Values:
        for _ in range(steps):
            params = self._kernel.sample(params)
        return params

    def _log_likelihood(self, values: Values) -> float:
        """The observations' terms, which tie the latents to the data. Zero if sites are missing."""

        def supply(site: Any) -> None:
            site["value"] = values[site["name"]].to(dtype_of(site["fn"], torch.float64))

        try:
            with torch.no_grad(), self._program.numerics():
                sites = scored_sites(self._program.run(supply))
                return sum(float(log_prob(site)) for site in sites if site["is_observed"])
        except KeyError:
            return 0.0
