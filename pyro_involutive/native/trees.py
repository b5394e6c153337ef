"""Nested tuples, lists and dicts of tensors."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")

# Every torch call of a model passes through `leaves`, and tuples of types are the quickest test.
_SEQUENCES, _BRANCHES = (tuple, list), (tuple, list, dict)


def leaves(tree: Any) -> list[Tensor]:
    """The tensors of a tree, in order."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, dict):
        tree = tuple(tree.values())
    found: list[Tensor] = []
    for branch in tree if isinstance(tree, _SEQUENCES) else ():
        if isinstance(branch, Tensor):
            found.append(branch)
        elif isinstance(branch, _BRANCHES):
            found += leaves(branch)
    return found


def tree_map(fn: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `fn` to each tensor of `tree` and to what stands at its place in `others`."""
    if isinstance(tree, Tensor):
        return fn(tree, *others)
    if isinstance(tree, dict):
        return {key: tree_map(fn, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, tuple | list):
        branches = [tree_map(fn, *group) for group in zip(tree, *others, strict=True)]
        return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)
    return tree


def with_leaves(tree: Tree, replacements: Iterable[Any]) -> Tree:
    """A tree of the same structure with other leaves."""
    remaining = iter(replacements)
    return tree_map(lambda _: next(remaining), tree)


def copy_tree(tree: Tree) -> Tree:
    return tree_map(lambda leaf: leaf.detach().clone(), tree)
