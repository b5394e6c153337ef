"""Long runs: parallel, resumable, and returned as ArviZ data."""

import os
import signal
import tempfile
import uuid
import warnings
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..chains.convergence import findings
from ..kernels.kernel import Kernel
from ..posterior.initialization import as_params
from ..posterior.layout import Values
from ..signatures import checks_keywords
from ..warning_classes import ResultsWarning
from ..workers import Workers
from .identity import describe, digest
from .labels import Dims, Labels
from .predictive import predict
from .results import Groups, collect, to_arviz
from .scheduler import Scheduler
from .segments import Job
from .store import Checkpoint, Store


@checks_keywords
@torch.inference_mode(False)
def sample(
    kernel: Kernel,
    *args: Any,
    num_samples: int = 1000,
    warmup_steps: int = 1000,
    num_chains: int = 1,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    thinning: int = 1,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    coords: Mapping[str, Any] | None = None,
    dims: Dims | None = None,
    initial_params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    threads: int = 1,
    progress: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Run chains of `kernel` on `model(*args, **model_kwargs)`, and return ArviZ data.

    Ctrl-C ends the run early and returns what was drawn. SIGTERM saves, and ends the process.

    Args:
        num_samples: The draws to keep from each chain.
        warmup_steps: The transitions before them, which tune the kernel.
        num_chains: They run in parallel through joblib, whose `parallel_config` picks the backend.
        seed: One seed gives the same draws on every backend, with or without interruptions. By
            default it comes from the checkpoint, or else from torch's generator.
        checkpoint: A folder for the chains' state and draws. The same call resumes from it, and
            one with a larger `num_samples` extends the run.
        checkpoint_seconds: The time between saves. A draw is never cut short for one.
        thinning: The transitions made for each draw that is kept.
        log_likelihood: Whether to return the log-likelihood of each observation.
        posterior_predictive: Whether to return new observations, one set for each draw.
        coords: For the name of an axis, such as that of a plate, the labels along it.
        dims: For the name of a site, the names of its axes. With this or `coords`, the other axes
            are named after their plates, and "plates" asks for only that.
        initial_params: Unconstrained starting values as for Pyro's `MCMC`, with a first axis for
            the chains if there are several.
        n_jobs: The most worker processes, as in joblib. By default enough to fill the cores, once
            the run has shown that they would pay for their start.
        threads: Of torch and BLAS, for each chain.
        progress: Whether to show a bar for each chain.
        model_kwargs: The model's keyword arguments.
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"sample needs one of this package's kernels, such as NUTS(model), not {kernel!r}."
        )
    _require_counts(
        1, num_samples=num_samples, num_chains=num_chains, thinning=thinning, threads=threads
    )
    _require_counts(0, warmup_steps=warmup_steps, seed=0 if seed is None else seed)
    if not checkpoint_seconds >= 0:
        raise ValueError(f"checkpoint_seconds must be zero or more, not {checkpoint_seconds}.")
    kwargs, starts = dict(model_kwargs or {}), _per_chain(as_params(initial_params), num_chains)
    if posterior_predictive and kernel.model is None:
        raise ValueError("posterior_predictive needs a model, and not a potential_fn.")
    labels = Labels(coords, dims)
    chosen_seed = int(torch.randint(2**62, ()) if seed is None else seed)
    store = Store(num_chains, chosen_seed)
    if checkpoint is not None:
        call = {
            "kernel": describe(kernel),
            "data": digest((args, kwargs)),
            "num_chains": num_chains,
            "warmup_steps": warmup_steps,
            "thinning": thinning,
            "log_likelihood": bool(log_likelihood),
            "seed": None if seed is None else chosen_seed,
        }
        store = Checkpoint(Path(checkpoint), call, chosen_seed)
    with store:
        job = Job(
            kernel,
            args,
            kwargs,
            starts,
            num_samples,
            warmup_steps,
            thinning,
            log_likelihood,
            store.seed,
            is_checkpointed=checkpoint is not None,
            stop_file=os.path.join(tempfile.gettempdir(), f"pyro_involutive-{uuid.uuid4()}.stop"),
        )
        workers = Workers.filling(n_jobs, threads)
        scheduler = Scheduler(job, store, labels, workers, checkpoint_seconds, progress)
        is_complete, model = scheduler.run(), scheduler.description
        if scheduler.interrupt.is_termination:
            raise SystemExit(128 + signal.SIGTERM)
        chains = [chain for chain in scheduler.segments if store.records[chain].rows]
        if not chains:
            raise KeyboardInterrupt
        count = min(num_samples, *(store.records[chain].rows for chain in chains))
        results = collect(store, chains, count, model.discrete)
    groups = results.groups
    if posterior_predictive and is_complete:
        groups = groups | _predictions(scheduler, groups["posterior"], chains, count)
    diagnostics = {chain: scheduler.segments[chain].diagnostics for chain in chains}
    data = to_arviz(groups, model, labels, list(diagnostics.values()), store.seed)
    if not is_complete:
        way_on = " The same call carries on." if checkpoint is not None else ""
        warnings.warn(
            f"Interrupted after {count} of {num_samples} draws in {len(chains)} of {num_chains} "
            f"chains.{way_on}",
            ResultsWarning,
            stacklevel=4,
        )
    for warning in findings(results.record, diagnostics):
        warnings.warn(warning, stacklevel=4)
    return data


def _predictions(
    scheduler: Scheduler, posterior: dict[str, np.ndarray], chains: list[int], count: int
) -> Groups:
    calls = [
        (c, {name: x[i] for name, x in posterior.items()}, count) for i, c in enumerate(chains)
    ]
    try:
        found = scheduler.map(predict, calls)
        return {"posterior_predictive": {n: np.stack([x[n] for x in found]) for n in found[0]}}
    except Exception as error:  # The posterior's draws must not be lost to this.
        warnings.warn(
            f"There are no posterior predictive draws: {error!r}", ResultsWarning, stacklevel=5
        )
        return {}


def _require_counts(least: int, **counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {count!r}.")


def _per_chain(params: Values | None, num_chains: int) -> list[Values | None]:
    if params is None or num_chains == 1:
        return [params] * num_chains
    for name, value in params.items():
        if value.shape[:1] != (num_chains,):
            raise ValueError(
                f'initial_params["{name}"] has shape {tuple(value.shape)}, but needs a first axis '
                f"of {num_chains}, one entry for each chain."
            )
    return [{name: value[chain] for name, value in params.items()} for chain in range(num_chains)]
