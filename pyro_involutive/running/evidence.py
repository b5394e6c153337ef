"""The evidence, from a run of `Tempering`."""

import json
import math
from typing import Any, NamedTuple

import numpy as np
from pyro.infer.mcmc.api import AbstractMCMC

from ..posterior.layout import quoted
from ..tempering.estimates import covering


class Evidence(NamedTuple):
    """An estimate of the marginal likelihood Z, as `evidence` returns it.

    It is a named tuple, so it unpacks into its two numbers. The difference between the `log_z` of
    two models for the same data is the logarithm of their Bayes factor.

    Attributes:
        log_z: The natural logarithm of the marginal likelihood.
        error: The Monte Carlo standard error of `log_z`.

    Examples:
        >>> def model():
        ...     x = pyro.sample("x", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(0.0))
        >>> mcmc = pyro.infer.MCMC(pi.Tempering(pi.HMC(model)), num_samples=500, warmup_steps=300)
        >>> mcmc.run()
        >>> found = pi.evidence(mcmc)
        >>> found.log_z < 0 < found.error
        True
    """

    log_z: float
    error: float


def evidence(result: Any) -> Evidence:
    """Estimate the marginal likelihood of a model that has been sampled with `Tempering`.

    The marginal likelihood, or evidence, is the integral of the prior times all observed sites and
    factors. A `pyro.factor` must therefore include its normalising constant. The estimate is a
    product of bridges between neighbouring rungs of the ladder, and takes no further sampling.
    Chains that contradict each other get an error that covers their difference.

    Use it to compare models by Bayes factors. It depends strongly on the priors, so to compare
    predictions instead, pass `log_likelihood=True` to `sample` and use ArviZ's `loo`.

    Args:
        result: What `sample` has returned, or a `pyro.infer.MCMC` that has run.

    Returns:
        An `Evidence`, which holds the logarithm of the marginal likelihood and its standard error.

    Raises:
        ValueError: If the kernel was not `Tempering`, if a prior is improper, masked or scaled, or
            if the run was too short for an estimate.

    Examples:
        In this model the marginal distribution of y is normal with a variance of two:

        >>> def model(y):
        ...     x = pyro.sample("x", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(x, 1.0), obs=y)
        >>> y = torch.tensor(1.0)
        >>> mcmc = pyro.infer.MCMC(pi.Tempering(pi.HMC(model)), num_samples=500, warmup_steps=300)
        >>> mcmc.run(y)
        >>> log_z, error = pi.evidence(mcmc)
        >>> abs(log_z - dist.Normal(0.0, 2**0.5).log_prob(y).item()) < 0.2
        True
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
