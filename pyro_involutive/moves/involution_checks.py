"""Tests of a user's involution at one point. Each returns what is wrong, or None."""

from collections.abc import Collection

import torch
from torch import Tensor

from ..target.layout import Values, quoted
from ..target.supports import from_free_entries
from .involutive import Image, Involution, Supports, apply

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
        if odd := sorted(before.keys() ^ after.keys()):
            return f"applied twice, it adds or drops {kind} {quoted(odd)}"
        if changed := [
            name for name in before if _differs(after[name], before[name], 1e-3 * largest)
        ]:
            return f"applied twice, it does not restore {kind} {quoted(changed)}"
    return None


def trespass_fault(q: Values, image: Image, sites: Collection[str]) -> str | None:
    fixed = (name for name in q.keys() & image.q.keys() if name not in sites)
    changed = sorted(name for name in fixed if _differs(image.q[name], q[name], 0))
    return f"it changes site {quoted(changed)}, which is not in sites=" if changed else None


def derivative_fault(
    involution: Involution, q: Values, v: Values, supports: Supports
) -> str | None:
    """Compare autograd with differences along a random direction. A kink or a jump spoils the
    difference on one side only, whereas a hidden value spoils both."""
    image = Image.of(involution, q, v, supports)
    frees = [free for free, _, _ in image.inputs]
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
    if not output.requires_grad:
        return 0.0
    gradients = torch.autograd.grad(
        output, inputs, weights, retain_graph=True, materialize_grads=True
    )
    return sum(
        float((gradient * step).sum()) for gradient, step in zip(gradients, steps, strict=True)
    )
