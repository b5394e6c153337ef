"""From a user's model and data to a density and a point at which it is finite."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..native import Abort
from ..warning_classes import ModelWarning
from .agreement import require_agreement
from .arrays import AmbiguousData
from .black_box import WrongBlackBox
from .conversion import with_converted_data
from .density import Density
from .derivatives import is_missing_derivative, line_without_derivative
from .determinism import SeedsGenerator, randomness
from .initialization import DISCRETE_RECIPE, Guess, NoStartingPoint, Requirements, first_run
from .layout import Values, quoted
from .model_warnings import warn_of_model
from .potential import Potential
from .precision import Promotion, default_is_single
from .pyro_program import PyroProgram, log_prob, scored_sites

TRIES, UNIFORM_TRIES = 100, 10
MORE_TRIES, SECONDS = 2000, 2.0  # A quick model gets as many draws from its prior as fit the time.
# The later tries take these in turn. Small radii suit predictors that have not been scaled.
GUESSES = (None, Guess(None), Guess(1.0), None, Guess(None), Guess(0.01), Guess(1e-5), Guess(1e-10))
USUAL = "allow", torch.float64
# What a model may raise when its arrays or its types do not go with our latents.
TYPE_ERRORS = RuntimeError, TypeError, ValueError, AttributeError, LookupError, AssertionError
FINAL = (NoStartingPoint, WrongBlackBox, AmbiguousData)  # No other way to run the model helps.


def model_of_potential(potential_fn: Callable[[Values], Tensor], like: Values) -> None:
    """A `potential_fn` as a model with flat priors."""
    params = {
        name: pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), value.shape))
        for name, value in like.items()
    }
    with poutine.block():
        potential = potential_fn(params)
    pyro.factor("potential_fn", -torch.as_tensor(potential))


def bind(program: PyroProgram, needs: Requirements) -> tuple[Density, Values]:
    """The density and its starting values. If the model raises, other types are tried."""
    first_error, random_state = None, torch.get_rng_state()
    for variant, dtype in ways_to_run(program):
        torch.set_rng_state(random_state)  # A seed gives one start, whatever the types of the data.
        try:
            density, start = _search(variant, dtype, needs)
            if start:
                density = _without_needless_precautions(density, start)
                require_agreement(density, start, program)
        except SeedsGenerator:
            torch.set_rng_state(random_state)
            return bind(replace(program, seeds_generator=True), needs)
        except FINAL:
            raise
        except TYPE_ERRORS as error:
            if variant.numpy != "forbid":
                first_error = first_error or error
            if first_error and error is not first_error and (variant.numpy, dtype) == USUAL:
                first_error.add_note(f"With its arrays converted, the model raised {error!r}")
            continue
        if dtype == torch.float32:
            warnings.warn(
                f"The model runs only in float32 precision ({first_error}). With many "
                "observations that rounds the log density too coarsely; convert it to float64.",
                ModelWarning,
                stacklevel=2,
            )
        if start:
            warn_of_model(density, start)
        return density, start
    assert first_error is not None
    raise first_error


def ways_to_run(program: PyroProgram) -> Iterator[tuple[PyroProgram, torch.dtype]]:
    """Yield variants of a model, each with the type of its latents, from the best to the worst.

    Where a latent meets an array, NumPy takes over and the gradient is lost. So a model with
    arrays is first tried in ways that rule that out.
    """
    yield replace(program, numpy="forbid"), torch.float64
    converted = []
    for variant in with_converted_data(program):
        converted.append(variant)
        yield replace(variant, numpy="forbid"), torch.float64
    for variant in (program, *converted):
        yield variant, torch.float64
    yield replace(program, numpy="detach"), torch.float64
    for variant in (program, *converted):
        yield variant, torch.float32


def _without_needless_precautions(density: Density, start: Values) -> Density:
    """Turn off whatever part of `Promotion` the model has no need of, since it slows eager runs."""
    program = density.program
    program = replace(program, numpy="allow") if program.numpy == "forbid" else program
    plain = replace(density, program=replace(program, promotes=False))
    with torch.no_grad(), Promotion(program.numpy, program.widens) as promotion:
        plain.log_density(plain.run(start))
        was_needed, program = promotion.was_needed, replace(program, copies=promotion.has_copied)
    if not (was_needed or default_is_single()):
        return replace(density, program=replace(program, promotes=False))
    density = replace(density, program=program)
    quick = replace(density, program=replace(program, promotes_scores=False))
    if not (program.copies or program.widens or promotion.has_differentiated):
        with torch.no_grad(), suppress(RuntimeError):
            if quick.log_density(quick.run(start)) == density.log_density(density.run(start)):
                return quick
    return density


def _guesses() -> Iterator[Guess | None]:
    deadline = time.monotonic() + SECONDS
    for attempt in range(TRIES):
        yield GUESSES[attempt % len(GUESSES)] if attempt >= UNIFORM_TRIES else None
    for _ in range(MORE_TRIES):
        if time.monotonic() < deadline:
            yield Guess(None)


def _search(
    program: PyroProgram, dtype: torch.dtype, needs: Requirements
) -> tuple[Density, Values]:
    previous: Values = {}
    for guess in _guesses():
        try:
            density, values = first_run(program, dtype, needs, guess)
            with _explaining_enumeration(density):
                fault = _fault(density, values, needs) if values else None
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
    except (torch.linalg.LinAlgError, *FINAL):
        raise
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        if not density.summed:
            raise
        raise ValueError(
            f"The discrete site {quoted(sorted(density.summed))} cannot be summed out, because the "
            f"model fails on all of its values at once: {error} Write the model so that it "
            f"broadcasts, or sample the site with {DISCRETE_RECIPE}."
        ) from error


def _fault(density: Density, values: Values, needs: Requirements) -> str | None:
    """What is wrong with starting at `values`, if anything."""
    names = [name for name in density.continuous if needs.differentiated(name)]
    potential = Potential(density, density.unconstrained(names), values, gradient=bool(names))
    flat = density.layout.pack(values)
    position = potential.position_of(flat)
    if on_edge := potential.layout.sites_where(~position.isfinite()):
        return f"site {quoted(on_edge)} is on the edge of its support"
    try:
        energy, gradient, _ = potential.evaluate(position, flat)
    except RuntimeError as error:
        if not is_missing_derivative(error):
            raise
        line = line_without_derivative(lambda: potential.value(position.requires_grad_(), flat))
        raise NoStartingPoint(
            f"This kernel needs the gradient, but torch has none for {line} ({error}). Use "
            "RandomWalk, alone or in Gibbs for the sites that reach this line, or wrap the "
            "function in black_box with a vjp."
        ) from error
    if not energy.isfinite():
        return f"the log density of site {quoted(_infinite_sites(density, values))} is not finite"
    if advice := randomness(torch.no_grad()(lambda: potential.value(position, flat)), energy):
        raise NoStartingPoint(
            f"The model's density is random, so the posterior would not be exact. {advice}"
        )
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
