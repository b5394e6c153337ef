"""Reading the draws of a model whose sites come, go or grow."""

from collections.abc import Mapping

from torch import Tensor

from ..chains.padding import unpadded
from ..posterior.layout import Values


def ragged(samples: Mapping[str, Tensor]) -> list[Values]:
    """The result of `MCMC.get_samples()` as one dict per draw, without NaN padding."""
    rows = zip(*samples.values(), strict=True)
    return [unpadded(dict(zip(samples, row, strict=True))) for row in rows]


def summarize(samples: Mapping[str, Tensor]) -> dict[str, Values]:
    """For each element of each site: how often it is present, and its mean and sd when it is."""
    summary = {}
    for name, draws in samples.items():
        draws = draws.double()
        count, mean = (~draws.isnan()).sum(0), draws.nanmean(0)
        variance = (draws - mean).square().nansum(0) / (count - 1).clamp(min=0)
        summary[name] = {
            "present": count.double() / len(draws),
            "mean": mean,
            "sd": variance.sqrt(),
        }
    return summary
