"""Long runs: parallel, resumable, and returned as ArviZ data."""

import os
import signal
import tempfile
import uuid
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from ..kernels.kernel import Kernel
from ..posterior.initialization import as_params
from ..signatures import checks_keywords
from ..workers import Workers
from .arguments import as_names, per_chain, require_counts
from .identity import describe, digest
from .labels import Dims, Labels
from .logs import PACKAGE
from .outcome import Outcome
from .scheduler import Scheduler
from .segments import Job
from .stopping import Stopping
from .store import Checkpoint, Store


@checks_keywords
@torch.inference_mode(False)
def sample(
    kernel: Kernel,
    *args: Any,
    num_samples: int | None = None,
    warmup_steps: int = 1000,
    num_chains: int = 1,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    thinning: int = 1,
    var_names: Collection[str] | None = None,
    save_warmup: bool = False,
    log_likelihood: bool = False,
    prior_predictive: bool = False,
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

    Choose it over `pyro.infer.MCMC` for parallel chains in a notebook or on a cluster, for
    checkpoints, or to run until the draws are good enough. It is also quicker on small models.

    The run ends at the first of `num_samples`, `target_ess` and `max_seconds` that it reaches.
    Ctrl-C ends it early and returns what was drawn. SIGTERM saves, and ends the process.

    Args:
        kernel: One of this package's kernels, such as `NUTS(model)`.
        *args: The model's arguments.
        num_samples: The draws to keep from each chain. The default is 1,000, or at most 100,000
            if there is a `target_ess` or `max_seconds`.
        warmup_steps: The transitions before them, which tune the kernel.
        num_chains: The number of chains. They run in parallel through joblib, whose
            `parallel_config` picks the backend.
        target_ess: Stop once every value of every site that is kept has this effective sample
            size over all chains, both in its bulk and in its tails.
        max_seconds: Stop drawing this long after the call began, warm-up included.
        seed: One seed gives the same draws on every backend, with or without interruptions. By
            default it comes from the checkpoint, or else from torch's generator.
        checkpoint: A folder for the chains' state and draws. The same call resumes from it, and
            one with a larger `num_samples` or `target_ess` extends the run.
        checkpoint_seconds: The time between saves. A draw is never cut short for one.
        thinning: The transitions made for each draw that is kept.
        var_names: The latent and deterministic sites to keep. By default all are kept.
        save_warmup: Whether to return the latent sites and statistics of warm-up too.
        log_likelihood: Whether to return the log-likelihood of each observation.
        prior_predictive: Whether to return draws from the prior, with observations for each.
        posterior_predictive: Whether to return new observations, one set for each draw.
        coords: For the name of an axis, such as that of a plate, the labels along it.
        dims: For the name of a site, the names of its axes. With this or `coords`, the other axes
            are named after their plates, and "plates" asks for only that.
        initial_params: Unconstrained starting values as for Pyro's `MCMC`, with a first axis for
            the chains if there are several.
        n_jobs: The most worker processes, as in joblib. By default there are enough to fill the
            cores, once the run has shown that they would pay for their start.
        threads: The threads of torch and BLAS for each chain.
        progress: Whether to show a bar for each chain.
        model_kwargs: The model's keyword arguments.

    Returns:
        An `InferenceData` before ArviZ 1.0, and a `DataTree` from then on. The attributes of its
            group `posterior` say which limit ended the run (`stopped_by`), how many seconds each
            chain spent in each phase, and which version of this package made it.

    Raises:
        TimeoutError: If `max_seconds` pass before any chain has made a draw after its warm-up.
        CheckpointError: If the checkpoint is damaged, in use, or of another run.

    Examples:
        >>> def model(y):
        ...     scale = pyro.sample("scale", dist.HalfNormal(1.0))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", dist.Normal(0.0, scale), obs=y)
        >>> y = torch.linspace(-1, 1, 30)
        >>> result = pi.sample(pi.NUTS(model), y, num_chains=2, target_ess=1000, progress=False)
        >>> result.posterior.attrs["stopped_by"]
        'target_ess'
    """
    stopping = Stopping(num_samples, target_ess, max_seconds)
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"sample needs one of this package's kernels, such as NUTS(model), not {kernel!r}."
        )
    require_counts(1, num_chains=num_chains, thinning=thinning, threads=threads)
    require_counts(0, warmup_steps=warmup_steps, seed=0 if seed is None else seed)
    if not checkpoint_seconds >= 0:
        raise ValueError(f"checkpoint_seconds must be zero or more, not {checkpoint_seconds}.")
    if (prior_predictive or posterior_predictive) and kernel.model is None:
        wanted = "prior_predictive" if prior_predictive else "posterior_predictive"
        raise ValueError(f"{wanted} needs a model, and not a potential_fn.")
    kwargs, starts = dict(model_kwargs or {}), per_chain(as_params(initial_params), num_chains)
    names, labels = as_names("var_names", var_names), Labels(coords, dims)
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
            "save_warmup": bool(save_warmup),
            "seed": None if seed is None else chosen_seed,
        }
        store = Checkpoint(Path(checkpoint), call, chosen_seed)
    with store:
        job = Job(
            kernel,
            args,
            kwargs,
            starts,
            stopping.num_samples,
            warmup_steps,
            thinning,
            log_likelihood,
            var_names=names,
            stores_latents=posterior_predictive,
            save_warmup=bool(save_warmup),
            seed=store.seed,
            is_checkpointed=checkpoint is not None,
            has_deadline=max_seconds is not None,
            log_level=PACKAGE.getEffectiveLevel(),
            stop_file=os.path.join(tempfile.gettempdir(), f"pyro_involutive-{uuid.uuid4()}.stop"),
        )
        workers = Workers.filling(n_jobs, threads)
        scheduler = Scheduler(job, store, stopping, labels, workers, checkpoint_seconds, progress)
        scheduler.run()
        if scheduler.interrupt.is_termination:
            raise SystemExit(128 + signal.SIGTERM)
        outcome = Outcome(job, scheduler, stopping)
    outcome.add_predictive_draws(prior_predictive, posterior_predictive)
    data = outcome.to_arviz(labels)
    outcome.warn()
    return data
