"""The stored draws of a run as arrays, and what the warnings at its end need of them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..chains.convergence import Record
from ..chains.tails import BATCH, Tails
from ..posterior.state import Failure
from .labels import Description
from .store import Store
from .tables import Groups, places_of, split, to_groups

MAX_JUDGED = 4000  # draws of each chain
COUNTS = {("sample_stats", name) for name in ("failure", "n_steps", "tree_depth")}


class Stretch(NamedTuple):
    """The same consecutive rows of several chains of a store."""

    store: Store
    chains: Sequence[int]
    first: int
    length: int

    def chunks(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield a few rows at a time, with the index of their chain and of the first of them."""
        for index, chain in enumerate(self.chains):
            done = 0
            for rows in self.store.chunks(chain, self.length, self.first):
                yield index, done, rows
                done += len(rows)


class Results(NamedTuple):
    groups: Groups
    thinned: dict[str, np.ndarray]  # at most `MAX_JUDGED` draws of each chain's posterior


def collect(stretch: Stretch, model: Description) -> Results:
    """Return the draws of a stretch. Statistics that its kernel never reported are left out."""
    store, size = stretch.store, (len(stretch.chains), stretch.length)
    places, stride = places_of(store.columns), math.ceil(stretch.length / MAX_JUDGED)
    thinned, diverging, is_reported = [], np.empty(size, bool), np.zeros(store.width, bool)
    for index, done, rows in stretch.chunks():
        thinned.append(rows[-done % stride :: stride].copy())
        failures = rows[:, places["sample_stats", "failure"].start]
        diverging[index, done : done + len(rows)] = failures == Failure.DIVERGENCE
        is_reported |= ~np.isnan(rows).all(0)
    groups: Groups = {"posterior": {}}
    groups |= to_groups(
        lambda: (rows for _, _, rows in stretch.chunks()),
        size,
        store.columns,
        COUNTS | {("posterior", name) for name in model.discrete},
        store.folder,
    )
    statistics = groups["sample_stats"].items()
    reported = {n: x for n, x in statistics if is_reported[places["sample_stats", n]].any()}
    groups["sample_stats"] = reported | {"diverging": diverging}
    few = np.concatenate(thinned).reshape(size[0], -1, store.width)
    return Results(groups, split(few, store.columns).get("posterior", {}))


def collect_warmup(stretch: Stretch, model: Description) -> Groups:
    """Return ArviZ's two groups for warm-up, in which only the latent sites are recorded."""
    groups = collect(stretch, model).groups
    latents = {name: x for name, x in groups["posterior"].items() if name in model.dtypes}
    return {"warmup_posterior": latents, "warmup_sample_stats": groups["sample_stats"]}


def record_of(results: Results, chains: Sequence[int]) -> Record:
    """Return what the warnings at the end of a run need of its draws, at a bounded size."""
    posterior, statistics = results.groups["posterior"], results.groups["sample_stats"]
    tails = Tails()
    for index, failures in enumerate(statistics["failure"]):
        for start in range(0, len(failures), BATCH):
            rows = {name: x[index, start : start + BATCH] for name, x in posterior.items()}
            tails.add(rows, failures[start : start + BATCH])

    def latest(name: str) -> dict[int, np.ndarray]:
        return dict(zip(chains, statistics[name][:, -MAX_JUDGED:], strict=True))

    lp = latest("lp") if "lp" in statistics else {}
    energy = latest("energy") if "tree_depth" in statistics else {}
    return Record(results.thinned, lp, energy, tails)
