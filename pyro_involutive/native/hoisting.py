"""The part of a scope that need not run again while some arguments stay as they are."""

from collections.abc import Iterable, Iterator, Sequence

from .graph import Buffer, Expr, Routine, Scope, Store

MIN_WORK = 2000  # Less is not worth the comparisons and the loops that no longer fuse.

Node = Expr | Store | Routine


def hoisted(scope: Scope, nodes: Sequence[Node]) -> set[Node]:
    """Those of the live `nodes`, in order, that follow from constants and from arguments that
    seldom change."""
    found: set[Node] = set()
    if not any(buffer.seldom_changes for buffer in _read_by(nodes)):
        return found
    buffers: dict[Buffer, bool] = {}

    def holds(buffer: Buffer) -> bool:
        """All its writers come before its first reader."""
        if buffer.scope is not scope:
            return buffer.seldom_changes or buffer.data is not None
        if buffer not in buffers:
            buffers[buffer] = bool(buffer.writers) and found.issuperset(buffer.writers)
        return buffers[buffer]

    def is_known(value: Expr) -> bool:
        return value in found if value.args else not value.buffer or holds(value.buffer)

    for node in nodes:
        if isinstance(node, Routine):
            is_hoisted = node.is_pure and all(map(holds, node.reads))
        elif isinstance(node, Store):
            is_hoisted = is_known(node.value)
        else:
            is_hoisted = all(map(is_known, node.args)) and (not node.buffer or holds(node.buffer))
        if is_hoisted:
            found.add(node)
    # A store that shares its buffer with others must be repeated with them.
    found -= {node for node in found if isinstance(node, Store) and not holds(node.buffer)}
    return found if any(watched(found)) and sum(map(_work, found)) >= MIN_WORK else set()


def watched(nodes: Iterable[Node]) -> list[tuple[Buffer, int, int]]:
    """The elements of arguments that these nodes read, as a start and a count."""
    spans: dict[tuple[Buffer, int, int], None] = {}
    for node in sorted(nodes, key=lambda node: node.order):
        if isinstance(node, Routine):
            spans.update(dict.fromkeys((buffer, 0, buffer.size) for buffer in node.reads))
            continue
        if isinstance(node, Expr) and node.buffer:
            spans[node.buffer, 0, node.buffer.size] = None
        for value in node.args:
            if value.buffer and (region := value.region):
                spans[value.buffer, region.offset, region.last + 1 - region.offset] = None
    return [span for span in spans if span[0].seldom_changes]


def _read_by(nodes: Iterable[Node]) -> Iterator[Buffer]:
    for node in nodes:
        if isinstance(node, Routine):
            yield from node.reads
        else:
            yield from (part.buffer for part in (node, *node.args) if part.buffer)


def _work(node: Node) -> int:
    if isinstance(node, Routine):
        return node.work or MIN_WORK * ("Callback" in node.code)
    return node.work
