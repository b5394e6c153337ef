"""What a call of `sample` returns and warns of, once its chains have stopped."""

import json
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..chains.convergence import findings
from ..version import __version__
from ..warning_classes import ResultsWarning
from .fitted import site_attributes
from .inference_data import to_arviz, to_datasets
from .labels import Labels
from .predictive import Predictive
from .results import collect, collect_warmup, record_of
from .scheduler import Scheduler
from .segments import PHASES, Job
from .simulation import Draws
from .stopping import Stopping, least_ess

logger = logging.getLogger(__name__)

SELECTED = ("posterior", "warmup_posterior", "prior")  # the groups that `var_names` applies to
STACKLEVEL = 5  # `Outcome.warn`, `sample` and its two decorators lie below the user's line.


class Outcome:
    """The draws of a run as groups of arrays. It must be made while the store is still open."""

    def __init__(self, job: Job, scheduler: Scheduler, stopping: Stopping) -> None:
        self._job, self._scheduler, self._stopping = job, scheduler, stopping
        self._stretch = stretch = scheduler.stretch()
        self._way_on = " The same call carries on." if job.is_checkpointed else ""
        if not stretch.chains and stopping.reason == "max_seconds":
            raise TimeoutError(
                f"max_seconds={stopping.max_seconds:g} passed before warm-up had ended, so there "
                f"are no draws. Raise it, or lower warmup_steps.{self._way_on}"
            )
        if not stretch.chains:
            raise KeyboardInterrupt
        logger.info("%s ended the run after %d draws a chain.", stopping.reason, stretch.length)
        self._size = len(stretch.chains), stretch.length
        self._diagnostics = {c: scheduler.segments[c].diagnostics for c in stretch.chains}
        self._results = collect(stretch, scheduler.description)
        self._groups = dict(self._results.groups)
        self._warnings: list[Warning] = []
        if stretch.first:
            warmup = stretch._replace(first=0, length=stretch.first)
            self._groups |= collect_warmup(warmup, scheduler.description)

    def add_predictive_draws(self, prior: bool, posterior: bool) -> None:
        """Simulate from the prior or the posterior, unless the user has interrupted the run."""
        if self._stopping.reason == "interrupt" or not (prior or posterior):
            return
        predictive = Predictive(
            self._job,
            self._scheduler.workers(),
            lambda message, category: self._warnings.append(category(message)),
            self._stretch.store.folder,
        )
        if prior:
            self._groups |= predictive.prior(self._size)
        if posterior:
            has_summed_sites = any(x["summed sites"] for x in self._diagnostics.values())
            draws = Draws(self._groups["posterior"], self._size)
            self._groups |= predictive.posterior(draws, has_summed_sites)

    def to_arviz(self, labels: Labels) -> Any:
        groups, model, names = dict(self._groups), self._scheduler.description, self._job.var_names
        diagnostics = list(self._diagnostics.values())
        if None not in (steps := [chain.get("step size") for chain in diagnostics]):
            step_size = np.broadcast_to(np.array(steps)[:, None], self._size)
            groups["sample_stats"] = groups["sample_stats"] | {"step_size": step_size}
        if names is not None:
            for group in groups.keys() & SELECTED:
                groups[group] = {name: x for name, x in groups[group].items() if name in names}
        datasets = to_datasets(groups, model, labels)
        datasets["sample_stats"].attrs["diagnostics"] = json.dumps(diagnostics, default=vars)
        # A posterior without sites would otherwise have no axes.
        posterior = datasets["posterior"].assign_coords(datasets["sample_stats"].coords)
        seconds = [self._scheduler.seconds[chain] for chain in self._stretch.chains]
        datasets["posterior"] = posterior.assign_attrs(
            inference_library="pyro_involutive",
            inference_library_version=__version__,
            seed=str(self._job.seed),
            stopped_by=self._stopping.reason,
            total_seconds=self._stopping.seconds,
            **{f"{phase}_seconds": np.array([x[phase] for x in seconds]) for phase in PHASES},
            **site_attributes(model.dtypes, posterior, diagnostics[0]["summed sites"]),
        )
        return to_arviz(datasets)

    def warn(self) -> None:
        """Warn of what the results lack, and of draws that are in doubt."""
        record = record_of(self._results, self._stretch.chains)
        shortfalls = map(ResultsWarning, self._shortfalls())
        for warning in (*shortfalls, *self._warnings, *findings(record, self._diagnostics)):
            warnings.warn(warning, stacklevel=STACKLEVEL)

    def _shortfalls(self) -> Iterator[str]:
        """Say what the run lacks of all that was asked for."""
        stopping, (chains, count) = self._stopping, self._size
        reason, wanted_chains = stopping.reason, len(self._job.initial_params)
        is_open = stopping.target_ess or (not stopping.is_count_given and self._job.has_deadline)
        goal = "" if is_open else f" of {stopping.num_samples}"
        after = f"after {count}{goal} draws in {chains} of {wanted_chains} chains"
        needs_data = self._job.log_likelihood or self._job.stores_latents
        if needs_data and not self._scheduler.description.observed:
            yield (
                "No site of the model is observed, so there is no log_likelihood or "
                "posterior_predictive. Check that the data reach an obs= and are not None."
            )
        if reason == "interrupt":
            yield f"Interrupted {after}.{self._way_on}"
        elif stopping.target_ess and reason != "target_ess":
            ess = least_ess(self._results.groups["posterior"])
            yield (
                f"{reason} ended the run {after}, with a least ESS of {ess:.0f} for a target_ess "
                f"of {stopping.target_ess:g}. Raise {reason} to get more."
            )
        elif reason == "max_seconds" and (goal or chains < wanted_chains):
            yield f"max_seconds ended the run {after}.{self._way_on}"
