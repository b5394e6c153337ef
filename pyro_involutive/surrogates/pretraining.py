"""Train a surrogate before any sampling."""

import warnings
from functools import cache, partial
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
from ..workers import Workers
from .approximation import ModelSplit
from .factory import euclidean_factory
from .network import Architecture
from .pilot import Pilot
from .rounds import Trainer, TrainingSettings
from .surrogate import Surrogate


@torch.inference_mode(False)
def train_surrogate(
    model: Model,
    *args: Any,
    draws: Values | None = None,
    network: Architecture | None = None,
    cheaper: Model | None = None,
    max_points: int = TrainingSettings.max_points,
    init_strategy: InitStrategy | None = None,
    progress: bool = True,
    n_jobs: int | None = None,
    **kwargs: Any,
) -> Surrogate:
    """Train a surrogate of `model(*args, **kwargs)` for `SurrogateHMC`. See its `report`.

    Args:
        draws: Values of the latent sites to start from, as `MCMC.get_samples` returns them. By
            default a pilot run finds some.
        network: A function `(inputs, outputs) -> nn.Module` for an architecture of your own. The
            module maps a batch of whitened positions to standardised outputs.
        cheaper: A cheaper model to correct. Pass the same one to the kernel.
        max_points: The most exact evaluations to train on.
        init_strategy: Where the pilot run starts.
        progress: Whether to show a progress bar.
        n_jobs: The workers that share slow solves, as in joblib. By default there are none, unless
            `joblib.parallel_config` names some.
    """
    training, workers = TrainingSettings(network, cheaper, max_points), Workers.of(n_jobs, 1)
    settings = ChainSettings(0, cache(warnings.warn), Compiler())
    settings = settings._replace(workers=workers if workers.jobs > 1 else None)
    with SolverLog():
        density, start = bind(PyroProgram(model, args, kwargs), Requirements(init_strategy))
        exact = Block(None).potential(density, start)
        factory = euclidean_factory(exact, partial(hmc, Leapfrog(), HMC_TUNING))
        if draws is None:
            pilot = Pilot(factory, start, settings)
            while not pilot.is_over:
                pilot.step()
            positions, gradients, start = pilot.positions, pilot.gradients, pilot.chain.values()
        else:
            positions, gradients = _positions(exact, draws), None
            start = density.layout.unpack(exact(positions[-1], density.layout.pack(start)).values)
        split = ModelSplit(exact, start, cheaper)
        trainer = Trainer(factory, split, training, settings, positions, gradients)
        with tqdm(desc="Surrogate", unit=" points", disable=not progress) as bar:
            while (surrogate := trainer.work()) is None:
                bar.set_postfix(acceptance=f"{trainer.expected_acceptance:.2f}", refresh=False)
                bar.update(trainer.evaluations - bar.n)
        return surrogate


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
