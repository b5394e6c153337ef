"""Reading the draws of a model whose sites come, go or grow."""

from collections.abc import Mapping

from torch import Tensor

from ..chains.padding import unpadded
from ..posterior.layout import Values


def ragged(samples: Mapping[str, Tensor]) -> list[Values]:
    """Split the draws of a model whose sites come, go or grow into one dict per draw.

    Pyro's `MCMC` needs draws of a fixed shape, so absent sites and elements are filled with NaN.
    This function takes that padding off again. Use it to look at single draws, and `summarize` for
    means over all of them.

    Args:
        samples: The result of `MCMC.get_samples()`, with the draws along the first axis.

    Returns:
        A list with a dict for each draw, from the name of a site to its value in its true shape. A
            site that is absent or empty in a draw is left out of that dict.

    Examples:
        >>> nan = float("nan")
        >>> pi.ragged({"points": torch.tensor([[1.0, 2.0], [3.0, nan], [nan, nan]])})
        [{'points': tensor([1., 2.])}, {'points': tensor([3.])}, {}]
    """
    rows = zip(*samples.values(), strict=True)
    return [unpadded(dict(zip(samples, row, strict=True))) for row in rows]


def summarize(samples: Mapping[str, Tensor]) -> dict[str, Values]:
    """Summarise the draws of a model whose sites come, go or grow.

    Such draws hold NaN wherever a site or an element is absent, which spoils an ordinary mean. For
    a model of fixed shape, `MCMC.summary` or ArviZ says more.

    Args:
        samples: The result of `MCMC.get_samples()`, with the draws along the first axis.

    Returns:
        For the name of each site, a dict of three tensors with an entry for each element.
            `"present"` is the share of the draws that have the element, and `"mean"` and `"sd"` are
            its mean and standard deviation in those draws.

    Examples:
        >>> nan = float("nan")
        >>> summary = pi.summarize({"effect": torch.tensor([1.0, nan, 3.0, nan])})
        >>> summary["effect"]["present"].item(), summary["effect"]["mean"].item()
        (0.5, 2.0)
    """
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
