"""Train a surrogate before any sampling."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..chains.block import Block
from ..chains.chain import ChainSettings
from ..chains.samplers import HMC_TUNING, hmc
from ..moves.leapfrog import Leapfrog
from ..native import Abort, Compiler
from ..posterior.binding import bind
from ..posterior.black_box import SolverLog
from ..posterior.initialization import InitStrategy, Requirements
from ..posterior.layout import Values, quoted
from ..posterior.potential import Potential
from ..posterior.pyro_program import Model, PyroProgram
from ..warning_classes import WarnOnce
from ..workers import Workers
from .approximation import Cheaper, ModelSplit
from .factory import euclidean_factory
from .learner import Learner
from .learning import SETUP
from .network import Architecture
from .settings import TrainingSettings
from .surrogate import Surrogate


@torch.inference_mode(False)
def train_surrogate(
    model: Model,
    *args: Any,
    draws: Values | None = None,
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
    """Train a surrogate of `model(*args, **kwargs)` for `SurrogateHMC`. See its `report`.

    Args:
        draws: Values of the latent sites to start from, as `MCMC.get_samples` returns them. By
            default a search finds the posterior.
        surrogate: One to train further, perhaps on new data. Its solves are used again, and it
            stays as it is.
        network: A function `(inputs, outputs) -> nn.Module` for an architecture of your own. The
            module maps a batch of whitened positions to standardised outputs.
        cheaper: A cheaper model to correct, or a list of levels. Pass the same one to the kernel.
        max_points: The most exact evaluations to train on.
        max_solves: The most exact evaluations in all, adjoint ones included. Without either
            limit, training takes at most 24,500.
        init_strategy: Where the search starts, in place of several draws from the prior.
        progress: Whether to show a progress bar.
        n_jobs: The workers that share slow solves, as in joblib. By default there are none, unless
            `joblib.parallel_config` names some.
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
        positions = None if draws is None else _positions(exact, draws)
        if positions is not None:
            start = density.layout.unpack(exact(positions[-1], density.layout.pack(start)).values)
        training = training.fitted_to(exact, start)
        split, budget = ModelSplit(exact, start, training.cheaper), (max_solves or math.inf) - SETUP
        if surrogate:
            surrogate._require_fit(split)
        learner = Learner(factory, split, training, settings, budget, positions, surrogate)
        with tqdm(desc="Surrogate", unit=" solves", disable=not progress) as bar:
            while (trained := learner.work()) is None:
                bar.set_postfix(learner.progress(), refresh=False)
                bar.update(learner.solves.spent - bar.n)
        return trained


def _positions(potential: Potential, draws: Values) -> Tensor:
    layout = potential.density.layout
    if missing := sorted(layout.shapes.keys() - draws.keys()):
        raise ValueError(f"draws lacks site {quoted(missing)}.")
    columns = {name: torch.as_tensor(draws[name]) for name in layout.shapes}
    count = max(len(column) if column.dim() else 0 for column in columns.values())
    for name, shape in layout.shapes.items():
        if columns[name].shape != (count, *shape):
            raise ValueError(
                f'draws["{name}"] has shape {tuple(columns[name].shape)}, not {(count, *shape)}.'
            )
    try:
        return torch.stack([potential.position_of(x) for x in layout.pack_rows(columns).double()])
    except Abort as error:
        raise ValueError(f"In draws, {error}.") from None
