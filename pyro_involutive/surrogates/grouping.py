"""The modes of a trained surrogate, from the paths of its walkers.

The search's Gaussians describe the peaks that it reached. Training may have found that two of them
are one, or that the mass lies elsewhere, and the chain's jumps must fit the posterior as it is.
"""

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..moves.gaussian import Gaussian
from ..moves.mass import Dense
from ..search.modes import Mode
from ..tuning import mass
from .search import heaviest
from .walkers import Walkers

MOVES = 128  # of each walker


def modes_of(walkers: Walkers, starts: Tensor) -> tuple[list[Gaussian[Dense]], Tensor]:
    """Return a Gaussian for each group of walkers that stay apart from the others, with the
    heaviest first, and as many of their `starts` as were given, which take the groups in turn."""
    paths = walkers.walk(starts, MOVES)
    count, labels = connected_components(_overlaps(paths).cpu().numpy(), directed=False)
    groups = [torch.tensor(labels == label, device=starts.device) for label in range(count)]
    modes = [_fitted(walkers, paths[group].flatten(0, 1)) for group in groups]
    kept = heaviest(modes)
    own = [
        starts[group] for mode in kept for x, group in zip(modes, groups, strict=True) if x is mode
    ]
    turns = (own[i % len(own)].roll(-(i // len(own)), 0)[0] for i in range(len(starts)))
    return [mode.gaussian for mode in kept], torch.stack(list(turns))


def _overlaps(paths: Tensor) -> Tensor:
    """Return for each two paths whether they overlap along the direction that parts them best.

    That is Fisher's discriminant, under the covariance within all the paths.
    """
    means = paths.mean(1)
    within = _root((paths - means[:, None]).flatten(0, 1))
    white = within.whiten((paths - means.mean(0)).flatten(0, 1)).view_as(paths)
    directions = (centres := white.mean(1)) - centres[:, None]  # from each path to each other one
    reach = (white @ directions.mT).amax(1)
    return reach + reach.mT >= 0


def _root(draws: Tensor) -> Dense:
    root = mass.from_draws(Dense(draws.std(0).clamp(min=1e-12).diag()), draws)
    assert isinstance(root, Dense)
    return root


def _fitted(walkers: Walkers, draws: Tensor) -> Mode:
    """Return the Gaussian of some draws. Their mean potential stands for its height."""
    return Mode(Gaussian(draws.mean(0), _root(draws)), float(walkers.potentials(draws).mean()))
