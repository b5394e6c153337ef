"""Green's form of the accept step, for a user's involution on named values.

The ratio is ρ(S(q, v)) |det ∇S(q, v)| / ρ(q, v), where ρ is the target times the auxiliary density.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import attempt, when
from ..posterior.auxiliary import Auxiliary, InvolutionError, Scored
from ..posterior.density import Density
from ..posterior.layout import Values, quoted
from ..posterior.precision import Promotion, default_is_single
from ..posterior.state import State
from ..posterior.supports import free_entries, from_free_entries
from .accept import Evaluate, Move, Noise, Proposal
from .jacobian import log_abs_det

Involution = Callable[[Values, Values], tuple[Values, Values]]
Map = Callable[[Values, Values], Values]
LogJacobian = Callable[[Values, Values], Tensor | float]
Supports = tuple[Mapping[str, Any], Mapping[str, Any]]  # of the continuous sites of q and of v


def apply(involution: Involution, q: Values, v: Values) -> tuple[Values, Values]:
    """S(q, v), with its result checked for form."""
    with Promotion() if default_is_single() else nullcontext():
        image = involution(dict(q), dict(v))
    is_pair = isinstance(image, tuple | list) and len(image) == 2
    if not (is_pair and all(isinstance(part, Mapping) for part in image)):
        raise InvolutionError("The involution must return two dicts, (q', v').")
    new_q, new_v = ({name: _as_value(value) for name, value in part.items()} for part in image)
    return new_q, new_v


def swap(q: Values, v: Values) -> tuple[Values, Values]:
    """Tierney's involution: the proposed values and the current ones change places."""
    if unknown := sorted(v.keys() - q.keys()):
        raise InvolutionError(f"The proposal draws {quoted(unknown)}, which is no latent site.")
    return q | v, {name: q[name] for name in v}


def there_and_back(forward: Map, inverse: Map, q: Values, v: Values) -> tuple[Values, Values]:
    """The only involution that proposes F(q, v): its v' is the one that would lead back."""
    proposed = q | forward(dict(q), v)
    return proposed, inverse(dict(proposed), dict(q))


def _as_value(value: Any) -> Tensor:
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64)
    value = torch.as_tensor(value)
    return value.to(torch.float64) if value.is_floating_point() else value


class Image(NamedTuple):
    """S(q, v), recorded so that its Jacobian can be taken once the new supports are known."""

    q: Values
    v: Values
    outputs: tuple[Values, Values]  # q and v with their autograd history
    inputs: list[tuple[Tensor, Tensor]]  # per continuous site: its free entries, and its value

    @staticmethod
    def of(involution: Involution, q: Values, v: Values, supports: Supports) -> "Image":
        inputs = []

        def tracked(value: Tensor, support: Any) -> Tensor:
            if support is None:
                return value.clone()
            free = free_entries(support, value).detach().requires_grad_()
            inputs.append((free, from_free_entries(support, free, value.shape).clone()))
            return inputs[-1][1]

        with torch.enable_grad():
            q, v = (
                {name: tracked(value, known.get(name)) for name, value in part.items()}
                for part, known in zip((q, v), supports, strict=True)
            )
            outputs = apply(involution, q, v)
        new_q, new_v = ({name: x.detach() for name, x in part.items()} for part in outputs)
        return Image(new_q, new_v, outputs, inputs)

    def moved(self, supports: Supports) -> tuple[list[Tensor], list[Tensor]]:
        """The free entries that come out of S and those that go in, without the sites that it
        merely hands on: each of those is an identity block of the Jacobian."""
        inputs = {id(value): free for free, value in self.inputs}
        outputs = []
        for part, known in zip(self.outputs, supports, strict=True):
            for name, support in known.items():
                if name not in part:  # an empty site, which may be left out
                    continue
                with torch.enable_grad():
                    entries = free_entries(support, part[name])
                free = inputs.get(id(part[name]))
                if free is not None and not part[name]._version and free.numel() == entries.numel():
                    del inputs[id(part[name])]
                else:
                    outputs.append(entries)
        return outputs, list(inputs.values())

    def require_balance(self, supports: Supports) -> tuple[list[Tensor], list[Tensor]]:
        outputs, inputs = self.moved(supports)
        produced, consumed = (sum(x.numel() for x in side) for side in (outputs, inputs))
        if produced != consumed:
            raise InvolutionError(
                f"The involution turns {consumed} continuous values into {produced}. It returned "
                f"the sites {quoted(sorted(self.q))} and, as v, {quoted(sorted(self.v))}."
            )
        return (outputs, inputs) if produced else ([], [])

    def log_jacobian(self, supports: Supports) -> Tensor | float:
        outputs, inputs = self.require_balance(supports)
        return log_abs_det(outputs, inputs) if outputs else 0.0


@dataclass(frozen=True)
class UserInvolution:
    """A user's V and S, and perhaps the Jacobian of S."""

    auxiliary: Auxiliary
    involution: Involution
    log_jacobian: LogJacobian | None = None

    def image(self, q: Values, supports: Mapping[str, Any], forward: Scored) -> Image:
        tracked = (supports, forward.supports) if self.log_jacobian is None else ({}, {})
        return Image.of(self.involution, q, forward.values, tracked)

    def log_correction(
        self, q: Values, forward: Scored, image: Image, new_q: Values, supports: Mapping[str, Any]
    ) -> Tensor:
        """The log ratio, apart from the target's part. `supports` are those at `new_q`."""
        backward = self.auxiliary.score(new_q, image.v)
        if self.log_jacobian is None:
            volume = image.log_jacobian((supports, backward.supports))
        else:
            given = self.log_jacobian(q, forward.values)
            volume = torch.as_tensor(given, dtype=torch.float64).sum()
        return backward.log_density - forward.log_density + volume


@dataclass(frozen=True)
class Involutive(Move):
    """A move for a model of fixed structure. Its position is empty: it works on the values."""

    density: Density
    user: UserInvolution

    def __call__(self, evaluate: Evaluate, state: State, tuning: Any, noise: Noise) -> Proposal:
        forward = self.user.auxiliary.draw(self.density.values(state.values))
        return self.propose(evaluate, state, forward)

    def propose(self, evaluate: Evaluate, state: State, forward: Scored) -> Proposal:
        def compute() -> tuple[State, Tensor]:
            q, supports = self.density.values(state.values), self.density.supports
            image = self.user.image(q, supports, forward)
            proposed = evaluate(state.position, self.flat(image.q, state.values))

            def log_ratio() -> Tensor:
                new_q = self.density.values(proposed.values)
                gain = state.potential - proposed.potential
                return gain + self.user.log_correction(q, forward, image, new_q, supports)

            return proposed, when(proposed.failure == 0, log_ratio, state.potential)

        failure, (proposed, log_ratio) = attempt(compute, (state, state.potential))
        return Proposal(proposed._replace(failure=proposed.failure + failure), log_ratio)

    def flat(self, q: Values, before: Tensor) -> Tensor:
        """Pack the values that the involution has returned, with the held ones from `before`."""
        sites, old = self.density.sites, self.density.layout.unpack(before)
        q = q | {name: old[name] for name in self.density.held}
        if dropped := sorted(sites.keys() - q.keys()):
            raise InvolutionError(f"The involution drops site {quoted(dropped)}. Return them all.")
        if unknown := sorted(q.keys() - sites.keys()):
            raise InvolutionError(
                f"The involution returns {quoted(unknown)}, which is no latent site."
            )
        if reshaped := [name for name, site in sites.items() if q[name].shape != site.shape]:
            raise InvolutionError(f"The involution changes the shape of site {quoted(reshaped)}.")
        return self.density.layout.pack(q)
