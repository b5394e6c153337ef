"""A Python loop leaves a trace that repeats itself. This finds the repeats, so that the C compiler
sees each of them once."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .graph import Expr, Store

# A compiler's time grows faster than the size of a function, so long blocks are cut.
MIN_BLOCK, MAX_BLOCK = 60, 160
CONTEXT = 12  # nodes that decide whether to cut at a place
MIN_TURNS, MIN_ROLLED, MAX_CANDIDATES = 3, 16, 24

_OFFSET = re.compile(r"(?<=\+ )\d+(?=\))")


def cut(nodes: list[Expr | Store]) -> Iterator[list[Expr | Store]]:
    """Each cut is where a hash of the next few nodes is least, so that the cuts of a periodic
    sequence fall at the same places in every period."""
    if len(nodes) <= MAX_BLOCK:
        yield nodes
        return
    nodes = sorted(nodes, key=_next_to_its_value)
    places = {node: place for place, node in enumerate(nodes)}
    kinds: dict[object, int] = {}
    tokens = []
    for place, node in enumerate(nodes):
        distances = [min(place - places.get(x, -MAX_BLOCK), CONTEXT) for x in node.args]
        kind = node.code if isinstance(node, Expr) else None
        tokens.append(kinds.setdefault((kind, *distances), len(kinds)))
    start = 0
    while len(nodes) - start > MAX_BLOCK:
        ends = range(start + MIN_BLOCK, start + MAX_BLOCK)
        end = min(ends, key=lambda place: hash(tuple(tokens[place : place + CONTEXT])))
        yield nodes[start:end]
        start = end
    yield nodes[start:]


def _next_to_its_value(node: Expr | Store) -> tuple[float, float]:
    is_store = isinstance(node, Store) and node.at is None and node.value.args
    return (node.args[0].order if is_store else node.order), node.order


class Repeat(NamedTuple):
    """`body` runs once for each row of `offsets`, whose k-th entry stands in it as `$k`."""

    body: str
    offsets: list[list[int]]


def rolled(lines: Sequence[str]) -> Iterator[str | Repeat]:
    """The lines, with each run of them that repeats but for its offsets as one `Repeat`."""
    if len(lines) < MIN_ROLLED:
        yield from lines
        return
    kinds: dict[str, int] = {}
    tokens = [kinds.setdefault(_OFFSET.sub("", line), len(kinds)) for line in lines]
    places = defaultdict(list)
    for place, token in enumerate(tokens):
        places[token].append(place)
    start = 0
    while start < len(lines):
        later = bisect_right(own := places[tokens[start]], start)
        period, turns = 1, 1
        for length in (place - start for place in own[later : later + MAX_CANDIDATES]):
            count = _turns(tokens, start, length)
            if count >= MIN_TURNS and length * count > max(period * turns, MIN_ROLLED - 1):
                period, turns = length, count
        end = start + period * turns
        if turns == 1:
            yield lines[start]
        else:
            texts = ["\n".join(lines[at : at + period]) for at in range(start, end, period)]
            first, *rest = _OFFSET.split(texts[0])
            body = first + "".join(f"${k}{part}" for k, part in enumerate(rest))
            yield Repeat(body, [list(map(int, _OFFSET.findall(text))) for text in texts])
        start = end


def _turns(tokens: list[int], start: int, period: int) -> int:
    body, end = tokens[start : start + period], start + period
    while tokens[end : end + period] == body:
        end += period
    return (end - start) // period
