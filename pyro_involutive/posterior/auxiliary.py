"""The user's Pyro program for the auxiliary variables, V(q, ·)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .inversion import Uniforms
from .layout import Values, quoted
from .precision import default_is_single
from .pyro_program import Message, PyroProgram, latent_sites, require_support
from .supports import is_discrete, support_of


class InvolutionError(ValueError):
    """The user's involution or auxiliary program breaks the conditions of the theorem."""


class Scored(NamedTuple):
    """Values with their log density, and the support of each continuous one."""

    values: Values
    log_density: Tensor
    supports: dict[str, Any]


def supports_of(sites: dict[str, Message]) -> dict[str, Any]:
    return {name: support_of(s["fn"]) for name, s in sites.items() if not is_discrete(s["fn"])}


class Auxiliary(NamedTuple):
    fn: Callable[[Values], Any]

    def draw(self, q: Values, uniforms: Tensor | None = None) -> Scored:
        """As far as they go, the `uniforms` take the place of torch's generator."""
        pool = None if uniforms is None else Uniforms(uniforms)

        def supply(site: Message) -> None:
            is_plain = not (site["args"] or site["kwargs"])
            value = pool.draw(site["fn"]) if pool and is_plain else None
            value = (
                site["fn"](*site["args"], **site["kwargs"]) if value is None else value
            ).detach()
            site["value"] = value.to(torch.float64) if value.is_floating_point() else value

        return self._run(q, supply)

    def score(self, q: Values, v: Values) -> Scored:
        def supply(site: Message) -> None:
            name = site["name"]
            if name not in v:
                raise InvolutionError(f'The involution drops the auxiliary site "{name}".')
            if v[name].shape != site["fn"].shape():
                raise InvolutionError(
                    f'The involution gives the auxiliary site "{name}" shape '
                    f"{tuple(v[name].shape)}, but it is drawn with {tuple(site['fn'].shape())}."
                )
            require_support(name, site["fn"], v[name])
            site["value"] = v[name]

        scored = self._run(q, supply)
        if extra := sorted(v.keys() - scored.values.keys()):
            raise InvolutionError(
                f"The involution returns {quoted(extra)}, which the auxiliary does not draw."
            )
        return scored

    def _run(self, q: Values, supply: Callable[[Message], None]) -> Scored:
        copy = {name: value.clone() for name, value in q.items()}
        program = PyroProgram(self.fn, (copy,), promotes=default_is_single())
        trace = program.run(supply)
        sites = latent_sites(trace)
        with program.numerics():
            terms = (site["fn"].log_prob(site["value"]).sum() for site in sites.values())
            total = sum(terms, next(iter(q.values())).new_zeros((), dtype=torch.float64))
        return Scored({n: site["value"] for n, site in sites.items()}, total, supports_of(sites))
