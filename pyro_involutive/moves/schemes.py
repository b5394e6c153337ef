"""Palindromic splitting schemes, as the coefficients kick, drift, kick, ..., kick of one step."""

import math
from collections.abc import Sequence

_MCLACHLAN = 0.1931833275037836
_B1, _A1 = 0.11888010966548, 0.29619504261126  # Blanes, Casas and Sanz-Serna

SCHEMES = {
    "leapfrog": (0.5, 1.0, 0.5),
    "mclachlan": (_MCLACHLAN, 0.5, 1 - 2 * _MCLACHLAN, 0.5, _MCLACHLAN),
    "three-stage": (_B1, _A1, 0.5 - _B1, 1 - 2 * _A1, 0.5 - _B1, _A1, _B1),
}


def scheme_of(integrator: str | Sequence[float]) -> tuple[float, ...]:
    if isinstance(integrator, str):
        if integrator not in SCHEMES:
            raise ValueError(
                f"integrator must be one of {list(SCHEMES)} or coefficients, not {integrator!r}."
            )
        return SCHEMES[integrator]
    scheme = tuple(map(float, integrator))
    mirrored = all(map(math.isclose, scheme, scheme[::-1]))
    if len(scheme) < 3 or len(scheme) % 2 == 0 or not mirrored:
        raise ValueError(
            "integrator must be a palindrome kick, drift, ..., kick, or trajectories do not "
            f"reverse; got {scheme}."
        )
    if not all(math.isclose(sum(part), 1, abs_tol=1e-6) for part in (scheme[::2], scheme[1::2])):
        raise ValueError(f"The integrator's kicks and its drifts must each sum to 1; got {scheme}.")
    return scheme
