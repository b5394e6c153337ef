"""Models of answers to the items of a test."""

import pyro
import pyro.distributions as dist
import torch

from ...data import dataset
from ..problem import Data, indexed, sizes
from ..sites import observe, summing_to_zero, vector


def sat(data: Data) -> None:
    """Each item's log discrimination and difficulty are a centred, correlated pair.

    It is posteriordb's sat-hier_2pl, whose two vectors of item parameters are the columns of `xi`.
    """
    mu = vector("mu", dist.Normal(0.0, torch.tensor([1.0, 5.0])), 2)
    tau = vector("tau", dist.Exponential(0.1), 2)
    factor = tau[:, None] * pyro.sample("L_Omega", dist.LKJCholesky(2, 4.0))
    xi = vector("xi", dist.MultivariateNormal(mu, scale_tril=factor), data["I"])
    theta = vector("theta", dist.Normal(0.0, 1.0), data["J"])
    discrimination, difficulty = xi[:, 0].exp(), xi[:, 1]
    logits = discrimination[data["ii"]] * (theta[data["jj"]] - difficulty[data["ii"]])
    observe("y", dist.Bernoulli(logits=logits), data["y"])


def science_data() -> Data:
    """The one covariate is a constant, so it needs no scaling. The ratings run from 0 to `m`."""
    data = indexed("science_irt", "ii", "jj")
    return data | {"y": data["y"].long(), "m": data["y"].max()}


def science(data: Data) -> None:
    """People rate statements on science, on a scale whose steps all statements share.

    It is posteriordb's science_irt-grsm_latent_reg_irt, a generalised rating scale model.
    """
    alpha = vector("alpha", dist.LogNormal(1.0, 1.0), data["I"])
    beta = summing_to_zero("beta_free", dist.Normal(0.0, 3.0), data["I"])
    kappa = summing_to_zero("kappa_free", dist.Normal(0.0, 3.0), data["m"])
    weights = vector("lambda_adj", dist.StudentT(3.0), data["K"])
    theta = vector("theta", dist.Normal(data["W"] @ weights, 1.0), data["J"])
    leaning = alpha[data["ii"]] * theta[data["jj"]] - beta[data["ii"]]
    logits = torch.nn.functional.pad((leaning[:, None] - kappa).cumsum(1), (1, 0))
    observe("y", dist.Categorical(logits=logits), data["y"])


def lsat_data() -> Data:
    """Expand the counted patterns of answers into a column for each student."""
    data = dataset("lsat_data")
    repeats = data["culm"].long().diff(prepend=torch.tensor([0]))
    y = data["response"].T.repeat_interleave(repeats, 1)
    return {"N": data["N"], "T": data["T"], "y": y}


def lsat(data: Data) -> None:
    """A thousand students answer five questions, in a Rasch model with non-centred abilities.

    It is posteriordb's lsat_data-lsat_model.
    """
    alpha = vector("alpha", dist.Normal(0.0, 100.0), data["T"])
    beta = pyro.sample("beta", dist.HalfNormal(100.0))
    theta = vector("theta", dist.Normal(0.0, 1.0), data["N"])
    logits = beta * theta - alpha[:, None]
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=data["y"])


def bones_data() -> Data:
    """List the thresholds that border each recorded grade, and the side that the grade is on."""
    data = dataset("bones_data")
    grade, ranks = data["grade"][:, :, None], torch.arange(1, data["gamma"].size(1) + 1)
    borders = ((ranks == grade - 1) | (ranks == grade)) & (ranks < data["ncat"][:, None])
    child, indicator, rank = borders.nonzero().T.contiguous()
    return {
        **sizes(N=len(child), J=len(grade)),
        "child": child,
        "slope": data["delta"][indicator],
        "threshold": data["gamma"][indicator, rank],
        "above": (data["grade"][child, indicator] > ranks[rank]).double(),
    }


def bones(data: Data) -> None:
    """The ages of 13 children are inferred from graded indicators of their skeletons' maturity.

    It is posteriordb's bones_data-bones_model. The slopes and thresholds are known, so the chance
    of a grade is a constant times the logistic chances of being above its lower threshold and
    below its upper one. That product keeps its precision where a difference of chances does not.
    """
    theta = vector("theta", dist.Normal(0.0, 36.0), data["J"])
    logits = data["slope"] * (theta[data["child"]] - data["threshold"])
    observe("above", dist.Bernoulli(logits=logits), data["above"])
