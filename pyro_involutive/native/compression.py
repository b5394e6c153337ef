"""Sums over rows of data, as sums over fewer rows.

A sum that is at most quadratic in the data, as in a linear regression, depends only on the inner
products of their columns. The triangle of a QR factorisation has the same, without the cancellation
of normal equations. Any other sum needs each distinct row once, times its count.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from .graph import DOT, Buffer, Expr, Region, Store
from .panels import from_panels, in_panels
from .pointwise import ADD, DIVIDE, MULTIPLY, NEGATE, SQUARE, SUBTRACT, TIMES_RECIPROCAL

MIN_ROWS = 128
LEAST_GAIN = 2  # times fewer rows
ROWS_AT_ONCE = 4096
# Shares of a column's length that the earlier columns leave unexplained. Below the first, a plain
# QR loses four digits. Below the second, a column has no direction of its own to explain others by.
NEARLY_EXPLAINED, ONLY_ROUNDING = 1e-4, 1e-12

Tables = dict[Expr, Tensor]  # for each load of data, a column or the rows of a matrix


def compress(stores: Iterable[Store]) -> bool:
    """Replace those of the stores that can be, and say if there were any."""
    groups = defaultdict(list)
    for store in stores:
        is_long = len(store.domain) == 1 and store.domain[0] >= MIN_ROWS
        if is_long and store.combine in ("+", DOT) and all(map(_is_data, _parts([store]))):
            groups[store.domain].append(store)
    return sum(map(_compress, groups.values())) > 0


def _parts(stores: Sequence[Store]) -> list[Expr]:
    """All that varies along the rows, in order."""
    pending, found = [x for store in stores for x in (store.value, store.at) if x], set()
    while pending:
        if (value := pending.pop()).domain and value not in found:
            found.add(value)
            pending += value.args
    return sorted(found, key=attrgetter("order"))


def _is_data(value: Expr) -> bool:
    return bool(value.args) or value.is_constant


def _compress(stores: Sequence[Store]) -> bool:
    parts, (count,) = _parts(stores), stores[0].domain
    matrices = {x.args[0] for x in parts if x.is_product} | {x.at for x in stores if x.is_product}
    tables = {x: from_panels(x) if x in matrices else _column(x) for x in parts if not x.args}
    if not tables:
        return False
    degrees = _degrees(parts, [store.value for store in stores])
    is_quadratic = all(
        (store.is_product or not store.at) and degrees.get(store.value, 0) + store.is_product <= 2
        for store in stores
    )
    width = 1 + sum(table[0].numel() for table in tables.values())
    if is_quadratic and count >= LEAST_GAIN * width and (rotated := _rotated(tables)):
        rewriter = _Rewriter(*rotated, degrees)
    elif distinct := _distinct(tables):
        rewriter = _Rewriter(*distinct, None)
    else:
        return False
    for store in stores:
        store.buffer.writers = [rewriter.store(store)]
    return True


def _column(load: Expr) -> Tensor:
    assert load.buffer and load.buffer.data is not None and load.region
    return load.buffer.data.as_strided(*load.region)


def _degrees(parts: Sequence[Expr], summed: Sequence[Expr]) -> dict[Expr, int]:
    """As polynomials in the data. Anything else counts as cubic, as does what must not round."""
    degrees: dict[Expr, int] = {}
    for value in parts:
        own = [degrees.get(arg, 0) for arg in value.args]
        if value.is_exact and (value.args or value in summed):
            degrees[value] = 3
        elif not value.args or value.is_product:
            degrees[value] = 1
        elif value.code in (ADD, SUBTRACT, NEGATE) or (value.code == DIVIDE and not own[1]):
            degrees[value] = max(own)
        elif value.code in (MULTIPLY, TIMES_RECIPROCAL, SQUARE):
            degrees[value] = sum(own) * (2 if value.code == SQUARE else 1)
        else:
            degrees[value] = 3
    return degrees


def _rotated(tables: Tables) -> tuple[Tables, Tensor] | None:
    """Return rows with the inner products of the tables' columns, and how often each one counts.

    The first row holds the means, and counts for every row of the data. The others are the triangle
    of the centred columns, and count once. So an offset is rounded just once, as a mean, and
    cancels against a parameter as exactly as it does in each row of the data.
    """
    blocks = [table.reshape(len(table), -1) for table in tables.values()]
    centre = torch.cat([block.mean(0) for block in blocks])

    def pieces() -> Iterator[Tensor]:
        for rows in zip(*(block.split(ROWS_AT_ONCE) for block in blocks), strict=True):
            yield torch.nn.functional.pad(torch.cat(rows, 1) - centre, (1, 0), value=1.0)

    triangle = _accurate_triangle(pieces)
    rows = triangle[:, 1:].clone()
    rows[0] = centre + rows[0] / triangle[0, 0]  # The ones find what rounding left of the means.
    if not rows.isfinite().all():
        return None
    counts = torch.ones_like(rows[:, 0])
    counts[0] = len(blocks[0])
    pairs = zip(tables.items(), rows.split([block.size(1) for block in blocks], 1), strict=True)
    return {load: new.reshape(-1, *old.shape[1:]) for (load, old), new in pairs}, counts


def _accurate_triangle(pieces: Callable[[], Iterator[Tensor]]) -> Tensor:
    """Return the R of a QR factorisation of the matrix whose rows `pieces` gives.

    Its errors are relative to the length of each column. That is too coarse if the earlier columns
    explain nearly all of one, as with a steep trend or groups that lie far apart. Then a second
    pass factorises only what each column adds to the earlier ones, where nothing cancels.
    """
    triangle = _triangle(pieces())
    diagonal = triangle.diagonal()
    own_share = diagonal.abs() / torch.linalg.vector_norm(triangle, dim=0)
    if not (own_share < NEARLY_EXPLAINED).any():
        return triangle
    identity = torch.eye(len(triangle), dtype=triangle.dtype, device=triangle.device)
    slopes = torch.where(own_share[:, None] > ONLY_ROUNDING, triangle / diagonal[:, None], identity)
    residuals = (torch.linalg.solve_triangular(slopes, x, upper=True, left=False) for x in pieces())
    return _triangle(residuals) @ slopes


def _triangle(pieces: Iterator[Tensor]) -> Tensor:
    triangle = torch.linalg.qr(next(pieces), mode="r")[1]
    for rows in pieces:
        triangle = torch.linalg.qr(torch.cat([triangle, rows]), mode="r")[1]
    return triangle


def _distinct(tables: Tables) -> tuple[Tables, Tensor] | None:
    """The distinct rows and their counts. They are found by a hash, and then compared."""
    bits = [x.reshape(len(x), -1).contiguous().numpy().view(np.uint64) for x in tables.values()]
    hashes = np.zeros(len(bits[0]), np.uint64)
    for column in (column for block in bits for column in block.T):
        hashes = (hashes ^ column ^ (hashes >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    _, first, back, counts = np.unique(hashes, True, True, True)
    is_few = 4 < len(first) <= len(hashes) / LEAST_GAIN
    if not (is_few and all((block[first][back] == block).all() for block in bits)):
        return None
    kept = torch.from_numpy(first)
    return {load: x[kept] for load, x in tables.items()}, torch.from_numpy(counts).double()


class _Rewriter:
    """Writes sums over new `tables`, with each summand multiplied by the count of its row.

    With `degrees` the rows are those of `_rotated`. A column of ones has become a one in the row of
    means and zeros below it, and each term is raised with it to the degree of its neighbours.
    """

    def __init__(self, tables: Tables, counts: Tensor, degrees: dict[Expr, int] | None) -> None:
        self._domain, self._degrees, self._order = (len(counts),), degrees, 0.0
        self._new = {load: self._load(table) for load, table in tables.items()}
        self._counts = self._load(counts)
        self._ones = self._load(torch.cat([counts.new_ones(1), counts.new_zeros(len(counts) - 1)]))

    def store(self, store: Store) -> Store:
        self._order = store.order - 0.5  # New values come just before their first store.
        for part in _parts([store]):
            if part not in self._new:
                self._rewrite(part)
        if self._degrees is None:
            value = self._new.get(store.value, store.value)
        else:
            value = self._raised(store.value, 1 if store.is_product else 2)
        value = self._times(value, self._counts)
        at, region = store.at and self._new[store.at], Region(self._domain, (0,), 0)
        return replace(store, region=region, value=value, at=at)

    def _load(self, table: Tensor) -> Expr:
        buffer, region = Buffer(len(table), data=table.contiguous()), Region.dense(self._domain)
        buffer, region = in_panels(table) if table.dim() == 2 else (buffer, region)
        return Expr("", (), self._domain, 0, buffer, region)

    def _rewrite(self, old: Expr) -> None:
        if self._degrees is not None and old.code in (ADD, SUBTRACT):
            args = tuple(self._raised(arg, self._degrees[old]) for arg in old.args)
        else:
            args = tuple(self._new.get(arg, arg) for arg in old.args)
        self._new[old] = replace(old, args=args, domain=self._domain, order=self._next())

    def _raised(self, old: Expr, degree: int) -> Expr:
        assert self._degrees is not None
        value = self._new.get(old, old)
        for _ in range(degree - self._degrees.get(old, 0)):
            value = self._times(value, self._ones)
        return value

    def _times(self, value: Expr, column: Expr) -> Expr:
        return Expr(MULTIPLY, (value, column), self._domain, value.phase, order=self._next())

    def _next(self) -> float:
        self._order += 2**-20
        return self._order
