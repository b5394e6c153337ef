"""What tells one run from another, so that a checkpoint is never continued by the wrong one."""

import hashlib
from dataclasses import astuple
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.arguments import SteeredKernel, TunedKernel
from ..kernels.function_space import FunctionSpaceKernel
from ..kernels.hamiltonian import HMC
from ..kernels.kernel import Kernel
from ..kernels.tempering import Tempering
from ..posterior.density import Density
from ..posterior.layout import Values, quoted
from ..posterior.pyro_program import UNUSED, log_prob, scored_sites
from ..posterior.structures import trace_at
from ..snapshots import VERSION, Snapshot, plain, tensors

TOLERANCE = 1e-9  # another processor rounds differently
# The keys under which a checkpoint holds the fields of `TuningSettings`.
TUNING_KEYS = (
    *("target_accept_prob", "step_size", "trajectory_length", "adapt_step_size"),
    *("adapt_mass_matrix", "full_mass", "min_stepsize", "max_stepsize"),
    *("single_step", "finds_own_length"),
)


class CheckpointError(ValueError):
    """The error that `sample` raises if it cannot continue the checkpoint that it was given.

    The checkpoint may belong to another model, kernel, seed or set of data. It may also be damaged,
    have a newer format, or be in use by another run. The message says which, and the checkpoint is
    left as it was. Repeat the original call to continue it, or name another folder to start afresh.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.Normal(0.0, 1.0))
        >>> data = pi.sample(pi.NUTS(model), seed=1, checkpoint="run")
        >>> try:
        ...     data = pi.sample(pi.NUTS(model), seed=2, checkpoint="run")
        ... except pi.CheckpointError as error:
        ...     print("seed" in str(error))
        True
    """


def describe(kernel: Kernel) -> dict[str, Any]:
    description: dict[str, Any] = {"class": type(kernel).__name__, "sites": kernel.sites}
    if isinstance(kernel, Tempering):
        description |= {"num_rungs": kernel.num_rungs}
    if parts := getattr(kernel, "kernels", None):
        return description | {"kernels": [describe(part) for part in parts]}
    if isinstance(kernel, TunedKernel):
        description |= dict(zip(TUNING_KEYS, astuple(kernel._tuning), strict=True))
    if isinstance(kernel, SteeredKernel) and kernel.max_solves:
        description |= {"max_solves": kernel.max_solves}
    if isinstance(kernel, HMC | FunctionSpaceKernel):
        description |= {"reparam": kernel.reparam}
    return description | {"acceptance": kernel.acceptance}


def digest(data: Any) -> str:
    """A hash of the numbers, strings and arrays in a tree. It ignores anything else."""
    if isinstance(data, dict):
        data = sorted(data.items(), key=lambda item: str(item[0]))
    if isinstance(data, Tensor):
        data = data.detach().cpu().to_dense().resolve_conj()
        data = (data.double() if data.is_floating_point() else data).numpy()
    if isinstance(data, tuple | list):
        content = " ".join(map(digest, data)).encode()
    elif isinstance(data, str | Number | None):
        content = str(data).encode()
    elif hasattr(data, "__array__"):
        array = np.asarray(data)
        content = digest(array.tolist()).encode() if array.dtype == object else array.tobytes()
        content += str(array.shape).encode()
    else:
        content = b""
    return hashlib.sha256(content).hexdigest()


def fingerprint(density: Density, values: Values) -> Snapshot:
    """Each site's term of the density at one point, and a sum over its value. That sees the
    model's code and the data that it closes over, but not its comments or its file."""
    trace, terms = trace_at(density, values), {}
    with torch.no_grad(), density.program.numerics():
        for site in (x for x in scored_sites(trace) if not x["name"].endswith(UNUSED)):
            value, term = torch.as_tensor(site["value"]).double().flatten(), float(log_prob(site))
            weights = torch.linspace(1, 2, len(value), dtype=value.dtype, device=value.device)
            terms[site["name"]] = [term, float(weights @ value.nan_to_num(0, 0, 0).abs())]
    return {"values": plain(values), "terms": terms, "version": VERSION}


def require_same_model(saved: Snapshot, density: Density, start: Values) -> None:
    values = tensors(saved["values"], next(iter(start.values()), torch.zeros(())))
    names = values.keys() | start.keys()
    shared = values.keys() & start.keys()
    changed = [n for n in names if n not in shared or values[n].shape != start[n].shape]
    if density.has_jumps or not changed:
        # Version 1 gave discrete values to a float32 model as float64, which rounds differently.
        tolerance = 1e-5 if density.program.widens and saved["version"] == 1 else TOLERANCE
        before, now = saved["terms"], fingerprint(density, values)["terms"]
        changed = [
            name
            for name in before.keys() | now.keys()
            if name not in before.keys() & now.keys()
            or not np.allclose(before[name], now[name], tolerance, tolerance, equal_nan=True)
        ]
    if changed:
        raise CheckpointError(
            f"The checkpoint is of another model or other data: site {quoted(sorted(changed))} "
            "differs. Pass a new checkpoint= to start again."
        )
