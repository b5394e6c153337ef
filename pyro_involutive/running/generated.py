"""What follows from a draw: deterministic sites and the pointwise log-likelihood."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..chains.chain import ChainSettings
from ..chains.padding import unpadded
from ..native import Abort, Program, attempt, compiled_if_possible
from ..posterior.binding import prior_draws
from ..posterior.density import Density
from ..posterior.layout import Values, quoted
from ..posterior.probes import fixed_seed
from ..posterior.pyro_program import pointwise_log_prob, scored_sites
from ..posterior.structures import replay, trace_at

PRIOR_DRAWS = 50

Key = tuple[str, str]  # an ArviZ group and a site


class GeneratedQuantities:
    def __init__(
        self, density: Density, start: Values, log_likelihood: bool, settings: ChainSettings
    ) -> None:
        self._density, self._log_likelihood = density, log_likelihood
        found = [self._read(trace_at(density, start))]
        if density.has_jumps:
            found = self._prior_runs() or found
        elif density.summed:
            found.append(self._read(replay(density, start)))
        self.shapes = {
            key: tuple(value.shape)
            for key, value in found[0].items()
            if all(key in other and other[key].shape == value.shape for other in found)
        }
        if lost := sorted({key[1] for other in found for key in other.keys() - self.shapes}):
            settings.warn(
                f"The results leave out site {quoted(lost)}, which changes its shape or depends on "
                "a discrete site that is summed out."
            )
        self._size = sum(map(math.prod, self.shapes.values()))
        self._of_flat: Any = self._from_flat
        if self._size and settings.compile and not density.has_jumps:
            self._of_flat = compiled_if_possible(self._from_flat, density.layout.pack(start))

    def __call__(self, draws: Values) -> Tensor:
        """The generated quantities, in one row for each of the draws."""
        like = next(iter(draws.values()))
        rows = like.new_empty(len(like), self._size)
        if not self._size:
            return rows
        if self._density.has_jumps:
            for index, row in enumerate(rows):
                row.copy_(self._row(unpadded({name: x[index] for name, x in draws.items()})))
            return rows
        flat = self._density.layout.pack_rows(draws)
        if isinstance(self._of_flat, Program):
            self._of_flat.bind_many(flat, rows)(len(rows))
            return rows
        return torch.stack([self._of_flat(values) for values in flat])

    def _from_flat(self, flat: Tensor) -> Tensor:
        values, unknown = self._density.layout.unpack(flat), flat.new_full((self._size,), math.nan)
        return attempt(lambda: self._row(values), unknown)[1]

    def _row(self, values: Values) -> Tensor:
        found, like = self._read(trace_at(self._density, values)), next(iter(values.values()))
        parts = (
            found[key]
            if key in found and found[key].shape == shape
            else like.new_full(shape, math.nan)
            for key, shape in self.shapes.items()
        )
        return torch.cat([part.reshape(-1).to(like) for part in parts])

    def _read(self, trace: Any) -> dict[Key, Tensor]:
        found = {
            ("posterior", name): site["value"].detach()
            for name, site in trace.nodes.items()
            if site.get("infer", {}).get("_deterministic") and isinstance(site["value"], Tensor)
        }
        with torch.no_grad(), self._density.program.numerics():
            for site in scored_sites(trace) if self._log_likelihood else ():
                if site["is_observed"] and not site["infer"].get("is_auxiliary"):
                    found["log_likelihood", site["name"]] = pointwise_log_prob(site)
        return found

    def _prior_runs(self) -> list[dict[Key, Tensor]]:
        """The seed is fixed, since all chains must arrive at the same shapes."""
        found = []
        with fixed_seed():
            for values in prior_draws(self._density.program, PRIOR_DRAWS):
                with suppress(Abort, torch.linalg.LinAlgError):
                    found.append(self._read(replay(self._density, values)))
        return found
