"""Checkpoints of earlier formats.

Format 5 differs mainly in how coordinates were chosen. In formats 1 to 4 the chains had another
shape than today's. Such a chain keeps its draws, its counts, its current values, and its surrogate
or the solves for one. Its tuning is not carried over. Before its next draw it repeats the warm-up
that it had done, from where it stands.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..chains.run import ChainRun
from ..chains.specification import Specification
from ..coordinates.fitting import Kind
from ..native import Abort
from ..posterior.density import Density
from ..posterior.layout import Layout, Values
from ..posterior.pyro_program import PyroProgram
from ..snapshots import Snapshot, plain, tensors
from ..steps.step import InvalidStart
from ..surrogates.learning import SurrogateLearner
from ..tempering.estimates import Estimates
from ..tempering.ladder import Legs
from ..tempering.pilot import Pilot

logger = logging.getLogger(__name__)

RENAMED_IN_2 = {"course": "run", "tally": "counts", "learner": "trainer"}
TUPLES_IN_2 = {"state", "tuning", "examples", "round"}
HOLD_SITE_NAMES = {"values", "fingerprint", "starts", "phase", "surrogate", "cache", "shared"}


def migrated(state: Any, version: int, columns: list[Any]) -> Any:
    """Return a chain's state in today's format.

    For a chain that has to tune again, "earlier" takes the place of "run".
    """
    if state is None or version >= 6:
        return state
    if version == 5:
        return _from_5(state)
    if version < 2:
        state = _from_1(state)
        state["fingerprint"]["version"] = 1
    if version < 3:
        room = {name: shape for group, name, shape in columns if group == "posterior"}
        state |= {"generated": [[], [], 0], "room": room}
    run = state.pop("run")
    chain, ladder = run["chain"], run["chain"].get("replicas")
    earlier = {key: run[key] for key in ("counts", "warmup_left", "warmup_calls", "calls")}
    earlier |= {"values": _values(chain), "step size": _step_size(chain), "ladder": None}
    earlier["surrogates"] = list(map(_learning, _learning_chains(chain)))
    if ladder and (legs := ladder["adaptation"]["legs"]):
        earlier["ladder"] = [legs, ladder["estimates"], len(chain["path"]["mixture"]["components"])]
    return state | {"earlier": earlier}


def migrated_call(call: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the description of a run in today's terms."""

    def of_kernel(kernel: dict[str, Any]) -> dict[str, Any]:
        if "kernels" in kernel:
            return kernel | {"kernels": list(map(of_kernel, kernel["kernels"]))}
        had_no_choice = version < 5 and kernel["class"] == "SurrogateHMC"
        return {key: x for key, x in kernel.items() if not (had_no_choice and key == "reparam")}

    return {"save_warmup": False} | call | {"kernel": of_kernel(call["kernel"])}


def density_of_then(
    version: int, run: ChainRun, kernel: Specification, program: PyroProgram, start: Values | None
) -> tuple[Density, Values]:
    """Return the density with which a run of this version took its fingerprint, and a point of it.

    Before version 4 the declared supports were not corrected. Binding warns where that mattered.
    """
    if version >= 4:
        return run.density, run.start
    with torch.random.fork_rng(devices=[]):
        density, values = kernel.bind(replace(program, corrects=False), start)
    return replace(density, has_jumps=run.density.has_jumps), values


def take_over(run: ChainRun, earlier: Snapshot, fingerprint: Snapshot) -> None:
    """Let a run that has just been set up go on from an older one."""
    steps, like = run.settings.warmup_steps, next(iter(run.start.values()), torch.zeros(()))
    failures = dict(run.counts.failures) | earlier["counts"]["failures"]
    run.counts.restore(earlier["counts"] | {"failures": failures})
    run.warmup_left, run.behind = earlier["warmup_left"], steps - earlier["warmup_left"]
    run.warmup_calls = dict(earlier["warmup_calls"])
    if not run.warmup_left:
        run.earlier = {"draws": run.counts.draws} | _diagnostics(run, earlier)
    with run.solver_log:
        for learner, saved in zip(
            run.adapters(SurrogateLearner), earlier["surrogates"], strict=False
        ):
            own, (phase, origin, _) = learner.snapshot(), saved["phase"]
            if phase not in ("pilot", "unfinished"):
                origin = _updated(own["phase"][1], origin)
                learner.restore(own | saved | {"phase": [phase, origin, 0], "time": steps})
        run.chain.assemble()
        values = tensors(_unpacked(run, earlier["values"], fingerprint), like)
        try:
            run.chain.move_to(values if run.padding else _updated(run.start, values), False)
        except (Abort, InvalidStart) as error:
            logger.info("The stored values are not valid under today's density: %s", error)
            run.find_start()
    run.solver_log.calls = Counter(earlier["calls"])
    logger.info("The checkpoint is of an older format, so %d steps tune it again.", run.behind)


def _updated(values: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """Return `values` with each entry replaced for which one of the same shape was stored."""
    return values | {n: x for n, x in stored.items() if n in values and x.shape == values[n].shape}


def _unpacked(run: ChainRun, values: Any, fingerprint: Snapshot) -> dict[str, Any]:
    """Return stored values by name.

    A flat vector may also hold white noise, or under tempering some coordinates.
    """
    if not isinstance(values, np.ndarray):
        return values
    density, own = run.density, {name: x.shape for name, x in fingerprint["values"].items()}
    if len(values) != Layout(own).size:
        is_ladder, fields = bool(run.adapters(Pilot)), run.blocks[0].continuous_sites(density)
        wider = density.locating(run.start) if is_ladder else density.whitening(fields)
        own = wider.layout.shapes | own
    return plain(Layout(own).unpack(torch.tensor(values)))


def _diagnostics(run: ChainRun, earlier: Snapshot) -> dict[str, Any]:
    """Return what the result shows of the old tuning, and the evidence of the old ladder."""
    found = {"step size": earlier["step size"]} if earlier["step size"] else {}
    if earlier["ladder"]:
        (legs, saved, components), (pilot,) = earlier["ladder"], run.adapters(Pilot)
        estimates = Estimates(len(saved["chances"]))
        estimates.restore(saved)
        ladder = estimates.summary(Legs(*map(np.array, legs)), components, pilot.path.improper)
        found["tempering"] = ladder
    return found


def _values(chain: dict[str, Any]) -> Any:
    """Find the current values in an old chain, by name or as a flat vector."""
    if ladder := chain.get("replicas"):
        replicas, rungs, _ = ladder["state"]
        return replicas[0][rungs[3].argmax()]
    if "state" in chain:
        return chain["state"][3]
    inner = chain.get("inner") or chain.get("pilot", {}).get("chain")
    return _values(inner) if inner else chain.get("values", {})


def _step_size(chain: dict[str, Any]) -> float | None:
    """Find the step size of an old chain that has a single one."""
    if ladder := chain.get("replicas"):
        tuner, *others = ladder["adaptation"]["tuners"]["rungs"][ladder["state"][1][3].argmax()]
        return None if others else _step_size({"tuner": tuner})
    if "tuner" not in chain:
        return _step_size(chain["inner"]) if chain.get("inner") else None
    tuning = chain["tuner"].get("inner", chain["tuner"]).get("tuning")
    return float(min(tuning[0][0], tuning[0][2])) if tuning else None


def _learning_chains(chain: dict[str, Any] | None) -> Iterator[dict[str, Any]]:
    if chain and "phase" in chain:
        yield chain
    elif chain:
        for part in chain.get("blocks", [chain.get("inner")]):
            yield from _learning_chains(part)


def _learning(old: dict[str, Any]) -> dict[str, Any]:
    """Return what an old chain had of a surrogate, in the keys of a `SurrogateLearner`.

    Before version 3, a training that was under way kept its solves in batches.
    """
    learner = old.get("learner")
    if trainer := old.get("trainer"):
        batches = [batch for batch in (trainer["examples"], *trainer["round"]) if batch]
        solves = [np.concatenate(column) for column in zip(*batches, strict=True)]
        inherited = [*solves, np.full(len(solves[0]), np.nan)] if solves else None
        learner = {"seed": 0, "pieces": 0, "solves": None, "inherited": inherited, "debt": 0}
    kept = {"phase": old["phase"], "surrogate": old["surrogate"], "spent": old.get("spent", 0.0)}
    return kept | {"learner": learner}


def in_columns_of_version_1(
    rows: np.ndarray, columns: list[Any], old: list[Any]
) -> np.ndarray | None:
    """Return the rows in the columns of version 1, or None if those are of another model.

    Version 1 lacks `lp` and the sites that `reparam` replaces. It counts those as observations,
    each with a log-likelihood of zero.
    """
    ends = np.cumsum([math.prod(shape) for _, _, shape in columns])
    parts = np.split(rows.reshape(-1, ends[-1]), ends[:-1], 1)
    kept = []
    for group, name, shape in old:
        if [group, name, shape] in columns:
            kept.append(parts[columns.index([group, name, shape])])
        elif group == "log_likelihood":
            kept.append(np.zeros((len(rows), math.prod(shape))))
        else:
            return None
    return np.hstack(kept)


def _from_5(node: Any) -> Any:
    """Return a state of version 5 in the format of version 6.

    A learner of coordinates fits its map again from the same draws, and starts its accounts anew.
    """
    if isinstance(node, list):
        return [_from_5(part) for part in node]
    if not isinstance(node, dict):
        return node
    if {"kept", "prior", "rungs"} <= node.keys():  # A ladder no longer keeps the prior's centre.
        node = node | {"prior": node["prior"][1:]}
    if {"previous", "turning_time", "window"} <= node.keys():  # A tuner now follows the energy.
        node = node | {"lows": []}
    if not {"bar", "recipe", "installs"} <= node.keys():
        return {key: _from_5(part) for key, part in node.items()}
    return node | {
        "recipe": node["recipe"] and [node["recipe"][0], Kind.CONDITIONAL],
        "window": {"stride": 1, "times": [], "rows": []},
        "accounts": dict.fromkeys(["trials", "spent", "plain", "fitted_step"], 0)
        | {"may_analyse": True},
        "draws": {"rows": [], "count": 0, "all_steps": 0.0},
        "follows": False,
        "winners": [],
        "trial": None,
    }


def _from_1(node: Any, key: str = "") -> Any:
    """Return a state of version 1 in the format of version 2.

    Version 1 has other keys, and holds tuples by name. Site names must stay as they are.
    """
    if key in HOLD_SITE_NAMES:
        return node
    if key in TUPLES_IN_2:
        return _by_position(node)
    if isinstance(node, dict):
        return {RENAMED_IN_2.get(key, key): _from_1(part, key) for key, part in node.items()}
    return [_from_1(part) for part in node] if isinstance(node, list) else node


def _by_position(node: Any) -> Any:
    node = list(node.values()) if isinstance(node, dict) else node
    return [_by_position(part) for part in node] if isinstance(node, list) else node
