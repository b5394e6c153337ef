"""HMC along a surrogate, and training one beforehand."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..moves.leapfrog import Leapfrog
from ..native import Abort
from ..surrogates.network import Architecture
from ..surrogates.potentials import Split
from ..surrogates.surrogate import Surrogate
from ..target.black_box import Ledger
from ..target.density import Density
from ..target.layout import Values, quoted
from ..target.potential import Potential
from ..tuning.reference import MAX_RANK, informed_directions
from ..workers import Workers
from .chain import Conditions, Markov, Sampler
from .family import Family
from .fields import Frozen
from .hamiltonian import HMC, RandomWalk
from .learning import Learner, Recipe
from .pilot import Pilot
from .steered import Steering
from .stepped import Model, split_step

VectorMap = Callable[[Tensor], Tensor]

MAX_INPUTS = 200


class SurrogateHMC(HMC):
    """HMC steered by an approximation: at most one exact density and no exact gradient per draw.

    Args:
        surrogate: A result of `train_surrogate`; or any callable or `nn.Module` from the flat
            unconstrained position, sites in the order of their names, to an approximation of ∇U;
            or "learn", to learn one in warm-up. That is the default unless `cheaper` is given.
        cheaper: A Pyro model with the same arguments and latent sites, such as one on a coarser
            mesh or a subset of the data. With "learn", a network corrects it.
        network, max_points: As for `train_surrogate`.
        fall_back: Whether an exact kernel replaces a learned surrogate that does not pay.
        velocity: An odd function f₁ of the momentum that replaces it in the drift.
        step_size: δ₂, or the pair (δ₁, δ₂) of kick and drift. Tuning keeps their ratio.
        **options: The arguments of `HMC`.
    """

    _uses_gradient = False

    def __init__(
        self,
        model: Model | None = None,
        surrogate: VectorMap | str | None = None,
        *,
        velocity: VectorMap | None = None,
        step_size: float | tuple[float, float] | None = None,
        **options: Any,
    ) -> None:
        if surrogate is None and options.get("cheaper") is None:
            surrogate = "learn"
        self._steering = Steering(surrogate, **Steering.take_options(options))
        step_size, kick = split_step(step_size)
        if kick is not None and "integrator" in options:
            raise TypeError(
                "A pair of step sizes is for the leapfrog, so it cannot go with integrator=."
            )
        super().__init__(model, step_size=step_size, **options)
        self._velocity, self._survives_jumps = velocity, False
        if kick is not None:
            self._leapfrog = replace(self._leapfrog, scheme=(kick, 1.0, kick))
        if self._steering.has_potential and (
            self._persistence or self._leapfrog.kinetic != Leapfrog.kinetic
        ):
            raise TypeError("persistence= and kinetic= need a surrogate that is a plain callable.")

    @property
    def surrogate(self) -> Any:
        """The one given, or the one last learned."""
        return self._steering.surrogate

    def _learns(self) -> bool:
        return self._steering.learns

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        if self._steering.has_potential:
            return self._steering.chain(family_of(self, density, start), start, conditions)
        return super()._start_chain(density, start, conditions)

    def _move(self, potential: Potential, start: Values) -> Leapfrog:
        position, move = potential.position_of(potential.density.layout.pack(start)), self._leapfrog
        if self._velocity is not None:
            move = replace(move, velocity=_odd(self._velocity, position))
        if self._steering.is_field:
            field = Frozen("The surrogate", self.surrogate, position.shape, position)
            move = replace(move, field=lambda state: field(state.position))
        return move


def family_of(kernel: HMC, density: Density, start: Values) -> Family:
    def hamiltonian(potential: Potential, warmup_steps: int) -> Sampler:
        return kernel._sampler(potential, kernel._move(potential, start), warmup_steps)

    def gradient_free(potential: Potential, warmup_steps: int) -> Sampler:
        walk = RandomWalk(kernel.model, potential_fn=kernel.potential_fn)
        return walk._sampler(potential, walk._leapfrog, warmup_steps)

    return Family(kernel._potential(density, start), hamiltonian, gradient_free, _basis)


def _basis(draws: Tensor, gradients: Tensor | None) -> Tensor:
    if draws.size(1) <= MAX_INPUTS:
        return torch.ones_like(draws[0]).diag()
    return informed_directions(draws if gradients is None else gradients, MAX_RANK, threshold=0)


def _odd(velocity: VectorMap, like: Tensor) -> VectorMap:
    """Refuse a velocity that is plainly not odd, and make the rest odd everywhere."""
    probe = torch.arange(1, len(like) + 1).to(like).sin() * 2
    frozen = Frozen("velocity", velocity, like.shape, probe)
    if not torch.allclose(frozen(-probe), -frozen(probe), rtol=1e-5, atol=1e-7):
        raise ValueError("velocity must be odd, f(-v) = -f(v), or trajectories do not reverse.")
    return lambda momentum: (frozen(momentum) - frozen(-momentum)) / 2


def train_surrogate(
    model: Model,
    *args: Any,
    draws: Values | None = None,
    network: Architecture | None = None,
    cheaper: Model | None = None,
    max_points: int = Recipe.max_points,
    init_strategy: Callable[..., Any] | None = None,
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
    recipe = Recipe(network, cheaper, max_points)
    kernel = SurrogateHMC(model, init_strategy=init_strategy)
    with Ledger():
        density, start = kernel._bind(args, kwargs)
        family = family_of(kernel, density, start)
        conditions, workers = kernel._conditions(0), Workers.of(n_jobs, threads=1)
        conditions = conditions._replace(workers=workers if workers.jobs > 1 else None)
        if draws is None:
            pilot = Pilot(family, start, conditions)
            while not pilot.is_over:
                pilot.step()
            positions, gradients, start = pilot.positions, pilot.gradients, pilot.chain.values()
        else:
            positions, gradients = _positions(family.exact, draws), None
            start = density.layout.unpack(
                family.exact(positions[-1], density.layout.pack(start)).values
            )
        split = Split(family.exact, start, cheaper)
        learner = Learner(family, split, recipe, conditions, positions, gradients)
        with tqdm(desc="Surrogate", unit=" points", disable=not progress) as bar:
            while (surrogate := learner.work()) is None:
                bar.set_postfix(acceptance=f"{learner.expected_acceptance:.2f}", refresh=False)
                bar.update(learner.evaluations - bar.n)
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
    rows = (
        layout.pack({name: column[i] for name, column in columns.items()}) for i in range(count)
    )
    try:
        return torch.stack([potential.position_of(row) for row in rows])
    except Abort as error:
        raise ValueError(f"In draws, {error}.") from None
