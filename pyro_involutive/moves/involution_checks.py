"""Tests of a user's involution at one point. Each returns what is wrong, or None."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..native import Abort, copy_tree, leaves
from ..posterior.auxiliary import InvolutionError, Scored
from ..posterior.density import white
from ..posterior.layout import Values, quoted
from ..posterior.supports import from_free_entries
from .involutive import Image, Involution, Supports, UserInvolution, apply

ROUND_TRIP_TOLERANCE = 1e-6
DIFFERENCE_STEP = 1e-6
DERIVATIVE_TOLERANCE = 1e-3
_KINDS = ("site", "auxiliary site")


def _differs(a: Tensor, b: Tensor, scale: float) -> bool:
    if a.shape != b.shape:
        return True
    return not bool(((a.double() - b).abs() <= ROUND_TRIP_TOLERANCE * (b.abs() + scale)).all())


def round_trip_fault(involution: Involution, q: Values, v: Values, image: Image) -> str | None:
    again = apply(involution, *copy_tree((image.q, image.v)))
    # Rounding at the largest value on the way limits how well a small one can come back.
    reals = (x for x in leaves((q, v, image.q, image.v)) if x.numel() and x.is_floating_point())
    scale = 1e-3 * max((float(x.abs().max()) for x in reals), default=0.0)
    for kind, before, after in zip(_KINDS, (q, v), again, strict=True):
        before, after = ({n: x for n, x in part.items() if x.numel()} for part in (before, after))
        if odd := sorted(before.keys() ^ after.keys()):
            return f"applied twice, it adds or drops {kind} {quoted(odd)}"
        if changed := [name for name in before if _differs(after[name], before[name], scale)]:
            return f"applied twice, it does not restore {kind} {quoted(changed)}"
    return None


def sites_fault(q: Values, image: Image, may_change: Callable[[str], bool]) -> str | None:
    fixed = (n for n in q.keys() & image.q.keys() if not may_change(n.removesuffix(white(""))))
    changed = sorted(name for name in fixed if _differs(image.q[name], q[name], 0))
    return f"it changes site {quoted(changed)}, which is not in sites=" if changed else None


def jacobian_fault(
    user: UserInvolution, q: Values, v: Values, image: Image, supports: Supports
) -> str | None:
    """Compare a hand-written Jacobian with autograd's."""
    assert user.log_jacobian is not None
    given = float(torch.as_tensor(user.log_jacobian(q, v)).sum())
    found = float(image.log_jacobian(supports))
    if math.isclose(given, found, rel_tol=1e-5, abs_tol=1e-5):
        return None
    moved = sorted(name for name in image.q if name not in q or _differs(image.q[name], q[name], 0))
    return f"for site {quoted(moved)}, log_jacobian gives {given:.6g} and autograd {found:.6g}"


CHECKS = ("dimensions", "round trip", "Jacobian")


def faults(
    user: UserInvolution,
    here: Scored,
    score: Callable[[Values], Scored],
    may_change: Callable[[str], bool],
    thorough: bool = True,
) -> dict[str, str]:
    """What each check finds on one draw of v. An image outside the support is no fault.

    The quick form is the round trip alone, and runs the model only to confirm a fault.
    """
    q, forward = here.values, user.auxiliary.draw(here.values)
    supports = here.supports, forward.supports
    image = Image.of(user.involution, q, forward.values, supports)
    try:
        round_trip = round_trip_fault(user.involution, q, forward.values, image)
    except (KeyError, IndexError, RuntimeError) as error:
        round_trip = f"applied twice, it raises {error!r}"
    round_trip = round_trip or sites_fault(q, image, may_change)
    if not (round_trip or thorough):
        return {}
    try:
        there = score(image.q)
        backward = user.auxiliary.score(there.values, image.v)
        if not (there.log_density + backward.log_density).isfinite():
            return {}
        after = there.supports, backward.supports
        image.require_balance(after)
    except (Abort, torch.linalg.LinAlgError):
        return {}
    except InvolutionError as error:
        return {"dimensions": str(error)}
    jacobian = derivative_fault(user.involution, q, forward.values, supports)
    if user.log_jacobian is not None:  # It may be given because autograd cannot see through S.
        jacobian = None if jacobian else jacobian_fault(user, q, forward.values, image, after)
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
        parts = copy_tree((q, v))
        for part, known in zip(parts, supports, strict=True):
            for name in (name for name in part if name in known):
                part[name] = from_free_entries(known[name], next(moved), part[name].shape)
        return apply(involution, *parts)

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
