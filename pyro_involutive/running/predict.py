"""Predictions for new data, from the draws of a finished run."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from pyro.poutine import Trace

from ..posterior.layout import quoted
from ..posterior.pyro_program import Model, PyroProgram, scored_sites
from ..signatures import checks_keywords
from ..version import __version__
from ..warning_classes import PerformanceWarning, ResultsWarning, WarnOnce
from ..workers import Workers
from .arguments import as_names, require_counts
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
        coords: The labels along each named axis, as for `sample`.
        dims: The names of each site's axes, as for `sample`.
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
    fitted, labels, warn = fitted_of(result), Labels(coords, dims), WarnOnce()
    if not callable(model):
        raise TypeError(f"predict needs the model after the result, not a {type(model).__name__}.")
    seed = int(torch.randint(2**62, ())) if seed is None else seed
    require_counts(0, seed=seed)
    require_counts(1, draws=min(fitted.size))
    names, redrawn = as_names("var_names", var_names), set(as_names("redraw", redraw) or ())
    if unknown := sorted(redrawn - {*fitted.draws, *fitted.latents, *fitted.summed}):
        raise ValueError(f"redraw names {quoted(unknown)}, which is no site of the result.")
    refused = {
        name: f'Site "{name}" was fitted, but the result has none of its draws. Sample again and '
        "keep it in var_names or save_params, or name it in redraw to draw it from its prior."
        for name in fitted.latents.keys() - fitted.draws.keys() - redrawn
    }
    simulated = simulate(
        PyroProgram(model, args, dict(model_kwargs or {})),
        Request(GROUPS, names=names, refused=refused),
        Draws({n: x for n, x in fitted.draws.items() if n not in redrawn}, fitted.size),
        (seed,),
        Workers.of(n_jobs, threads=1),
        compile,
        warn,
    )
    _require_use_of_draws(simulated, fitted, redrawn, names)
    if factors := factors_of(simulated.trace):
        warn(
            f"The predictions and the log-likelihood ignore the factor {quoted(factors)}. They are "
            "right only if it holds no new observations and bears on no site that is drawn anew.",
            ResultsWarning,
        )
    if simulated.fallback:
        warn(
            f"The model runs eagerly, which is slower: {simulated.fallback}. compile=False "
            "silences this.",
            PerformanceWarning,
        )
    datasets = to_datasets(simulated.groups, simulated.model, labels)
    for group in simulated.groups:
        datasets[group] = datasets[group].assign_coords(fitted.coords)
        datasets[group].attrs.update(
            inference_library="pyro_involutive",
            inference_library_version=__version__,
            seed=str(seed),
        )
    return to_arviz(datasets)


def _require_use_of_draws(
    simulated: Simulated, fitted: Fitted, redrawn: set[str], names: Collection[str] | None
) -> None:
    """Raise if the predictions ignore what was fitted, or are not the ones that were asked for."""
    sites = [site["name"] for site in scored_sites(simulated.trace)]
    if fitted.draws and not fitted.draws.keys() & sites:
        raise ValueError(
            f"The result has draws of {quoted(sorted(fitted.draws))}, but this model has only the "
            f"sites {quoted(sites)}. Pass the model that was fitted."
        )
    unobserved = (n for n in fitted.summed if n in sites and n not in simulated.model.observed)
    if shared := [n for n in unobserved if n not in redrawn and _is_shared(simulated.trace, n)]:
        raise ValueError(
            f"Site {quoted(shared)} was summed out, so the result lacks its posterior, and it is "
            "shared by several rows. Sample it with Gibbs([DiscreteMH(model), NUTS(model)]), or "
            "name it in redraw if it is new and follows its prior."
        )
    found = simulated.groups.get("predictions", {})
    if unknown := sorted(set(names or ()) - found.keys()):
        raise ValueError(
            f"var_names names {quoted(unknown)}, which this model neither samples anew nor "
            "computes. Fitted sites are in the result itself."
        )
    if not simulated.groups:
        raise ValueError("There is nothing to predict: the draws hold every site of this model.")


def _is_shared(trace: Trace, name: str) -> bool:
    """Whether a site lies outside the innermost plates, and so does not belong to one row."""
    plates = {
        site["name"]: {frame.name for frame in site["cond_indep_stack"]}
        for site in scored_sites(trace)
    }
    return not plates[name] or any(plates[name] < others for others in plates.values())
