"""Draws of changing structure in the fixed shapes that Pyro's driver needs."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from ..caching import cached
from ..posterior.initialization import prior_draws
from ..posterior.layout import Layout, Packed, Values
from ..posterior.probes import fixed_seed
from ..posterior.pyro_program import PyroProgram
from ..steps.runner import Runner

PRIOR_DRAWS = 200
TRIAL_STEPS = 100
MAX_LAYOUTS = 1024

Shapes = dict[str, tuple[int, ...]]


def trial_draws(
    program: PyroProgram, chain_for: Callable[[int], Runner], most: int
) -> list[Values]:
    """Draws from a short run and from the prior, which are the same for all chains of a run."""
    with fixed_seed():
        chain = chain_for(steps := min(most, TRIAL_STEPS))
        draws = [chain.values()]
        for _ in range(steps):
            chain.run(1)
            draws.append(chain.values())
        return draws + prior_draws(program, PRIOR_DRAWS)


def structure_varies(draws: Iterable[Values]) -> bool:
    return len({frozenset((name, x.shape) for name, x in draw.items()) for draw in draws}) > 1


def padded_shapes(draws: Iterable[Values], wanted: Mapping[str, Sequence[int]]) -> Shapes:
    """Room for every site seen, with as much again along each axis that varied."""
    seen: dict[str, set[tuple[int, ...]]] = {}
    for draw in draws:
        for name, value in draw.items():
            seen.setdefault(name, set()).add(tuple(value.shape))
    if mixed := [name for name, shapes in seen.items() if len(set(map(len, shapes))) > 1]:
        raise ValueError(f'Site "{mixed[0]}" changes its number of axes. Give each form a name.')
    room = {
        name: tuple(max(sizes) * min(len(set(sizes)), 2) for sizes in zip(*shapes, strict=True))
        for name, shapes in seen.items()
    }
    return room | {name: tuple(shape) for name, shape in wanted.items()}


class Padding:
    """Pads values with NaN to the given shapes."""

    def __init__(self, shapes: Shapes) -> None:
        self._shapes, self._layout = shapes, Layout(shapes)
        self._places: OrderedDict[tuple[str, bool], Tensor] = OrderedDict()

    def __call__(self, packed: Packed, is_kept: bool, dtype: torch.dtype = torch.float64) -> Values:
        """Draws of warm-up are thrown away, so only one that `is_kept` has to fit."""
        layout, flat = packed
        key, find = (str(layout), is_kept), partial(self._places_of, layout, is_kept, flat.device)
        padded = flat.new_full((self._layout.size + 1,), math.nan)
        padded.index_copy_(0, cached(self._places, key, find, MAX_LAYOUTS), flat)
        return self._layout.unpack(padded[:-1].to(dtype))

    def _places_of(self, layout: Layout, is_kept: bool, device: torch.device) -> Tensor:
        """Return where each element goes. Those that do not fit go to a spare place at the end."""
        places = torch.full((layout.size,), self._layout.size, device=device)
        padded = self._layout.unpack(torch.arange(self._layout.size, device=device))
        for name, value in layout.unpack(places).items():
            room = self._shapes.get(name)
            has_axes = room is not None and len(room) == value.dim()
            if has_axes and all(map(int.__le__, value.shape, room or ())):
                value.copy_(padded[name][tuple(map(slice, value.shape))])
            elif is_kept:
                have = "no room" if room is None else f"room for {room}"
                raise ValueError(
                    f'Site "{name}" has shape {tuple(value.shape)}, but the draws have {have}. '
                    f'Pass the kernel max_shapes={{"{name}": {tuple(2 * n for n in value.shape)}}}.'
                )
        return places


def unpadded(draw: Mapping[str, Tensor]) -> Values:
    """One draw without its padding, and without the sites that are nothing else."""
    result = {}
    for name, value in draw.items():
        present = ~value.isnan()
        if present.any():
            result[name] = value[tuple(slice(int(size) + 1) for size in present.nonzero().amax(0))]
    return result
