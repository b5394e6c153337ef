"""A sparse symmetric matrix from its products with a few vectors.

Variables that meet many others, as the top of a hierarchy does, get a vector each. The rest share
one wherever no row holds two of them. So diagonal, block, banded and arrow matrices of any size
take a fixed number of products.
"""

from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


class Colouring(NamedTuple):
    """Entry k of the matrix is at `rows[k]` and `columns[k]`, and product `places[k]`."""

    vectors: Tensor
    rows: Tensor
    columns: Tensor
    places: Tensor

    def matrix(self, products: Tensor) -> Tensor:
        size = products.size(1)
        entries = products.take(self.places)
        return products.new_zeros(size, size).index_put((self.rows, self.columns), entries)

    def diagonal(self, products: Tensor) -> Tensor:
        return (products * self.vectors).sum(0)


def colouring(pattern: sparse.csr_matrix, like: Tensor) -> Colouring:
    size = pattern.shape[0]
    pattern = (pattern + pattern.T + sparse.identity(size, bool)).astype(bool).tocsr()
    order = np.argsort(-(degrees := np.diff(pattern.indptr)), kind="stable")
    hubs = int(np.argmin(np.arange(size + 1) + np.append(degrees[order], 0)))
    is_hub, colours = np.isin(np.arange(size), order[:hubs]), np.full(size, -1)
    colours[order[:hubs]] = np.arange(hubs)
    rest = pattern[~is_hub].astype(float)
    clashes = (rest.T @ rest).tocsr()
    for variable in np.flatnonzero(~is_hub):
        taken = set(colours[clashes.indices[slice(*clashes.indptr[variable : variable + 2])]])
        colours[variable] = next(colour for colour in count(hubs) if colour not in taken)
    rows, columns = pattern.nonzero()
    places = np.where(is_hub[rows], colours[rows] * size + columns, colours[columns] * size + rows)
    vectors = torch.tensor(np.arange(colours.max() + 1)[:, None] == colours).to(like)
    indices = (
        torch.tensor(x, dtype=torch.long, device=like.device) for x in (rows, columns, places)
    )
    return Colouring(vectors, *indices)
