"""Order the live part of a scope into fused loops and routines."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from .graph import Buffer, Expr, Region, Routine, Scope, Shape, Store
from .hoisting import Node, hoisted

# A compiler's time grows faster than the size of a function, so long blocks are cut.
MAX_BLOCK = 160


@dataclass(eq=False)
class Block:
    """Expressions and stores in one loop nest, or in straight-line code if the domain is ()."""

    domain: Shape
    nodes: list[Expr | Store]
    is_hoisted: bool = False
    imported: dict[Expr, Expr] = field(default_factory=dict)  # loads of other blocks' values

    def buffers(self) -> Iterator[Buffer]:
        for node in self.nodes:
            for part in (node, *_operands(node)):
                buffer = (
                    self.imported.get(part, part).buffer if isinstance(part, Expr) else part.buffer
                )
                if buffer:
                    yield buffer

    def may_overwrite(self, old: Buffer, new: Buffer) -> bool:
        """Whether each element of `new` is written after the last read of the same one of `old`."""
        regions: set[Region | None] = set()
        is_written = False
        for node in self.nodes:
            for read in (node, *_operands(node)):
                if read.buffer is old:
                    if is_written or read.region is None:
                        return False
                    regions.add(read.region)
            if isinstance(node, Store) and node.buffer is new:
                regions.add(None if node.combine else node.region)
                is_written = True
        return len(regions) == 1 and None not in regions


def _operands(node: Expr | Store) -> tuple[Expr, ...]:
    return node.args if isinstance(node, Expr) else (node.value,)


def _live_nodes(scope: Scope) -> list[Node]:
    seen: set[Node | Buffer] = set()
    pending: list[Node | Buffer] = [*scope.effects, *(source for _, source in scope.results)]
    while pending:
        item = pending.pop()
        if item in seen:
            continue
        seen.add(item)
        if isinstance(item, Buffer):
            pending.extend(item.writers if item.scope is scope else ())
        elif isinstance(item, Routine):
            pending.extend(item.reads)
        else:
            pending.extend(_operands(item))
            pending.extend([item.buffer] if item.buffer else ())
    nodes = (item for item in seen if not isinstance(item, Buffer))
    return sorted((n for n in nodes if not isinstance(n, Expr) or n.args), key=lambda n: n.order)


def schedule(scope: Scope) -> tuple[list[Block | Routine], set[Node]]:
    """Each phase runs its scalars, then one loop per domain, then its routines. Hoisted nodes,
    which are returned too, have blocks of their own before the others."""
    groups: dict[tuple[int, bool, Shape], list[Expr | Store]] = defaultdict(list)
    routines: dict[int, list[Routine]] = defaultdict(list)
    kept = hoisted(scope, live := _live_nodes(scope))
    for node in live:
        if isinstance(node, Routine):
            routines[node.phase].append(node)
        else:
            domain = node.domain if isinstance(node, Expr) else node.region.shape
            groups[node.phase, node not in kept, domain].append(node)
    blocks: dict[int, list[Block]] = defaultdict(list)
    for (phase, is_repeated, domain), nodes in sorted(groups.items()):
        for start in range(0, len(nodes), MAX_BLOCK):
            blocks[phase].append(Block(domain, nodes[start : start + MAX_BLOCK], not is_repeated))
    _spill(scope, [block for group in blocks.values() for block in group])
    steps: list[Block | Routine] = []
    for phase in sorted(blocks.keys() | routines.keys()):
        steps += [*blocks[phase], *routines[phase]]
    return steps, kept


def _spill(scope: Scope, blocks: list[Block]) -> None:
    """Pass through memory each value that is used outside its own block."""
    home = {node: block for block in blocks for node in block.nodes}
    loads: dict[Expr, Expr] = {}
    for block in blocks:
        for value in [operand for node in block.nodes for operand in _operands(node)]:
            if home.get(value, block) is block:
                continue
            if value not in loads:
                region = Region.dense(value.domain)
                buffer = Buffer(region.last + 1, scope)
                home[value].nodes.append(Store(buffer, region, value, value.phase))
                loads[value] = Expr("", (), value.domain, value.phase, buffer, region)
            block.imported[value] = loads[value]
