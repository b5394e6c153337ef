"""From a user's model and data to a density and a point at which it is finite."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor

from ..native import Abort
from .black_box import WrongBlackBox
from .density import Density, Site, white, white_site
from .gaussians import gaussian_of, is_always_whitened
from .layout import Values, quoted
from .potential import Potential
from .precision import Promotion, default_is_single
from .pyro_program import Message, PyroProgram, latent_sites, log_prob, scored_sites
from .supports import Unconstrained, is_discrete

MAX_TRIES = 100

InitStrategy = Callable[..., Any]


class NoStartingPoint(ValueError):
    """The fault lies with the model or its data, so no other way of running it helps."""


def model_of_potential(potential_fn: Callable[[Values], Tensor], like: Values) -> None:
    """A `potential_fn` as a model with flat priors."""
    params = {
        name: pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), value.shape))
        for name, value in like.items()
    }
    with poutine.block():
        potential = potential_fn(params)
    pyro.factor("potential_fn", -potential)


@dataclass(frozen=True)
class Requirements:
    """What a kernel asks of a model."""

    init_strategy: InitStrategy | None = None
    initial_params: Values | None = None  # unconstrained, as for Pyro's kernels
    transforms: Mapping[str, Any] | None = None
    max_plate_nesting: int | None = None
    # By a site's name: whether a discrete one is in the state and not summed out, whether the
    # gradient at a continuous one is needed, and whether a Gaussian one will be whitened.
    held_discrete: Callable[[str], bool] = lambda name: False
    differentiated: Callable[[str], bool] = lambda name: False
    gaussian_reference: Callable[[str], bool] = lambda name: False


def bind(program: PyroProgram, needs: Requirements) -> tuple[Density, Values]:
    """The density and its starting values. If the model raises, other types are tried."""
    first_error = None
    for variant, dtype in _variants(program):
        try:
            density, start = _search(variant, dtype, needs)
        except (RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, NoStartingPoint | WrongBlackBox):
                raise
            first_error = first_error or error
            continue
        if dtype == torch.float32:
            warnings.warn(
                f"The model runs only in float32 precision ({first_error}). With many "
                "observations that rounds the log density too coarsely; convert it to float64.",
                stacklevel=2,
            )
        return _without_idle_promotion(density, start), start
    assert first_error is not None
    raise first_error


def _without_idle_promotion(density: Density, start: Values) -> Density:
    if default_is_single():
        return density
    plain = replace(density, program=replace(density.program, promotes=False))
    with torch.no_grad(), Promotion() as spy:
        plain.log_density(plain.run(start))
    return density if spy.has_promoted else plain


def _variants(program: PyroProgram) -> Iterator[tuple[PyroProgram, torch.dtype]]:
    yield program, torch.float64
    if any(isinstance(x, np.ndarray) for x in (*program.args, *program.kwargs.values())):
        args = tuple(map(_as_tensor, program.args))
        kwargs = {key: _as_tensor(value) for key, value in program.kwargs.items()}
        yield replace(program, args=args, kwargs=kwargs), torch.float64
    yield replace(program, detach_numpy=True), torch.float64
    yield program, torch.float32


def _as_tensor(x: Any) -> Any:
    return torch.tensor(x.copy()) if isinstance(x, np.ndarray) and x.dtype.kind in "fiub" else x


def _search(
    program: PyroProgram, dtype: torch.dtype, needs: Requirements
) -> tuple[Density, Values]:
    previous: Values = {}
    for _ in range(MAX_TRIES):
        try:
            density, values = _first_run(program, dtype, needs)
            with _explaining_enumeration(density):
                fault = _fault(density, values, needs)
            if fault is None:
                return density, values
            has_same_sites = previous.keys() == values.keys()
            if has_same_sites and all(map(torch.equal, previous.values(), values.values())):
                break  # The start is not random, so more tries would not help.
            previous = values
        except (Abort, torch.linalg.LinAlgError) as error:
            fault = str(error)
    raise NoStartingPoint(
        f"Found no starting point: {fault}. Check the data for NaN and impossible values, "
        "or pass init_strategy=pyro.infer.autoguide.init_to_value(values={...})."
    )


@contextmanager
def _explaining_enumeration(density: Density) -> Iterator[None]:
    """The model has just run with single discrete values, so enumeration is what makes it fail."""
    try:
        yield
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        if not density.summed or isinstance(
            error, torch.linalg.LinAlgError | WrongBlackBox | NoStartingPoint
        ):
            raise
        raise ValueError(
            f"The discrete site {quoted(sorted(density.summed))} cannot be summed out, because the "
            f"model fails on all of its values at once: {error} Write the model so that it "
            "broadcasts, or sample the site with InvolutiveMH."
        ) from error


def prior_draws(program: PyroProgram, count: int) -> list[Values]:
    """The latents of those of `count` runs that do not fail, with a stand-in for flat priors."""

    def supply(site: Message) -> None:
        site["value"] = _by_strategy(lambda site: site["fn"].sample(), site, Unconstrained())

    draws = []
    for _ in range(count):
        with torch.no_grad(), suppress(Abort, torch.linalg.LinAlgError):
            draws.append({n: s["value"] for n, s in latent_sites(program.run(supply)).items()})
    return draws


def _first_run(
    program: PyroProgram, dtype: torch.dtype, needs: Requirements
) -> tuple[Density, Values]:
    whites: Values = {}

    def initial_value(site: Message) -> Tensor:
        gaussian = is_always_whitened(site["fn"]) and gaussian_of(site["fn"])
        if not gaussian:
            return _initial_value(needs, site)
        whites[site["name"]] = gaussian.mean.new_empty(gaussian.white_shape).normal_()
        return gaussian.mean + gaussian.colour(whites[site["name"]])

    initialised = InitMessenger(initial_value)(program.fn)
    with torch.no_grad():
        trace = replace(program, fn=initialised).run(lambda site: None)
    latents = latent_sites(trace)
    if unknown := sorted((needs.initial_params or {}).keys() - latents.keys()):
        raise NoStartingPoint(f"initial_params names {quoted(unknown)}, which is no latent site.")
    summed = _summed_sites(latents, needs.held_discrete)
    values = {name: site["value"].detach() for name, site in latents.items() if name not in summed}
    if not values:
        raise NoStartingPoint("The model has no latent site that this kernel can sample.")
    sites = {
        name: Site(latents[name]["fn"], x.shape, x.dtype, x.device) for name, x in values.items()
    }
    frames = [frame for site in scored_sites(trace) for frame in site["cond_indep_stack"]]
    nesting = needs.max_plate_nesting or max((-f.dim for f in frames if f.vectorized), default=0)
    for name, noise in whites.items():
        sites[white(name)], values[white(name)] = white_site(sites[name], noise.shape), noise
    density = Density(program, sites, summed, nesting, needs.transforms, dtype, frozenset(whites))
    return density, {name: value.to(torch.float64) for name, value in values.items()}


def _summed_sites(latents: Mapping[str, Message], held: Callable[[str], bool]) -> frozenset[str]:
    names = [name for name, site in latents.items() if is_discrete(site["fn"]) and not held(name)]
    if endless := [name for name in names if not latents[name]["fn"].has_enumerate_support]:
        raise NoStartingPoint(
            f"Site {quoted(endless)} is discrete and cannot be summed out, and this kernel moves "
            "only continuous sites. Use InvolutiveMH, or DiscreteMH beside this kernel in Gibbs."
        )
    return frozenset(names)


def _initial_value(needs: Requirements, site: Message) -> Tensor:
    name, fn = site["name"], site["fn"]
    chart = Unconstrained((needs.transforms or {}).get(name))
    if needs.initial_params and name in needs.initial_params:
        value = needs.initial_params[name].detach()
        value = value if is_discrete(fn) else chart.bijection(fn)(value)
    elif needs.init_strategy is None and needs.gaussian_reference(name) and gaussian_of(fn):
        value = fn.sample()  # Uniform noise is no draw of a smooth field.
    else:
        value = _by_strategy(needs.init_strategy, site, chart)
    try:
        return value.expand(fn.shape())
    except RuntimeError:
        raise NoStartingPoint(
            f'The initial value of site "{name}" has shape {tuple(value.shape)}, '
            f"but the site has shape {tuple(fn.shape())}."
        ) from None


def _by_strategy(strategy: InitStrategy | None, site: Message, chart: Unconstrained) -> Tensor:
    """Pyro's strategies draw from the prior, which a flat one cannot do. Ours does not need to."""
    fn = site["fn"]
    try:
        if strategy is not None:
            value = torch.as_tensor(strategy(site))
            return value if is_discrete(fn) or value.is_floating_point() else value.to(_like(fn))
    except NotImplementedError:
        pass
    if is_discrete(fn):
        return fn.sample()
    try:
        bijection = chart.bijection(fn)
    except NotImplementedError:
        raise NoStartingPoint(
            f'Site "{site["name"]}" lives on {fn.support}, which has no unconstrained '
            "coordinates. Reparametrise it with pyro.poutine.reparam."
        ) from None
    like = _like(fn)
    shape = bijection.inv(like.expand(fn.shape())).shape  # `inverse_shape` would import SymPy
    return bijection(4 * torch.rand(shape, dtype=like.dtype, device=like.device) - 2)


def _like(fn: Any) -> Tensor:
    """A scalar with the type and device of the distribution's parameters."""
    for part in vars(fn).values():
        if isinstance(part, Tensor) and part.is_floating_point():
            return part.new_zeros(())
        if isinstance(part, torch.distributions.Distribution):
            return _like(part)
    return torch.zeros(())


def _fault(density: Density, values: Values, needs: Requirements) -> str | None:
    """What is wrong with starting at `values`, if anything."""
    names = [name for name in density.continuous if needs.differentiated(name)]
    potential = Potential(density, density.unconstrained(names), values, gradient=bool(names))
    flat = density.layout.pack(values)
    position = potential.position_of(flat)
    if on_edge := potential.layout.sites_where(~position.isfinite()):
        return f"site {quoted(on_edge)} is on the edge of its support"
    random_state = torch.get_rng_state()
    energy, gradient, _ = potential.evaluate(position, flat)
    drew_numbers = energy.isfinite() and not torch.equal(random_state, torch.get_rng_state())
    if drew_numbers and energy != potential.evaluate(position, flat)[0]:
        raise NoStartingPoint(
            "The model's density is random, so the posterior would not be exact. Remove dropout, "
            "subsampling and any random numbers that do not come from pyro.sample."
        )
    if not energy.isfinite():
        return f"the log density of site {quoted(_infinite_sites(density, values))} is not finite"
    if broken := potential.layout.sites_where(~gradient.isfinite()):
        return (
            f"the density is finite but its gradient at site {quoted(broken)} is not (a NaN on "
            "the unused side of a mask or torch.where does this)"
        )
    return None


def _infinite_sites(density: Density, values: Values) -> list[str]:
    trace = density.run(values).trace
    with density.program.numerics():
        return [site["name"] for site in scored_sites(trace) if not log_prob(site).isfinite()]
