"""Order the live part of a scope into fused loops and routines."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter

from .compression import compress
from .graph import Buffer, Expr, Region, Routine, Scope, Shape, Store
from .hoisting import Node, hoisted
from .rolling import cut


@dataclass(eq=False)
class Block:
    """Expressions and stores in one loop nest, or in straight-line code if the domain is ()."""

    domain: Shape
    nodes: list[Expr | Store]
    is_hoisted: bool = False
    imported: dict[Expr, Expr] = field(default_factory=dict)  # loads of other blocks' values

    @cached_property
    def buffers(self) -> list[Buffer]:
        """Ask only once the schedule is complete."""
        return [part.buffer for part in self._parts() if part.buffer]

    def regions(self) -> list[Region]:
        return [x.region for x in self._parts() if x.region and x.region.shape]

    def stores(self) -> Iterator[Store]:
        return (node for node in self.nodes if isinstance(node, Store))

    def may_overwrite(self, is_old: Callable[[Buffer], bool], new: Buffer) -> bool:
        """Whether each element of `new` is written after the last read of the same old one."""
        regions: set[Region | None] = set()
        is_written = False
        for node in self.nodes:
            for read in (node, *node.args):
                if read.buffer and is_old(read.buffer):
                    if is_written or read.region is None:
                        return False
                    regions.add(read.region)
            if isinstance(node, Store) and node.buffer is new:
                regions.add(None if node.combine else node.region)
                is_written = True
        return len(regions) == 1 and None not in regions

    def _parts(self) -> list[Expr | Store]:
        loads = (arg for node in self.nodes for arg in node.args if not arg.args)
        return [*self.nodes, *loads, *self.imported.values()]


Step = Block | Routine


def _live_nodes(scope: Scope) -> list[Node]:
    seen: set[Node | Buffer] = set()
    nodes: list[Node] = []
    pending: list[Node | Buffer] = [*scope.effects, *(source for _, source in scope.results)]
    while pending:
        if (item := pending.pop()) in seen:
            continue
        seen.add(item)
        if isinstance(item, Buffer):
            pending += item.writers if item.scope is scope else ()
        elif isinstance(item, Routine):
            nodes.append(item)
            pending += item.reads
        else:
            if item.args:
                nodes.append(item)
                pending += item.args
            if item.buffer:
                pending.append(item.buffer)
    return sorted(nodes, key=attrgetter("order"))


def _delay(nodes: list[Node]) -> None:
    """Move each value of a loop to the first loop that uses it, so that it need not be stored."""
    needed: dict[Expr, int] = {}
    for node in reversed(nodes):
        if not isinstance(node, Routine) and node.domain:
            if isinstance(node, Expr):
                node.phase = needed[node]
            for arg in node.args:
                needed[arg] = min(needed.get(arg, node.phase), node.phase)


def schedule(scope: Scope) -> tuple[list[Step], set[Node]]:
    """Each phase runs its scalars, then one loop per domain, then its routines. Hoisted nodes,
    which are returned too, have blocks of their own before the others."""
    groups: dict[tuple[int, bool, Shape], list[Expr | Store]] = defaultdict(list)
    routines: dict[int, list[Routine]] = defaultdict(list)
    live = _live_nodes(scope)
    if compress(node for node in live if isinstance(node, Store) and node.combine):
        live = _live_nodes(scope)
    kept = hoisted(scope, live)
    _delay(live)
    for node in live:
        if isinstance(node, Routine):
            routines[node.phase].append(node)
        else:
            groups[node.phase, node not in kept, node.domain].append(node)
    blocks: dict[int, list[Block]] = defaultdict(list)
    for (phase, is_repeated, domain), nodes in sorted(groups.items()):
        blocks[phase] += [Block(domain, part, not is_repeated) for part in cut(nodes)]
    _spill(scope, [block for group in blocks.values() for block in group])
    steps: list[Step] = []
    for phase in sorted(blocks.keys() | routines.keys()):
        steps += [*blocks[phase], *routines[phase]]
    return steps, kept


def _spill(scope: Scope, blocks: list[Block]) -> None:
    """Pass through memory each value that is used outside its own block."""
    home = {node: block for block in blocks for node in block.nodes}
    loads: dict[Expr, Expr] = {}
    for block in blocks:
        for value in [x for n in block.nodes for x in n.args if home.get(x, block) is not block]:
            if value not in loads:
                region = Region.dense(value.domain)
                buffer = Buffer(region.last + 1, scope)
                loads[value] = Expr("", (), value.domain, value.phase, buffer, region)
            block.imported[value] = loads[value]
    for value in sorted(loads, key=attrgetter("order")):
        load = loads[value]
        assert load.buffer and load.region
        home[value].nodes.append(Store(load.buffer, load.region, value, value.phase))
