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
    """Test whether a kernel leaves the posterior of `kernel.model(*args, **kwargs)` invariant.

    Each involution in the kernel is first tested at single points, for its dimensions, its round
    trip and its Jacobian. Then latents and data are simulated from the model, and the kernel takes
    a few steps from each such draw. Those are exact draws of a posterior, so a correct kernel must
    leave their distribution as it is.

    Use it on any move that you have written yourself. It says nothing of how fast a kernel mixes,
    which R-hat and the effective sample size of a real run show.

    Args:
        kernel: Any kernel that has a `model`, including Pyro's own. For `Tempering`, pass the
            kernel inside it.
        *args: The model's positional arguments.
        num_draws: The number of simulated draws, at least 100. More of them find smaller errors.
        false_alarm_rate: The approximate probability that a correct kernel fails the test.
        **kwargs: The model's keyword arguments.

    Returns:
        A `CheckReport`, which is true if no check failed and prints what each one found.

    Examples:
        >>> def model():
        ...     pyro.sample("rate", dist.Gamma(3.0, 1.0))
        >>> def proposal(q):
        ...     pyro.sample("rate", dist.LogNormal(q["rate"].log(), 1.0))
        >>> kernel = pi.MetropolisHastings(model, proposal)
        >>> report = pi.check_kernel(kernel, num_draws=200, false_alarm_rate=1e-9)
        >>> bool(report)
        True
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
