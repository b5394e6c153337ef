"""Draws of changing structure in the fixed shapes that Pyro's driver needs."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..native import Abort
from ..target.binding import draw_prior
from ..target.layout import Values
from ..target.program import Program
from ..tuning.tuner import Report
from .chain import Markov, Wrapper

PRIOR_DRAWS = 200
SCOUTING_STEPS = 100

Shapes = dict[str, tuple[int, ...]]


def scout(
    program: Program, start_chain: Callable[[int], Markov], warmup_steps: int
) -> list[Values]:
    """Draws from the prior and from a short run. The seed is fixed, since all chains of a run must
    arrive at the same shapes."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        steps = min(warmup_steps, SCOUTING_STEPS)
        chain = start_chain(steps)
        draws = [chain.values()]
        for _ in range(steps):
            chain.step()
            draws.append(chain.values())
        for _ in range(PRIOR_DRAWS):
            with suppress(Abort, torch.linalg.LinAlgError):
                draws.append(draw_prior(program))
    return draws


def structure_varies(draws: Iterable[Values]) -> bool:
    return len({frozenset((name, x.shape) for name, x in draw.items()) for draw in draws}) > 1


def envelope(draws: Iterable[Values], wanted: Mapping[str, Sequence[int]]) -> Shapes:
    """Room for every site seen, with as much again along each axis that varied."""
    seen: dict[str, set[tuple[int, ...]]] = {}
    for draw in draws:
        for name, value in draw.items():
            seen.setdefault(name, set()).add(tuple(value.shape))
    if mixed := [name for name, shapes in seen.items() if len(set(map(len, shapes))) > 1]:
        raise ValueError(
            f'Site "{mixed[0]}" changes its number of axes. Give each form its own name.'
        )
    room = {
        name: tuple(
            max(sizes) * (1 if len(set(sizes)) == 1 else 2) for sizes in zip(*shapes, strict=True)
        )
        for name, shapes in seen.items()
    }
    return room | {name: tuple(shape) for name, shape in wanted.items()}


class Padded(Wrapper):
    """Warm-up draws are thrown away, so only later ones have to fit."""

    _saved = ("inner", "_is_kept", "_in_warmup")

    def __init__(self, inner: Markov, shapes: Shapes) -> None:
        super().__init__(inner)
        self._shapes, self._is_kept = shapes, False
        self._in_warmup = True

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        values = self.inner.values(dtype)
        like = next(iter(values.values()))
        padded = {name: like.new_full(shape, math.nan) for name, shape in self._shapes.items()}
        for name, value in values.items():
            room = self._shapes.get(name)
            if (
                room is not None
                and len(room) == value.dim()
                and all(map(int.__le__, value.shape, room))
            ):
                padded[name][tuple(map(slice, value.shape))] = value
            elif self._is_kept:
                have = "no room" if room is None else f"room for {room}"
                raise ValueError(
                    f'Site "{name}" has shape {tuple(value.shape)}, but the draws have {have}. '
                    f'Pass the kernel max_shapes={{"{name}": {tuple(2 * n for n in value.shape)}}}.'
                )
        return padded

    def move_to(self, values: Values) -> None:
        self.inner.move_to(unpadded(values))

    def step(self) -> Report:
        self._is_kept = not self._in_warmup
        return self.inner.step()

    def end_warmup(self) -> None:
        self._in_warmup = False
        self.inner.end_warmup()


def unpadded(draw: Mapping[str, Tensor]) -> Values:
    """One draw without its padding, and without the sites that are nothing else."""
    result = {}
    for name, value in draw.items():
        present = ~value.isnan()
        if present.any():
            result[name] = value[tuple(slice(int(size) + 1) for size in present.nonzero().amax(0))]
    return result


def ragged(samples: Mapping[str, Tensor]) -> list[Values]:
    """The result of `MCMC.get_samples()` as one dict per draw, without NaN padding."""
    rows = zip(*samples.values(), strict=True)
    return [unpadded(dict(zip(samples, row, strict=True))) for row in rows]


def summarize(samples: Mapping[str, Tensor]) -> dict[str, Values]:
    """For each element of each site: how often it is present, and its mean and sd when it is."""
    summary = {}
    for name, draws in samples.items():
        draws = draws.double()
        count, mean = (~draws.isnan()).sum(0), draws.nanmean(0)
        variance = (draws - mean).square().nansum(0) / (count - 1).clamp(min=0)
        summary[name] = {
            "present": count.double() / len(draws),
            "mean": mean,
            "sd": variance.sqrt(),
        }
    return summary
