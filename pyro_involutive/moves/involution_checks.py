"""Tests of a user's involution at one point. Each returns what is wrong, or None."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..native import Abort
from ..target.auxiliary import InvolutionError, Scored
from ..target.layout import Values, quoted
from ..target.supports import from_free_entries
from .involutive import Green, Image, Involution, Supports, apply

ROUND_TRIP_TOLERANCE = 1e-6
DIFFERENCE_STEP = 1e-6
DERIVATIVE_TOLERANCE = 1e-3
_KINDS = ("site", "auxiliary site")


def _differs(a: Tensor, b: Tensor, scale: float) -> bool:
    if a.shape != b.shape:
        return True
    return not bool(((a.double() - b).abs() <= ROUND_TRIP_TOLERANCE * (b.abs() + scale)).all())


def round_trip_fault(involution: Involution, q: Values, v: Values, image: Image) -> str | None:
    again = apply(
        involution, *({name: x.clone() for name, x in part.items()} for part in image[:2])
    )
    # Rounding at the largest value on the way limits how well a small one can come back.
    largest = max(
        (
            float(x.abs().max())
            for part in (q, v, *image[:2])
            for x in part.values()
            if x.numel() and x.is_floating_point()
        ),
        default=0.0,
    )
    for kind, before, after in zip(_KINDS, (q, v), again, strict=True):
        before, after = (
            {name: x for name, x in part.items() if x.numel()} for part in (before, after)
        )
        if odd := sorted(before.keys() ^ after.keys()):
            return f"applied twice, it adds or drops {kind} {quoted(odd)}"
        if changed := [
            name for name in before if _differs(after[name], before[name], 1e-3 * largest)
        ]:
            return f"applied twice, it does not restore {kind} {quoted(changed)}"
    return None


def trespass_fault(q: Values, image: Image, may_change: Callable[[str], bool]) -> str | None:
    fixed = (name for name in q.keys() & image.q.keys() if not may_change(name))
    changed = sorted(name for name in fixed if _differs(image.q[name], q[name], 0))
    return f"it changes site {quoted(changed)}, which is not in sites=" if changed else None


def jacobian_fault(
    green: Green, q: Values, v: Values, image: Image, supports: Supports
) -> str | None:
    """Compare a hand-written Jacobian with autograd's."""
    assert green.log_jacobian is not None
    given, found = (
        float(torch.as_tensor(green.log_jacobian(q, v)).sum()),
        float(image.log_jacobian(supports)),
    )
    if math.isclose(given, found, rel_tol=1e-5, abs_tol=1e-5):
        return None
    moved = sorted(name for name in image.q if name not in q or _differs(image.q[name], q[name], 0))
    return f"for site {quoted(moved)}, log_jacobian gives {given:.6g} and autograd {found:.6g}"


CHECKS = ("dimensions", "round trip", "Jacobian")


def faults(
    green: Green,
    here: Scored,
    score: Callable[[Values], Scored],
    may_change: Callable[[str], bool],
    thorough: bool = True,
) -> dict[str, str]:
    """What each check finds on one draw of v. Outside the support, anything goes.

    The quick form is the round trip alone, and runs the model only to confirm a fault.
    """
    q, forward = here.values, green.auxiliary.draw(here.values)
    supports = here.supports, forward.supports
    image = Image.of(green.involution, q, forward.values, supports)
    try:
        round_trip = round_trip_fault(green.involution, q, forward.values, image)
    except (KeyError, IndexError, RuntimeError) as error:
        round_trip = f"applied twice, it raises {error!r}"
    round_trip = round_trip or trespass_fault(q, image, may_change)
    if not (round_trip or thorough):
        return {}
    try:
        there = score(image.q)
        backward = green.auxiliary.score(there.values, image.v)
        if not (there.log_density + backward.log_density).isfinite():
            return {}
        new_supports = there.supports, backward.supports
        image.require_balance(new_supports)
    except (Abort, torch.linalg.LinAlgError):
        return {}
    except InvolutionError as error:
        return {"dimensions": str(error)}
    jacobian = derivative_fault(green.involution, q, forward.values, supports)
    if green.log_jacobian is not None:  # It may be given because autograd cannot see through S.
        jacobian = (
            None if jacobian else jacobian_fault(green, q, forward.values, image, new_supports)
        )
    found = {"round trip": round_trip, "Jacobian": jacobian}
    return {
        check: f"The involution is not valid: {fault}." for check, fault in found.items() if fault
    }


def derivative_fault(
    involution: Involution, q: Values, v: Values, supports: Supports
) -> str | None:
    """Compare autograd with differences along a random direction. A kink or a jump spoils the
    difference on one side only, whereas a hidden value spoils both."""
    image = Image.of(involution, q, v, supports)
    frees = [free for free, _ in image.inputs]
    steps = [
        DIFFERENCE_STEP * torch.randn_like(x) * x.detach().abs().clamp(min=1e-3) for x in frees
    ]

    def shifted(sign: int) -> tuple[Values, Values]:
        moved = iter(free.detach() + sign * step for free, step in zip(frees, steps, strict=True))
        return apply(
            involution,
            *(
                {
                    n: from_free_entries(known[n], next(moved), x.shape)
                    if n in known
                    else x.clone()
                    for n, x in part.items()
                }
                for part, known in zip((q, v), supports, strict=True)
            ),
        )

    for kind, outputs, *sides in zip(_KINDS, image.outputs, shifted(1), shifted(-1), strict=True):
        for name, output in outputs.items():
            if not output.is_floating_point() or any(
                name not in side or side[name].shape != output.shape for side in sides
            ):
                continue
            weights = torch.rand_like(output)
            slope = _directional(output, weights, frees, steps)
            noise = 1e-13 * float((weights * output.detach().abs()).sum())
            changes = [
                sign * float((weights * (side[name] - output.detach())).sum())
                for sign, side in zip((1, -1), sides, strict=True)
            ]
            spread = abs(changes[0] - changes[1])
            if all(
                abs(x - slope) > DERIVATIVE_TOLERANCE * abs(x) + noise + 10 * spread
                for x in changes
            ):
                return (
                    f'autograd does not see how {kind} "{name}" is computed. Remove detach, item '
                    "and NumPy from it, or pass log_jacobian="
                )
    return None


def _directional(
    output: Tensor, weights: Tensor, inputs: list[Tensor], steps: list[Tensor]
) -> float:
    if not (output.requires_grad and output.numel()):
        return 0.0
    gradients = torch.autograd.grad(
        output, inputs, weights, retain_graph=True, materialize_grads=True
    )
    return sum(
        float((gradient * step).sum()) for gradient, step in zip(gradients, steps, strict=True)
    )
