"""The draws of a finished run, whether `sample` or Pyro's `MCMC` made them."""

import json
import warnings
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from ..chains.thinned_draws import MAX_KEPT, is_too_coarse
from ..posterior.layout import quoted
from ..signatures import checks_keywords
from ..warning_classes import ResultsWarning


class Fitted(NamedTuple):
    """The draws of a run, and what it recorded of its model."""

    draws: Mapping[str, np.ndarray]  # for each site that was kept, an array by chain and draw
    latents: dict[str, torch.dtype]  # the type of each latent site, also of those not kept
    summed: list[str]  # the discrete sites that were summed out
    coords: dict[str, Any]  # the labels along "chain" and "draw"
    shapes: dict[str, tuple[int, ...]]  # that the latent sites had when they were sampled
    axes: dict[str, dict[str, np.ndarray]]  # for each latent site, the labels of its named axes
    dims: dict[str, list[str | None]]  # for each site, the names of its axes, where they have one
    reordered: list[str]  # the latent sites whose labels are in another order than when sampled
    observed: dict[str, np.ndarray] | None  # the data that were fitted, if the result has them

    @property
    def size(self) -> tuple[int, int]:
        return len(self.coords["chain"]), len(self.coords["draw"])

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The labels along each named axis of the latent sites that have draws."""
        own = (self.axes.get(name, {}) for name in self.draws)
        return {axis: labels for axes in own for axis, labels in axes.items()}


def site_attributes(dtypes: Mapping[str, str], posterior: Any, summed: list[str]) -> dict[str, str]:
    """Return the attributes of a posterior that `fitted_of` reads. netCDF can store them."""
    sites: dict[str, dict[str, Any]] = {name: {"dtype": dtype} for name, dtype in dtypes.items()}
    for name in sites.keys() & posterior.data_vars.keys():
        sites[name] |= {"shape": posterior[name].shape[2:], "labels": _checksums(posterior[name])}
    return {"latent_sites": json.dumps(sites), "summed_sites": json.dumps(summed)}


def fitted_of(result: Any) -> Fitted:
    """Read ArviZ data or an `MCMC`. In data of an older release all sites count as latent."""
    if isinstance(result, MCMC):
        return _of_mcmc(result)
    posterior = getattr(result, "posterior", result)
    observed = getattr(result, "observed_data", None)
    if not {"chain", "draw"} <= set(getattr(posterior, "dims", ())):
        raise TypeError(
            'The result must be what sample returned, with its axes "chain" and "draw", or an MCMC '
            f"that has run, and this {type(result).__name__} is neither. To pick one chain or "
            "draw, pass a list, as in result.sel(chain=[0])."
        )
    arrays = {str(n): x.transpose("chain", "draw", ...) for n, x in posterior.data_vars.items()}
    sites = json.loads(posterior.attrs.get("latent_sites", "{}"))
    latents = {name: getattr(torch, site["dtype"]) for name, site in sites.items()}
    if "latent_sites" not in posterior.attrs:
        default = torch.get_default_dtype()
        latents = {n: torch.long if x.dtype.kind == "i" else default for n, x in arrays.items()}
    data = {} if observed is None else {str(n): x for n, x in observed.data_vars.items()}
    return Fitted(
        draws={name: x.values for name, x in arrays.items()},
        latents=latents,
        summed=json.loads(posterior.attrs.get("summed_sites", "[]")),
        coords={axis: posterior[axis].to_index() for axis in ("chain", "draw")},
        shapes={name: tuple(site["shape"]) for name, site in sites.items() if "shape" in site},
        axes={name: _named_axes(arrays[name]) for name in sites.keys() & arrays.keys()},
        dims={name: _dims(x) for name, x in (data | arrays).items()},
        reordered=[n for n, x in arrays.items() if _is_reordered(x, sites.get(n, {}))],
        observed=None if observed is None else {name: x.values for name, x in data.items()},
    )


def _checksums(array: Any) -> list[tuple[int, int]]:
    """For each of a site's own axes, a checksum of the set of its labels and one of their order."""
    from pandas.util import hash_pandas_object  # It is slow to import, and ArviZ has done so.

    hashes = (hash_pandas_object(array[axis].to_index()).to_numpy() for axis in array.dims[2:])
    return [(zlib.crc32(np.sort(x).tobytes()), zlib.crc32(x.tobytes())) for x in hashes]


def _is_reordered(array: Any, site: Mapping[str, Any]) -> bool:
    if "labels" not in site:
        return False
    pairs = zip(site["labels"], _checksums(array), strict=False)
    return any(old[0] == new[0] and old[1] != new[1] for old, new in pairs)


def _dims(array: Any) -> list[str | None]:
    own = (axis for axis in array.dims if axis not in ("chain", "draw"))
    return [None if axis.startswith(f"{array.name}_dim_") else axis for axis in own]


def _named_axes(array: Any) -> dict[str, np.ndarray]:
    return {axis: array[axis].values for axis in _dims(array) if axis}


def _of_mcmc(mcmc: MCMC) -> Fitted:
    if mcmc._samples is None:
        raise ValueError("This MCMC has not run yet.")
    samples = {n: x.as_subclass(Tensor) for n, x in mcmc.get_samples(group_by_chain=True).items()}
    diagnostics = mcmc._diagnostics[0] or {}
    latents = dict.fromkeys(diagnostics.get("latent sites", ()), torch.get_default_dtype())
    return Fitted(
        draws={name: x.detach().cpu().numpy() for name, x in samples.items()},
        latents=latents | {name: x.dtype for name, x in samples.items()},
        summed=diagnostics.get("summed sites", []),
        coords={"chain": range(mcmc.num_chains), "draw": range(mcmc.num_samples)},
        shapes={},
        axes={},
        dims={},
        reordered=[],
        observed=None,
    )


@checks_keywords
def get_samples(result: Any, group_by_chain: bool = False) -> dict[str, Tensor]:
    """Return the draws of the latent sites as tensors, as Pyro's `MCMC.get_samples` does.

    Use it to hand the result of `sample` to code that expects Pyro's draws, such as
    `pyro.infer.Predictive`. Deterministic sites are left out, and each site has the type in which
    the model draws it, so that a float32 model gets float32 values and a category is an integer.
    To predict for new data, `predict` is quicker.

    Args:
        result: What `sample` has returned, or a `pyro.infer.MCMC` that has run.
        group_by_chain: Whether the chains get a first axis of their own. Otherwise their draws
            follow one another along one axis.

    Returns:
        A new tensor for each latent site that the result holds.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        >>> result = pi.sample(pi.NUTS(model), num_chains=2, progress=False)
        >>> draws = pi.get_samples(result)["x"]
        >>> draws.shape, draws.dtype
        (torch.Size([2000, 3]), torch.float32)
    """
    fitted, samples, coarse = fitted_of(result), {}, []
    for name in sorted(fitted.latents.keys() & fitted.draws.keys()):
        draws, dtype = fitted.draws[name], fitted.latents[name]
        if not dtype.is_floating_point and np.isnan(draws).any():
            dtype = torch.get_default_dtype()  # NaN marks the draws from which a site is absent.
        if is_too_coarse(dtype, draws[0, :MAX_KEPT].astype(float)):
            coarse.append(name)
        tensor = torch.tensor(np.ascontiguousarray(draws), dtype=dtype)
        samples[name] = tensor if group_by_chain else tensor.flatten(0, 1)
    if coarse:
        warnings.warn(
            f"The model's type is too coarse for the spread of site {quoted(coarse)}, whose draws "
            "round to a few values. Use the result itself, or give the prior float64 parameters.",
            ResultsWarning,
            stacklevel=3,
        )
    return samples
