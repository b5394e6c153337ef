"""The chains of older checkpoints in today's format."""

import math
from typing import Any

import numpy as np

RENAMED_IN_2 = {
    "course": "run",
    "tally": "counts",
    "tallies": "counts",
    "pacer": "trajectory",
    "reach": "length_factor",
    "learner": "trainer",
    "explorer": "walkers",
    "walkers": "positions",
    "progress": "jump_distance",
}
TUPLES_IN_2 = {"noise", "tuning", "examples", "round"}
UNCHANGED_IN_2 = {"values", "precisions", "means", "fingerprint", "starts", "phase", "surrogate"}


def migrated(state: Any, version: int, columns: list[Any]) -> Any:
    if version < 2 and state is not None:
        state = _from_1(state)
        state["run"]["fell_back"], state["fingerprint"]["version"] = None, 1
    if version < 3 and state is not None:
        room = {name: shape for group, name, shape in columns if group == "posterior"}
        state = _from_2(state) | {"generated": [[], [], 0], "room": room}
    if version < 4 and state is not None:
        state = _from_3(state)
        state["run"]["extremes"] = None
    return state


def in_columns_of_version_1(
    rows: np.ndarray, columns: list[Any], old: list[Any]
) -> np.ndarray | None:
    """A run that began in version 1 keeps its columns, or None if they are of another model.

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


def _from_1(node: Any, key: str = "") -> Any:
    """Version 2 has other keys, and holds tuples by position. Site names must stay as they are."""
    if key in UNCHANGED_IN_2:
        return node
    if key == "state":
        return [*_by_position(node), np.zeros(())]  # No coordinates were learned.
    if key in TUPLES_IN_2:
        return _by_position(node)
    if key == "cache":
        return [[values, _from_1(chain)] for values, chain in node]
    if isinstance(node, dict):
        return {RENAMED_IN_2.get(key, key): _from_1(part, key) for key, part in node.items()}
    return [_from_1(part) for part in node] if isinstance(node, list) else node


def _from_2(node: Any, key: str = "") -> Any:
    """Version 3 has more keys."""
    if key in UNCHANGED_IN_2 or not isinstance(node, dict | list):
        return node
    if isinstance(node, list):
        return [_from_2(part) for part in node]
    node = _learning_from_2(node) if "pilot" in node and "phase" in node else node
    added: dict[str, Any] = (
        {"is_capped": False} if "length_factor" in node and "turning_time" in node else {}
    )
    added |= {"compiled": None} if "warming_up" in node else {}
    added |= {"draws": None} if "stale" in node else {}
    return {key: _from_2(part, key) for key, part in node.items()} | added


def _from_3(node: Any, key: str = "") -> Any:
    """Version 4 counts one more kind of failure."""
    if key in UNCHANGED_IN_2 or not isinstance(node, dict | list):
        return node
    if isinstance(node, list):
        return [_from_3(part) for part in node]
    if key == "failures" and "not_reversible" in node:
        return node | {"max_tree_depth": 0}
    return {key: _from_3(part, key) for key, part in node.items()}


def _learning_from_2(old: dict[str, Any]) -> dict[str, Any]:
    """A training that was under way starts again, and inherits the solves that it had."""
    (phase, origin, since), inner, learner = old["phase"], old["inner"], None
    if phase not in ("in use", "dropped"):
        inner = old["pilot"]["chain"]
    else:
        inner = {"inner": inner, "time": old["time"] - since, "spent": 0.0, "dearest": 1.0}
    if trainer := old["trainer"]:
        batches = [batch for batch in (trainer["examples"], *trainer["round"]) if batch]
        solves = [np.concatenate(column) for column in zip(*batches, strict=True)]
        inherited = [*solves, np.full(len(solves[0]), np.nan)] if solves else None
        learner = {"seed": 0, "pieces": 0, "solves": None, "inherited": inherited, "debt": 0}
    kept = {key: old[key] for key in ("time", "surrogate")}
    return kept | {
        "phase": [phase, origin, since],
        "spent": 0.0,
        "learner": learner,
        "inner": inner,
    }


def _by_position(node: Any) -> Any:
    node = list(node.values()) if isinstance(node, dict) else node
    return [_by_position(part) for part in node] if isinstance(node, list) else node
