"""The evidence, from a run of `Tempering`."""

import json
import math
from typing import Any, NamedTuple

import numpy as np
from pyro.infer.mcmc.api import AbstractMCMC

from ..posterior.layout import quoted
from ..tempering.estimates import covering


class Evidence(NamedTuple):
    """The logarithm of the marginal likelihood, and its Monte Carlo standard error."""

    log_z: float
    error: float


def evidence(result: Any) -> Evidence:
    """The evidence of a model that has been sampled with `Tempering`.

    It is the integral of the prior times all observed sites and factors. Chains that contradict
    each other get an error that covers their difference.

    Args:
        result: What `sample` has returned, or a `pyro.infer.MCMC` that has run.
    """
    chains = [chain.get("tempering") for chain in _diagnostics(result)]
    if not all(chains):
        raise ValueError(
            "The evidence needs a run of Tempering(kernel), and this is of another kernel."
        )
    if improper := chains[0]["improper"]:
        raise ValueError(
            f"The evidence is undefined, since the prior of site {quoted(improper)} is improper, "
            "masked or scaled. Give it a proper distribution, and not a factor."
        )
    values, errors = (np.array([x[key] for x in chains]) for key in ("log z", "log z error"))
    if not np.isfinite(values).all():
        raise ValueError(
            "The run is too short for the evidence, or some neighbouring rungs never overlapped. "
            "Raise num_samples and warmup_steps."
        )
    weights = np.full(len(values), 1 / len(values))
    error = math.hypot(*errors) / len(values)
    return Evidence(float(values.mean()), covering(values, errors, weights, error))


def _diagnostics(result: Any) -> list[Any]:
    if isinstance(result, AbstractMCMC):
        if not all(chains := getattr(result, "_diagnostics", [None])):
            raise ValueError("This MCMC has not run yet.")
        return list(chains)
    try:
        return json.loads(result["sample_stats"].attrs["diagnostics"])
    except (KeyError, TypeError, AttributeError):
        raise TypeError(
            f"evidence needs the result of sample, or an MCMC, not a {type(result).__name__}."
        ) from None
