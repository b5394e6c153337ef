"""Moving a chain of any kind to a good start."""

import logging
from collections.abc import Callable, Sequence
from itertools import count, islice

from torch import Tensor

from ..moves.accept import Evaluate
from ..posterior.density import Density
from ..posterior.extension import with_white_noise
from ..posterior.gaussian_field import gaussian_sites
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.state import State
from ..posterior.structures import fixed_at, scored_trace_at
from ..search.start import find_start
from ..steps.block import Block
from ..steps.metropolis import Metropolis
from ..steps.runner import Runner
from ..steps.settings import ChainSettings

logger = logging.getLogger(__name__)

MAX_BUDGET = 2000  # evaluations; a shorter warm-up allows one for each of its steps
EAGER_CALLS = 150  # So many take about as long as compiling does.
LOGGED_SITES = 5  # The log gives the starting values of so many sites.


def restart(
    chain: Runner,
    density: Density,
    blocks: Sequence[Block],
    settings: ChainSettings,
    guesses: bool = True,
    poll: Callable[[], None] = lambda: None,
) -> None:
    """Move the continuous sites that some block updates, and tune afresh from there."""
    values = chain.values()
    if density.has_jumps:
        there = scored_trace_at(density, values)
        values, density = there.values, fixed_at(density, there)
    owners = {
        name: [b for b in blocks if b.updates(name) and b.needs_start]
        for name in density.continuous
    }
    names = [name for name, own in owners.items() if own and values[name].numel()]
    if not names:
        return
    fields = [name for name in names if any(block.whitens for block in owners[name])]
    fields = gaussian_sites(density, values, fields) if fields else []
    whitened, start = density.whitening(fields), with_white_noise(density, fields, values)
    has_gradient = all(any(block.needs_gradient for block in owners[name]) for name in names)
    potential = Potential(whitened, whitened.unconstrained(names), start, has_gradient)
    same = _if_on(potential, chain)
    evaluate = same.target.model if same else _compiled_later(potential, chain, settings)

    def state_at(position: Tensor, values: Tensor) -> State:
        poll()
        return evaluate(position, values)

    budget = min(MAX_BUDGET, settings.warmup_steps)
    if found := find_start(potential, state_at, whitened.layout.pack(start), budget, guesses):
        reached = whitened.layout.unpack(found.state.values)
        logger.info(
            "The search for a start ends at a log density of %.6g, where %s.",
            -float(found.state.potential),
            _described({name: reached[name] for name in names}),
        )
        for _, adapter in chain.adapters:
            adapter.reset({} if found.sd is None else potential.layout.unpack(found.sd))
        if same:
            same.place(found.state.position)  # Values may round where positions do not.
        else:
            chain.move_to({name: reached[name] for name in values}, compiles=False)
    else:
        logger.info("The search for a start found no point of finite density, so the chain stays.")


def _described(values: Values) -> str:
    """Say in words where the first few sites are, with a range for a site of several elements."""
    phrases = [
        f'"{name}" is {float(value):.4g}'
        if value.numel() == 1
        else f'"{name}" runs from {float(value.min()):.4g} to {float(value.max()):.4g}'
        for name, value in islice(values.items(), LOGGED_SITES)
    ]
    return ", ".join(phrases)


def _compiled_later(potential: Potential, chain: Runner, settings: ChainSettings) -> Evaluate:
    evaluate: Evaluate = potential
    calls = count()

    def state_at(position: Tensor, values: Tensor) -> State:
        nonlocal evaluate
        if next(calls) == EAGER_CALLS and chain.diagnostics()["path"] != "eager":
            evaluate = settings.compiled(potential, potential.position_of(values), values)
        return evaluate(position, values)

    return state_at


def _if_on(potential: Potential, chain: Runner) -> Metropolis | None:
    """Return the chain's step if that is one move, which has compiled this very potential."""
    leaf = chain.step.core
    if not isinstance(leaf, Metropolis) or type(own := leaf.potential) is not Potential:
        return None
    mine, wanted = ((x.charts, x.has_gradient, x.density.layout.shapes) for x in (own, potential))
    return leaf if mine == wanted else None
