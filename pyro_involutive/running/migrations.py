"""The chains of older checkpoints in today's format."""

from typing import Any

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
TUPLES_IN_2 = {"state", "noise", "tuning", "examples", "round"}
UNCHANGED_IN_2 = {"values", "precisions", "means", "fingerprint", "starts", "phase", "surrogate"}


def migrated(state: Any, version: int) -> Any:
    return _from_1(state) if version == 1 else state


def _from_1(node: Any, key: str = "") -> Any:
    """Version 2 has other keys, and holds tuples by position. Site names must stay as they are."""
    if key in UNCHANGED_IN_2:
        return node
    if key in TUPLES_IN_2:
        return _by_position(node)
    if key == "cache":
        return [[values, _from_1(chain)] for values, chain in node]
    if isinstance(node, dict):
        return {RENAMED_IN_2.get(key, key): _from_1(part, key) for key, part in node.items()}
    return [_from_1(part) for part in node] if isinstance(node, list) else node


def _by_position(node: Any) -> Any:
    node = list(node.values()) if isinstance(node, dict) else node
    return [_by_position(part) for part in node] if isinstance(node, list) else node
