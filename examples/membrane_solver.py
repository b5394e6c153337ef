"""The membrane of Aristoff and Bangerth (arXiv:2102.07263), in NumPy, with its adjoint.

-∇·(θ∇w) = 10 on the unit square and w = 0 on its edge, by bilinear elements on a 32 x 32 mesh.
θ is constant on 8 x 8 patches, and w is measured at 13 x 13 points.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


class Membrane:
    def __init__(self, cells=32):
        inner = cells - 1
        self.size, self.bands = inner**2, inner + 2
        numbers = np.pad(np.arange(self.size).reshape(inner, inner), 1, constant_values=-1)
        corners = [numbers[i : i + cells, j : j + cells].ravel() for i in (0, 1) for j in (0, 1)]
        self.corners = np.stack(corners, 1)  # -1 marks the edge
        coarse = np.arange(cells) * 8 // cells
        self.patches = (8 * coarse[:, None] + coarse).ravel()
        rows, columns = np.broadcast_arrays(self.corners[:, :, None], self.corners[:, None, :])
        cell, i, j = np.nonzero((columns >= 0) & (rows >= columns))
        entries = (rows - columns + columns * self.bands)[cell, i, j]
        self.assembly = scipy.sparse.csr_array(
            (STIFFNESS[i, j], (entries, self.patches[cell])), (self.bands * self.size, 64)
        )
        self.load = np.full(self.size, 10 / cells**2)
        hats = np.maximum(0, 1 - abs(np.arange(1, 14)[:, None] * cells / 14 - np.arange(1, cells)))
        # Measurements are stored in the transposed order of the patches.
        self.probe = scipy.sparse.csr_array(np.einsum("ai,bj->baij", hats, hats).reshape(169, -1))
        self.last = None

    def factor_and_deflection(self, theta):
        if self.last is None or not np.array_equal(self.last[0], theta):
            matrix = (self.assembly @ theta).reshape(self.size, self.bands).T
            factor = scipy.linalg.cholesky_banded(matrix, lower=True, check_finite=False), True
            self.last = (
                theta,
                factor,
                scipy.linalg.cho_solve_banded(factor, self.load, check_finite=False),
            )
        return self.last[1:]

    def measure(self, theta):
        return self.probe @ self.factor_and_deflection(theta)[1]

    def vjp(self, theta, cotangent):
        factor, deflection = self.factor_and_deflection(theta)
        adjoint = scipy.linalg.cho_solve_banded(
            factor, self.probe.T @ cotangent, check_finite=False
        )
        left, right = (np.append(x, 0)[self.corners] for x in (adjoint, deflection))
        return -np.bincount(self.patches, (left @ STIFFNESS * right).sum(1))
