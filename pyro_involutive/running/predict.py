"""Predictions for new data, from the draws of a finished run."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch

from ..posterior.layout import quoted
from ..posterior.pyro_program import Model, PyroProgram
from ..signatures import checks_keywords
from ..version import __version__
from ..warning_classes import ModelWarning, PerformanceWarning, ResultsWarning, WarnOnce
from ..workers import Workers
from .arguments import as_names, require_counts
from .consistency import doubts, lost_labels, require_same_entries, require_use_of_draws
from .fitted import Fitted, fitted_of
from .forward import Output, Request
from .generated import factors_of
from .inference_data import to_arviz, to_datasets
from .labels import Dims, Labels
from .simulation import Draws, Simulated, simulate

GROUPS: dict[Output, str] = {
    "drawn": "predictions",
    "computed": "predictions",
    "observation": "predictions",
    "log_likelihood": "log_likelihood",
}


@checks_keywords
@torch.inference_mode(False)
def predict(
    result: Any,
    model: Model,
    *args: Any,
    var_names: Collection[str] | None = None,
    redraw: Collection[str] = (),
    seed: int | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Dims | None = None,
    n_jobs: int | None = None,
    compile: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Run `model(*args, **model_kwargs)` once for each draw of a result, and return predictions.

    Latent sites take their values from the draw, and sites that it lacks are sampled. If a plate
    has grown, as with a new group, its first entries keep their fitted values and the others are
    drawn from their prior, given the rest of the draw. Any other change of shape is an error.

    Use it for new inputs and for cross-validation. To replicate the data that were fitted, pass
    `posterior_predictive=True` to `sample`.

    Args:
        result: What `sample` has returned, or a `pyro.infer.MCMC` that has run.
        model: The model that was fitted, or another one with the same latent sites.
        *args: The model's arguments, such as new inputs.
        var_names: The sites to return among the predictions. By default these are all of them.
        redraw: Latent sites that are drawn from their prior although they were fitted. Name any
            that belong to single rows, since the new rows are not the old ones.
        seed: One seed gives the same predictions on every backend. By default it comes from
            torch's generator.
        coords: The labels along each named axis, as for `sample`. Those of a fitted plate must
            begin with the ones that it had in the fit.
        dims: The names of each site's axes, as for `sample`. By default they are those that
            the axes have in `result`.
        n_jobs: The number of worker processes, as in joblib. They pay for a slow simulator.
        compile: Whether to compile the model. If that is not possible, there is a warning.
        model_kwargs: The model's keyword arguments.

    Returns:
        ArviZ data with the chains and draws of `result`. Its group `predictions` holds the sites
            that were sampled or have grown, the deterministic sites, and new values of the observed
            sites. If any site is observed, `log_likelihood` has a term for each of its rows, and
            `observed_data` has their values.

    Examples:
        >>> def model(x, y=None):
        ...     slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        ...     with pyro.plate("rows", len(x)):
        ...         pyro.sample("y", dist.Normal(slope * x, 0.1), obs=y)
        >>> x = torch.linspace(0, 1, 20)
        >>> result = pi.sample(pi.NUTS(model), x, 2 * x, progress=False)
        >>> new = pi.predict(result, model, torch.tensor([2.0, 3.0]))
        >>> new.predictions["y"].mean(("chain", "draw")).values.round()
        array([4., 6.])
    """
    fitted, warn = fitted_of(result), WarnOnce()
    labels = Labels(coords, dims, fitted.dims)
    if not callable(model):
        raise TypeError(f"predict needs the model after the result, not a {type(model).__name__}.")
    seed = int(torch.randint(2**62, ())) if seed is None else seed
    require_counts(0, seed=seed)
    require_counts(1, draws=min(fitted.size))
    names, redrawn = as_names("var_names", var_names), set(as_names("redraw", redraw) or ())
    if unknown := sorted(redrawn - {*fitted.draws, *fitted.latents, *fitted.summed}):
        raise ValueError(f"redraw names {quoted(unknown)}, which is no site of the result.")
    fitted = fitted._replace(draws={n: x for n, x in fitted.draws.items() if n not in redrawn})
    require_same_entries(fitted, labels.coords)
    refused = {
        name: f'Site "{name}" was fitted, but the result has none of its draws. Sample again and '
        "keep it in var_names or save_params, or name it in redraw to draw it from its prior."
        for name in fitted.latents.keys() - fitted.draws.keys() - redrawn
    }
    simulated = simulate(
        PyroProgram(model, args, dict(model_kwargs or {})),
        Request(GROUPS, names=names, refused=refused),
        Draws(fitted.draws, fitted.size),
        (seed,),
        Workers.of(n_jobs, threads=1),
        compile,
        warn,
    )
    require_use_of_draws(fitted, simulated, redrawn)
    _require_outputs(simulated, names)
    for message, category in _warnings(fitted, simulated):
        warn(message, category)
    datasets = to_datasets(simulated.groups, simulated.model, labels)
    for group in simulated.groups:
        sizes = datasets[group].sizes
        for message in lost_labels(fitted, sizes, labels.coords):
            warn(message, ResultsWarning)
        kept = {axis: x for axis, x in fitted.labels.items() if sizes.get(axis) == len(x)}
        kept = {axis: x for axis, x in kept.items() if axis not in labels.coords}
        datasets[group] = datasets[group].assign_coords(kept | fitted.coords)
        datasets[group].attrs.update(
            inference_library="pyro_involutive",
            inference_library_version=__version__,
            seed=str(seed),
        )
    return to_arviz(datasets)


def _require_outputs(simulated: Simulated, names: Collection[str] | None) -> None:
    if unknown := sorted(set(names or ()) - simulated.groups.get("predictions", {}).keys()):
        raise ValueError(
            f"var_names names {quoted(unknown)}, which this model neither samples anew nor "
            "records with pyro.deterministic. Fitted sites are in the result itself."
        )
    if not simulated.groups:
        raise ValueError("There is nothing to predict: the draws hold every site of this model.")


def _warnings(fitted: Fitted, simulated: Simulated) -> Iterator[tuple[str, type[Warning]]]:
    for message in doubts(fitted, simulated):
        yield message, ModelWarning
    if factors := factors_of(simulated.trace):
        message = (
            f"The predictions and the log-likelihood ignore the factor {quoted(factors)}. They are "
            "right only if it holds no new observations and bears on no site that is drawn anew."
        )
        yield message, ResultsWarning
    if reason := simulated.fallback:
        message = f"The model runs eagerly, which is slower: {reason}. compile=False silences this."
        yield message, PerformanceWarning
