"""`check_kernel`, which tests involutions at single points and whole kernels for invariance."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from ..kernels.involutive import InvolutiveMH
from ..kernels.tempering import Tempering
from ..moves.involution_checks import CHECKS, faults
from ..native import Abort
from ..posterior.auxiliary import Scored
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.pyro_program import PyroProgram
from ..posterior.structures import scored_trace_at
from .invariance import compare
from .report import CheckReport, Finding
from .simulation import Observations, simulate
from .stepper import Stepper

POINTWISE_TRIALS = 40


@torch.inference_mode(False)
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
        raise ValueError("check_kernel simulates from a model, so it cannot test a potential_fn.")
    if isinstance(kernel, Tempering):
        raise TypeError("The state of Tempering is more than one draw. Check the kernel inside it.")
    if num_draws < 100 or not 0 < false_alarm_rate < 1:
        raise ValueError("num_draws must be at least 100, and false_alarm_rate must lie in (0, 1).")
    program = PyroProgram(kernel.model, args, kwargs)
    findings = [found for part in _involutive_parts(kernel) for found in _pointwise(part, program)]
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


def _pointwise(kernel: InvolutiveMH, program: PyroProgram) -> list[Finding]:
    found: dict[str, str] = {}
    for _ in range(POINTWISE_TRIALS):
        density, start = kernel._specification().bind(program)
        if density.whitened:
            return [Finding("involution", None, "the model has a prior without a density")]
        here = _score(density, start)
        may_change = kernel._blocks()[0].updates
        found = faults(kernel._user, here, partial(_score, density), may_change) | found
    passed = f"no fault in {POINTWISE_TRIALS} trials"
    return [Finding(check, check not in found, found.get(check, passed)) for check in CHECKS]


def _score(density: Density, values: Values) -> Scored:
    return scored_trace_at(density, values).scored


def _invariance(
    kernel: MCMCKernel, program: PyroProgram, num_draws: int, false_alarm_rate: float
) -> Finding:
    try:
        first = simulate(program)
    except NotImplementedError as error:
        return Finding("invariance", None, f"the model cannot be simulated: {error}")
    observations = Observations(first.data)
    before, after, log_weights = [], [], []
    with observations.in_place():
        stepper = Stepper(kernel, program)
    try:
        for _ in range(num_draws):
            try:
                joint = simulate(program)
            except (Abort, torch.linalg.LinAlgError):
                continue
            observations.set(joint.data)
            with observations.in_place():
                if math.isfinite(joint.log_weight) and (moved := stepper.advance(joint.latents)):
                    before.append(stepper.features(joint.latents))
                    after.append(stepper.features(moved))
                    log_weights.append(joint.log_weight)
    finally:
        stepper.cleanup()
    if len(before) < num_draws / 20:
        return Finding("invariance", None, "the density is zero at nearly all draws of the prior")
    return compare(before, after, log_weights, false_alarm_rate)
