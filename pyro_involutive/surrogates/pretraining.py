"""Train a surrogate before any sampling."""

import math
from functools import partial
from typing import Any

import torch
from tqdm.auto import tqdm

from ..moves.leapfrog import Leapfrog
from ..native import Compiler
from ..posterior.binding import bind
from ..posterior.black_box import SolverLog
from ..posterior.initialization import InitStrategy, Requirements
from ..posterior.layout import Values
from ..posterior.pyro_program import Model, PyroProgram
from ..steps.block import Block
from ..steps.samplers import HMC_TUNING, hmc
from ..steps.settings import ChainSettings
from ..warning_classes import WarnOnce
from ..workers import Workers
from .approximation import Cheaper, ModelSplit
from .draws import positions_of
from .factory import euclidean_factory
from .learner import Learner
from .learning import SETUP
from .network import Architecture
from .settings import TrainingSettings
from .surrogate import Surrogate
from .table import CHECKS, Table


@torch.inference_mode(False)
def train_surrogate(
    model: Model,
    *args: Any,
    draws: Values | None = None,
    solves: tuple[Any, Any] | None = None,
    network: Architecture | None = None,
    surrogate: Surrogate | None = None,
    cheaper: Cheaper = None,
    max_points: int | None = None,
    max_solves: int | None = None,
    init_strategy: InitStrategy | None = None,
    progress: bool = True,
    n_jobs: int | None = None,
    **kwargs: Any,
) -> Surrogate:
    """Train a surrogate of `model(*args, **kwargs)` for `SurrogateHMC` or `NUTS`.

    A search first finds the posterior. Training then goes in rounds, each of which draws points
    from the surrogate's own posterior, evaluates the exact model there, and fits the network again.
    It ends when the surrogate is accurate or meets a limit. If the model has black boxes, the
    network emulates their outputs, and the priors and the likelihood stay exact. The network is
    fitted with the optimiser SOAP (arXiv:2409.11321).

    Call it if you want to inspect a surrogate, save it or use it in several runs. For a single run,
    `SurrogateHMC(model)` does the same training in its warm-up.

    Args:
        model: The Pyro model to approximate.
        *args: The model's positional arguments.
        draws: Values of the latent sites near the posterior, in the form that `MCMC.get_samples`
            returns. Training starts from them, in place of the search. If they turn out to be far
            broader than the posterior, the search is made after all.
        solves: A table of past runs of the model's black box, as a pair `(inputs, outputs)` of
            arrays with a row for each run. For a box with several arguments, `inputs` is a tuple of
            arrays. Rows with a NaN or an infinity count as failed. No run is repeated.
        network: A function `(inputs, outputs) -> nn.Module` that builds an architecture of your own
            from the two sizes. The module maps a batch of whitened positions to standardised
            outputs.
        surrogate: An earlier surrogate to train further, perhaps on new data. Its exact evaluations
            are used again, and the object itself is not changed.
        cheaper: A cheaper model for the network to correct, or a list of such models from the
            coarsest to the finest. Pass the same value to the kernel.
        max_points: The most exact evaluations to train on.
        max_solves: The most exact evaluations in all, adjoint ones included. With neither this
            limit nor `max_points`, training takes at most 24,500.
        init_strategy: One of Pyro's `init_to_*` functions, which says where the search starts. By
            default it starts from several draws of the prior.
        progress: Whether to show a progress bar.
        n_jobs: The number of worker processes that share slow evaluations, as in joblib. By default
            there are none, unless `joblib.parallel_config` names some.
        **kwargs: The model's keyword arguments.

    Returns:
        The trained `Surrogate`. Its `report` says how accurate it is and why training ended.

    Examples:
        >>> simulate = pi.black_box(lambda rate: np.exp(-rate * np.arange(1.0, 4.0)))
        >>> def model(y):
        ...     rate = pyro.sample("rate", dist.LogNormal(-1.0, 0.5))
        ...     pyro.sample("y", dist.Normal(simulate(rate), 0.05).to_event(1), obs=y)
        >>> y = torch.tensor([0.72, 0.47, 0.35])
        >>> surrogate = pi.train_surrogate(model, y, max_solves=1000)
        >>> kernel = pi.SurrogateHMC(model, surrogate)
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=300, warmup_steps=50)
        >>> mcmc.run(y)
        >>> mcmc.get_samples()["rate"].shape
        torch.Size([300])
    """
    training, workers = (
        TrainingSettings(network, cheaper, max_points, max_solves),
        Workers.of(n_jobs, 1),
    )
    if not isinstance(surrogate, Surrogate | None):
        raise TypeError("surrogate must come from train_surrogate or load_surrogate.")
    settings = ChainSettings(0, WarnOnce(), Compiler(), is_start_given=bool(init_strategy))
    settings = settings._replace(workers=workers if workers.jobs > 1 else None)
    with SolverLog():
        density, start = bind(PyroProgram(model, args, kwargs), Requirements(init_strategy))
        exact = Block(None).potential(density, start)
        factory = euclidean_factory(exact, partial(hmc, Leapfrog(), HMC_TUNING))
        positions = None if draws is None else positions_of(exact, draws)
        if positions is not None:
            start = density.layout.unpack(exact(positions[-1], density.layout.pack(start)).values)
        training = training.fitted_to(exact, start)
        split = ModelSplit(
            exact, start, training.cheaper, surrogate._outputs if surrogate else None
        )
        table = None if solves is None else Table.read(solves, split)
        budget = (max_solves or math.inf) - SETUP - (CHECKS if table else 0)
        if surrogate:
            surrogate._require_fit(split)
        learner = Learner(factory, split, training, settings, budget, positions, surrogate, table)
        with tqdm(desc="Surrogate", unit=" solves", disable=not progress) as bar:
            while (trained := learner.work()) is None:
                bar.set_postfix(learner.progress(), refresh=False)
                bar.update(learner.solves.spent - bar.n)
        return trained
