"""The first run of a model, which shows its sites and gives them starting values."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from pyro.distributions import Delta
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor
from torch.distributions import biject_to

from ..native import Abort
from .arrays import complete
from .constraints import Circle, Image, Wrap
from .corrections import corrected
from .density import Density, Site, white, white_site
from .gaussians import gaussian_of, is_always_whitened, white_shape_of
from .layout import Values, quoted
from .observations import Message, innermost
from .probes import fixed_seed
from .pyro_program import PyroProgram, is_weighted, latent_sites, scored_sites
from .supports import Unconstrained, is_discrete, support_of

InitStrategy = Callable[..., Any]
DISCRETE_RECIPE = "Gibbs([DiscreteMH(model), NUTS(model)])"
ROOT_PROBES = 20  # draws of the hyperparameters at which a structured root must exist
Subclass = TypeVar("Subclass", bound=type[Tensor])


class NoStartingPoint(ValueError):
    """The fault lies with the model or its data, so no other way of running it helps."""


def loadable(cls: Subclass) -> Subclass:
    """Let `torch.load` read the tensors of this class. Before 2.4 it reads any by default."""
    if hasattr(torch.serialization, "add_safe_globals"):
        torch.serialization.add_safe_globals([cls])
    return cls


@loadable
class Constrained(Tensor):
    """Marks an entry of `initial_params` as a site's own value, and not its coordinates."""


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
    only_cpu: bool = False  # whether the run seeds and saves its generator, which is the CPU's


class Guess(NamedTuple):
    """Values within `radius` of the prior's median, or else a draw from the prior."""

    radius: float | None


def as_params(params: Mapping[str, Any] | None) -> Values | None:
    """Starting values as tensors, from numbers, lists and arrays too."""
    if params is None:
        return None
    return {
        name: x if isinstance(x, Tensor) else complete(x, f'initial_params["{name}"]')
        for name, x in params.items()
    }


def prior_draws(program: PyroProgram, count: int) -> list[Values]:
    """The latents of those of `count` runs that do not fail, with a stand-in for flat priors."""

    def supply(site: Message) -> None:
        value = _by_strategy(lambda site: site["fn"].sample(), site)
        site["value"] = _default_value(site, Unconstrained()) if value is None else value

    draws = []
    for _ in range(count):
        with torch.no_grad(), suppress(Abort, torch.linalg.LinAlgError):
            draws.append({n: s["value"] for n, s in latent_sites(program.run(supply)).items()})
    return draws


def near_prior(fn: Any, chart: Unconstrained, like: Tensor, radius: float | None) -> Tensor:
    """Coordinates within `radius` of the prior's median, in units of its spread if that is below
    one. Without a radius they are those of a draw. A prior that has no draws counts as wide."""
    offsets = (2 * torch.rand_like(like) - 1) * (radius or 2)
    try:
        draws = chart.locate(fn, fn.sample((1 if radius is None else 16,)).to(like))
    except NotImplementedError:
        return offsets
    if radius is None:
        return torch.where(draws[0].isfinite(), draws[0], offsets).expand_as(like)
    low, median, high = draws.sort(0)[0][[2, 8, 13]]
    spread = ((high - low) / 2).nan_to_num(1.0)
    median = torch.where(median.abs() > spread, median, 0).nan_to_num(0, 0, 0)
    return (median + spread.clamp(max=1) * offsets).expand_as(like)


def first_run(
    program: PyroProgram, dtype: torch.dtype, needs: Requirements, guess: Guess | None = None
) -> tuple[Density, Values]:
    """Run the model to find its sites, and return its density and a value for each."""
    density, values = _run_once(program, dtype, needs, guess)
    narrower = _narrower_white_shapes(density, values) if program.corrects else {}
    return _run_once(program, dtype, needs, guess, narrower) if narrower else (density, values)


def _narrower_white_shapes(density: Density, values: Values) -> dict[str, tuple[int, ...]]:
    """Find the Gaussian sites whose structured root exists for some hyperparameters only.

    They get the narrower noise of a Cholesky factor throughout, since the field would jump
    wherever one root took over from the other.
    """
    sites, found = density.sites, {}
    for name in (n for n in sorted(density.whitened) if _has_wide_noise(density, n)):
        others = [n for n in density.continuous if n not in density.whitened]
        with fixed_seed(), torch.no_grad():
            for _ in range(ROOT_PROBES):
                with suppress(Abort, NotImplementedError, torch.linalg.LinAlgError):
                    draws = {n: sites[n].fn.sample().to(values[n]) for n in others}
                    fn = density.priors(values | draws, [name])[name]
                    with density.program.numerics():
                        *batch, width = white_shape_of(fn)
                    if width != sites[white(name)].shape[-1]:
                        found[name] = (*batch, sites[name].shape.numel() // math.prod(batch))
    return found


def _has_wide_noise(density: Density, name: str) -> bool:
    return density.sites[white(name)].shape.numel() > density.sites[name].shape.numel()


def _run_once(
    program: PyroProgram,
    dtype: torch.dtype,
    needs: Requirements,
    guess: Guess | None,
    white_shapes: Mapping[str, tuple[int, ...]] | None = None,
) -> tuple[Density, Values]:
    whites: Values = {}

    def supply(site: Message) -> None:
        _require_usable(site, needs)
        if gaussian := is_always_whitened(site["fn"]) and gaussian_of(site["fn"]):
            shape = (white_shapes or {}).get(site["name"]) or white_shape_of(site["fn"])
            whites[site["name"]] = gaussian.mean.new_empty(shape).normal_()
            site["value"] = gaussian.mean + gaussian.colour(whites[site["name"]])
        else:
            site["value"] = _initial_value(needs, site, guess)

    # A strategy goes through Pyro's messenger, so that it reaches sites before any `reparam`.
    fn, strategy = program.fn, needs.init_strategy
    fn = fn if strategy is None else InitMessenger(lambda site: _by_strategy(strategy, site))(fn)
    with torch.no_grad():
        trace = replace(program, fn=fn).run(supply)
    latents = latent_sites(trace)
    if unknown := sorted((needs.initial_params or {}).keys() - latents.keys()):
        raise NoStartingPoint(f"initial_params names {quoted(unknown)}, which is no latent site.")
    summed = _summed_sites(latents, needs.held_discrete)
    values = {name: site["value"].detach() for name, site in latents.items() if name not in summed}
    sites = {n: Site(latents[n]["fn"], x.shape, x.dtype, x.device) for n, x in values.items()}
    frames = [frame for site in scored_sites(trace) for frame in site["cond_indep_stack"]]
    depth = max((-frame.dim for frame in frames if frame.vectorized), default=0)
    nesting = depth if needs.max_plate_nesting is None else needs.max_plate_nesting
    if summed and nesting < depth:
        raise NoStartingPoint(
            f"max_plate_nesting is {nesting}, but the model's plates take {depth} axes, so a "
            "summed-out site would be confused with one of them. Leave it out."
        )
    for name, noise in whites.items():
        sites[white(name)], values[white(name)] = white_site(sites[name], noise.shape), noise
    is_single = any(x.is_discrete and x.dtype == torch.float32 for x in sites.values())
    program = replace(program, widens=is_single and dtype == torch.float64)
    density = Density(program, sites, summed, nesting, needs.transforms, dtype, frozenset(whites))
    return density, {name: value.to(torch.float64) for name, value in values.items()}


def _require_usable(site: Message, needs: Requirements) -> None:
    """Refuse a latent site that no kernel could move, or whose term would not be the model's."""
    name, fn = site["name"], site["fn"]
    if isinstance(innermost(fn), Delta):
        raise NoStartingPoint(
            f'Site "{name}" is a Delta, so no move of it or of its parents would ever be '
            f'accepted. Record a computed value with pyro.deterministic("{name}", value).'
        )
    if is_always_whitened(fn) and is_weighted(site):
        raise NoStartingPoint(
            f'Site "{name}" is inside poutine.scale or poutine.mask, but its {type(fn).__name__} '
            "prior is sampled through its white noise, which cannot be weighted. Move the site "
            "out of the handler, and change its covariance instead."
        )
    _require_declared_support(site)
    like = _like(fn)
    if needs.only_cpu and like.device.type != "cpu":
        raise NoStartingPoint(
            f'Site "{name}" is on the device {like.device}, whose random numbers sample can '
            "neither seed nor save. Move the model to the CPU, or use pyro.infer.MCMC."
        )
    try:
        like.double()
    except TypeError:
        raise NoStartingPoint(
            f'Site "{name}" is on the device {like.device}, which has no float64, and a chain '
            "keeps its state in that type. Move the model and its data to the CPU."
        ) from None


def _require_declared_support(site: Message) -> None:
    try:
        support_of(site["fn"])
    except (NotImplementedError, AttributeError) as error:
        raise NoStartingPoint(
            f'Site "{site["name"]}" is latent, but its {type(site["fn"]).__name__} declares no '
            "support, so its range is unknown. Give the class one, such as "
            "support = constraints.real or constraints.interval(low, high)."
        ) from error


def _summed_sites(latents: Mapping[str, Message], held: Callable[[str], bool]) -> frozenset[str]:
    names = [name for name, site in latents.items() if is_discrete(site["fn"]) and not held(name)]
    if endless := [name for name in names if not latents[name]["fn"].has_enumerate_support]:
        raise NoStartingPoint(
            f"Site {quoted(endless)} is discrete and cannot be summed out, and this kernel moves "
            f"only continuous sites. Use {DISCRETE_RECIPE}, or InvolutiveMH."
        )
    return frozenset(names)


def _initial_value(needs: Requirements, site: Message, guess: Guess | None) -> Tensor:
    name, fn, value = site["name"], site["fn"], site["value"]
    chart = Unconstrained((needs.transforms or {}).get(name))
    if needs.initial_params and name in needs.initial_params:
        given = needs.initial_params[name]
        value = _typed(fn, given.detach().as_subclass(Tensor).clone())
        if not (is_discrete(fn) or isinstance(given, Constrained)):
            value = _from_pyros_coordinates(chart, fn, value)
    elif value is None and not guess and needs.gaussian_reference(name) and gaussian_of(fn):
        value = fn.sample()  # Uniform noise is no draw of a smooth field.
    elif value is None:
        value = _default_value(site, chart)
        if guess and not is_discrete(fn):
            near = near_prior(fn, chart, chart.locate(fn, value), guess.radius)
            value = chart.bijection(fn)(near)
    if isinstance(support_of(fn), Circle):
        value = Wrap()(value)  # The user may have given an angle of another period.
    try:
        return value.expand(fn.shape())
    except RuntimeError:
        raise NoStartingPoint(
            f'The initial value of site "{name}" has shape {tuple(value.shape)}, '
            f"but the site has shape {tuple(fn.shape())}."
        ) from None


def _from_pyros_coordinates(chart: Unconstrained, fn: Any, coordinates: Tensor) -> Tensor:
    """`initial_params` are in Pyro's coordinates, which are those of the declared support."""
    support = support_of(fn)
    if chart.transform is None and isinstance(support, Image):
        return biject_to(support.declared)(coordinates)
    return chart.bijection(fn)(coordinates)


def _by_strategy(strategy: InitStrategy, site: Message) -> Tensor | None:
    """None where the strategy fails, as Pyro's do on a flat prior or a sphere."""
    site = site | {"fn": corrected(site["fn"], is_latent=True)}
    _require_declared_support(site)
    try:
        value = None if is_always_whitened(site["fn"]) else strategy(site)
    except NotImplementedError:
        return None
    if value is None or isinstance(value, Tensor):
        return None if value is None else _typed(site["fn"], value)
    return _typed(site["fn"], complete(value, f'The initial value of site "{site["name"]}"'))


def _typed(fn: Any, value: Tensor) -> Tensor:
    """Whether the user wrote 5 or 5.0 must not decide the type of a site."""
    if is_discrete(fn):
        with torch.random.fork_rng(devices=[]):
            return value.to(fn.sample().dtype)
    return value if value.is_floating_point() else value.to(_like(fn))


def _default_value(site: Message, chart: Unconstrained) -> Tensor:
    fn = site["fn"]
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
    try:  # This is tried first because `inverse_shape` imports SymPy, which takes long.
        shape = bijection.inv(like.expand(fn.shape())).shape
    except torch.linalg.LinAlgError:
        shape = bijection.inverse_shape(fn.shape())
    return bijection(4 * torch.rand(shape, dtype=like.dtype, device=like.device) - 2)


def _like(fn: Any) -> Tensor:
    """A scalar with the type and device of the distribution's parameters."""
    for part in vars(fn).values():
        if isinstance(part, Tensor) and part.is_floating_point():
            return part.new_zeros(())
        if isinstance(part, torch.distributions.Distribution):
            return _like(part)
    return torch.zeros(())
