"""`check_kernel`."""

import copy
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from ..kernels.base import Kernel
from ..kernels.involutive import InvolutiveMH
from ..moves.involution_checks import CHECKS, faults
from ..native import Abort
from ..target.auxiliary import Scored
from ..target.binding import bind
from ..target.density import Density
from ..target.layout import Values
from ..target.program import Program, Supplier, log_prob, scored_sites
from ..target.structures import dtype_of, visit_at
from .invariance import compare, features
from .report import CheckReport, Finding
from .simulation import Joint, Observations, simulate

POINTWISE_TRIALS = 40
STEPS = 3
WARMUP = 200


def check_kernel(
    kernel: MCMCKernel,
    *args: Any,
    num_draws: int = 1000,
    false_alarm_rate: float = 1e-3,
    **kwargs: Any,
) -> CheckReport:
    """Test a kernel on `kernel.model(*args, **kwargs)`.

    Each involution in it is tested at single points: its dimensions, its round trip and its
    Jacobian. Then the whole kernel must leave draws from the model, with simulated data, in their
    distribution.

    Args:
        num_draws: The number of those draws. More of them find smaller errors.
        false_alarm_rate: About the chance that a correct kernel fails.
    """
    if getattr(kernel, "model", None) is None:
        raise ValueError(
            "check_kernel simulates from kernel.model, so it cannot test a potential_fn."
        )
    if num_draws < 100 or not 0 < false_alarm_rate < 1:
        raise ValueError("num_draws must be at least 100, and false_alarm_rate must lie in (0, 1).")
    program = Program(kernel.model, args, kwargs)
    findings = [
        finding for part in _involutive_parts(kernel) for finding in _pointwise(part, program)
    ]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(runs eagerly|does not depend on site)")
            findings.append(_invariance(kernel, program, num_draws, false_alarm_rate))
    except ValueError as error:
        findings.append(Finding("running", False, str(error)))
    return CheckReport(tuple(findings))


def _involutive_parts(kernel: MCMCKernel) -> Iterator[InvolutiveMH]:
    if isinstance(kernel, InvolutiveMH):
        yield kernel
    for part in getattr(kernel, "kernels", ()):
        yield from _involutive_parts(part)


def _pointwise(kernel: InvolutiveMH, program: Program) -> list[Finding]:
    found: dict[str, str] = {}
    for _ in range(POINTWISE_TRIALS):
        density, start = bind(program, kernel._request())
        if density.whitened:
            return [Finding("involution", None, "the model has a prior without a density")]
        here = _score(density, start)
        found = faults(kernel._green, here, partial(_score, density), kernel._may_change) | found
    return [
        Finding(
            check, check not in found, found.get(check, f"no fault in {POINTWISE_TRIALS} trials")
        )
        for check in CHECKS
    ]


def _score(density: Density, values: Values) -> Scored:
    return visit_at(density, values).scored


def _invariance(
    kernel: MCMCKernel, program: Program, num_draws: int, false_alarm_rate: float
) -> Finding:
    try:
        first = simulate(program)
    except NotImplementedError as error:
        return Finding("invariance", None, f"the model cannot be simulated: {error}")
    observations = Observations(first.data)
    before, after, log_weights = [], [], []
    with observations.in_place():
        stepper = _Stepper(kernel, program)
    try:
        for _ in range(num_draws):
            try:
                joint = simulate(program)
            except (Abort, torch.linalg.LinAlgError):
                continue
            observations.set(joint.data)
            with observations.in_place():
                if math.isfinite(joint.log_weight) and (moved := stepper.advance(joint)):
                    before.append(stepper.features(joint.latents))
                    after.append(stepper.features(moved))
                    log_weights.append(joint.log_weight)
    finally:
        stepper.kernel.cleanup()
    if len(before) < num_draws / 20:
        return Finding(
            "invariance", None, "the model's density is zero at nearly all draws from its priors"
        )
    return compare(before, after, log_weights, false_alarm_rate)


class _Stepper:
    """A warmed-up kernel that can be started from any values. Other packages' kernels work too."""

    def __init__(self, kernel: MCMCKernel, program: Program) -> None:
        self.kernel: Any
        self.kernel, self._program = (
            copy.copy(kernel) if isinstance(kernel, Kernel) else kernel,
            program,
        )
        with poutine.block(), Supplier(lambda site: None):
            self.kernel.setup(WARMUP, *program.args, **program.kwargs)
            params = self.kernel.initial_params
            for _ in range(WARMUP):
                params = self.kernel.sample(params)
        self._names = set(params)

    def advance(self, joint: Joint) -> Values | None:
        """The values after a few steps, or None if the density cannot be evaluated at the start."""
        if isinstance(self.kernel, Kernel):
            return self.kernel._advance_unpadded(joint.latents, STEPS)
        transforms = getattr(self.kernel, "transforms", None) or {}
        params = {
            n: transforms[n](x) if n in transforms else x
            for n, x in joint.latents.items()
            if n in self._names
        }
        getattr(self.kernel, "clear_cache", lambda: None)()
        with poutine.block(), Supplier(lambda site: None):
            for _ in range(STEPS):
                params = self.kernel.sample(params)
        return {n: transforms[n].inv(x) if n in transforms else x for n, x in params.items()}

    def features(self, values: Values) -> dict[str, float]:
        is_open = isinstance(self.kernel, Kernel) and self.kernel._is_open
        kept = {name: value for name, value in values.items() if is_open or name in self._names}
        return features(kept, self._log_likelihood(kept))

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
