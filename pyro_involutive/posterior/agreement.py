"""A check that our density is the one that Pyro finds in the untouched model.

We run a model with converted data, promoted types and other coordinates. None of that should change
its density, but a model can do things that they do not foresee, such as writing into a module.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..native import Abort, leaves
from .black_box import standing_in
from .density import Density
from .layout import Values, quoted
from .lazy_covariances import exact_linear_algebra
from .probes import fixed_seed
from .pyro_program import PyroProgram, Supplier, latent_sites, log_prob, scored_sites
from .structures import replay

SHIFTS = (0.0, 0.1, 0.1)  # how far each point lies from the start, in unconstrained coordinates
TOLERANCE = 1e-4  # relative, which leaves room for a model that computes in float32
ROUNDING_TRIALS, ROUNDING_MARGIN = 4, 10.0

logger = logging.getLogger(__name__)


def require_agreement(density: Density, start: Values, untouched: PyroProgram) -> None:
    """Raise `ValueError` if some site's term differs from Pyro's at a few points near `start`.

    Pyro cannot run every model that we can. If it fails on the `untouched` model it gets the one
    with converted data, and if it fails on that too there is nothing to compare.
    """
    differences: Counter[str] = Counter()
    with torch.no_grad(), fixed_seed(), standing_in():
        for trace, terms in _our_terms(density, start):
            values = {name: _typed(density, site) for name, site in latent_sites(trace).items()}
            reference = _Reference(density, (untouched, density.program), values)
            differences.update(reference.sites_unlike(terms))
    # A single point may lie on a jump of the density, where rounding decides the side.
    if differing := sorted(name for name, count in differences.items() if count > 1):
        raise ValueError(
            f"The term of site {quoted(differing)} is not the one that Pyro computes, so the "
            "posterior would be wrong. The model may keep state between calls, or write float64 "
            "latents into float32 tensors in place. Give it float64 tensors, and compute from the "
            "latents without side effects."
        )


def _our_terms(density: Density, start: Values) -> Iterator[tuple[poutine.Trace, Values]]:
    """Yield the trace and each site's term at those of the points where the density exists."""
    charts = density.unconstrained(density.continuous)
    try:
        origin = density.locate(start, charts)
    except NotImplementedError:  # Some site has no coordinates, so only the start is compared.
        charts, origin = {}, {}
    for shift in SHIFTS:
        coordinates = {name: x + shift * torch.randn_like(x) for name, x in origin.items()}
        with suppress(Abort, ValueError, torch.linalg.LinAlgError):
            run = density.run(start, coordinates, charts)
            trace = replay(density, run.values) if density.summed else run.trace
            with density.program.numerics():
                terms = {site["name"]: log_prob(site) for site in scored_sites(trace)}
            yield trace, terms


def _typed(density: Density, site: Any) -> Tensor:
    """A latent value in the type that the model would have drawn it in."""
    known = density.sites.get(site["name"])
    return site["value"].to(known.dtype if known else site["value"].dtype, copy=True)


class _Reference:
    """Pyro's own terms of the density at `values`, with only the distributions corrected."""

    def __init__(self, density: Density, programs: Sequence[PyroProgram], values: Values) -> None:
        self._density, self._programs, self._values = density, programs, values

    def sites_unlike(self, ours: Values) -> list[str]:
        """The sites whose terms differ from `ours` by more than Pyro's rounding explains."""
        pyros = self._terms()
        gaps = {name: (ours[name] - pyros[name]).abs() for name in ours.keys() & pyros.keys()}
        unlike = [
            name
            for name, gap in gaps.items()
            if gap.isfinite() and gap > TOLERANCE * (1 + pyros[name].abs())
        ]
        for _ in range(ROUNDING_TRIALS if unlike else 0):
            with _RandomRounding():
                rounded = self._terms()
            errors = {name: (x - pyros[name]).abs() for name, x in rounded.items() if name in pyros}
            unlike = [n for n in unlike if n in errors and gaps[n] > ROUNDING_MARGIN * errors[n]]
        return unlike

    def _terms(self) -> Values:
        for program in self._programs:
            try:
                return self._terms_of(program)
            except Exception as error:  # The model may raise anything on types that it cannot mix.
                logger.debug("Pyro cannot run the model for comparison: %r", error)
        return {}

    def _terms_of(self, program: PyroProgram) -> Values:
        model = poutine.condition(program.fn, {n: x.clone() for n, x in self._values.items()})
        with poutine.block(), pyro.validation_enabled(False), exact_linear_algebra():
            with (
                poutine.trace() as recorder,
                Supplier(lambda site: None, self._density.program.corrects),
            ):
                model(*program.args, **program.kwargs)
            sites = scored_sites(recorder.trace)
            # A whitened site may have no `log_prob`, and its noise has taken its place.
            return {x["name"]: _term(x) for x in sites if x["name"] not in self._density.whitened}


def _term(site: Any) -> Tensor:
    terms = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    return scale_and_mask(terms, site["scale"], site["mask"]).sum(dtype=torch.float64)


class _RandomRounding(TorchDispatchMode):
    """Moves each newly computed number by a few units in its last place.

    The spread of a result then shows its rounding error, however badly it is conditioned.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_new = not any(output.alias_info for output in func._schema.returns)
        for x in leaves(result) if is_new else ():
            if x.is_floating_point() and x.layout == torch.strided:
                x.mul_(1 + 2 * torch.finfo(x.dtype).eps * torch.randn_like(x))
        return result
