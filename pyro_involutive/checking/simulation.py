"""Draws of latents and data together, and a way to hand new data to a kernel that is set up."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger

from ..native import live
from ..posterior.density import white
from ..posterior.gaussians import gaussian_of, is_always_whitened, white_shape_of
from ..posterior.layout import Values
from ..posterior.observations import is_observation
from ..posterior.pyro_program import Message, PyroProgram, log_prob, observing, scored_sites


class Joint(NamedTuple):
    latents: Values
    data: Values
    log_weight: float  # the model's density over that of the draw: factors, masks and scales


def with_shape_of_data(site: Message) -> Any:
    """Return the distribution of an observed site, expanded so that a draw can replace its data."""
    fn, shape = site["fn"], np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())
    return fn if shape == fn.shape() else fn.expand(shape[: len(shape) - len(fn.event_shape)])


class _Simulator(Messenger):
    def __init__(self) -> None:
        super().__init__()
        self.noise: Values = {}

    def _pyro_sample(self, site: Message) -> None:
        fn = site["fn"]
        if is_observation(site):
            site["value"] = with_shape_of_data(site).sample()
        elif not site["is_observed"] and is_always_whitened(fn) and (gaussian := gaussian_of(fn)):
            noise = gaussian.mean.new_empty(white_shape_of(fn)).normal_()
            self.noise[white(site["name"])] = noise
            site["value"] = gaussian.mean + gaussian.colour(noise)


def simulate(program: PyroProgram) -> Joint:
    with torch.no_grad(), poutine.block(), poutine.trace() as recorder:  # noqa: SIM117
        with _Simulator() as simulator, program.numerics():
            program.fn(*program.args, **program.kwargs)
    data: Values = {}
    latents, log_weight = simulator.noise, 0.0
    with torch.no_grad(), program.numerics():
        for site in scored_sites(recorder.trace):
            name, value = site["name"], site["value"]
            is_drawn = is_observation(site) or not site["is_observed"]
            if not is_drawn:
                log_weight += float(log_prob(site))
                continue
            (data if site["is_observed"] else latents)[name] = value
            if site["mask"] is not None or torch.as_tensor(site["scale"]).ne(1).any():
                log_weight += float(log_prob(dict(site)) - site["fn"].log_prob(value).sum())
    return Joint(latents, data, log_weight)


class Observations:
    """Replaces the model's observed values with ones that compiled code reads at each call."""

    def __init__(self, like: Values) -> None:
        self._buffers = {name: live(value) for name, value in like.items()}

    def set(self, data: Values) -> None:
        for name, buffer in self._buffers.items():
            buffer.copy_(data[name])

    @contextmanager
    def in_place(self) -> Iterator[None]:
        with observing(self._buffers):
            yield
