import pytest
import torch
from scipy import sparse

from pyro_involutive.posterior.colouring import colouring

GAPS = (torch.arange(60)[:, None] - torch.arange(60)).abs()
IS_HUB = torch.arange(60) % 31 == 7
PATTERNS = {
    "diagonal": (GAPS == 0, 1),
    "block": (torch.block_diag(*torch.ones(20, 3, 3)) != 0, 3),
    "banded": (GAPS <= 2, 5),
    "arrow": ((GAPS == 0) | IS_HUB | IS_HUB[:, None], 3),
    "banded arrow": ((GAPS <= 1) | IS_HUB | IS_HUB[:, None], 5),
    "dense": (GAPS >= 0, 60),
}


@pytest.mark.parametrize(("pattern", "products"), PATTERNS.values(), ids=PATTERNS)
def test_a_matrix_comes_back_from_few_products(pattern, products):
    matrix = torch.randn(60, 60)
    matrix = (matrix + matrix.T) * pattern
    found = colouring(sparse.csr_matrix(pattern.numpy()), matrix)
    assert len(found.vectors) == products
    torch.testing.assert_close(found.matrix(found.vectors @ matrix), matrix)
    torch.testing.assert_close(found.diagonal(found.vectors @ matrix), matrix.diagonal())
