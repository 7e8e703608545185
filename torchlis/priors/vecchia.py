"""Vecchia's approximation: each point is drawn given its nearest earlier ones, so cost and memory are linear."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.linear import apply_linear
from torchlis.linalg.neighbours import coarse_to_fine, earlier_neighbours
from torchlis.linalg.sizes import blocks
from torchlis.priors.modes import Modes, coordinate_modes
from torchlis.priors.refined import refined_modes, transposed_product
from torchlis.priors.whitening import Whitening

# The nearest earlier points, and some from a sixth and a 36th of them. Without those, a nugget hides the far field.
_NEIGHBOURS = {1: 40, 6: 12, 36: 8}
_EXACT = 512  # first points, each of which is drawn given all before it
_JITTER = 1e-9  # of the extent. It breaks a grid's ties, which each machine's rounding would break in its own way
_CACHED = 64  # times smaller blocks than usual, which stay in the processor's cache
_PROBES = 32  # random products, which tell how far each z moves x to within a quarter


class Vecchia(Whitening):
    """x[order] = U⁻¹ (scale z), for a sparse lower triangular U with a unit diagonal.

    Row i of U has `weights[starts[i] : starts[i + 1]]` in those `columns`.
    """

    is_affine = True
    order: Tensor
    starts: Tensor
    columns: Tensor
    weights: Tensor
    scale: Tensor

    def __init__(self, order: Tensor, starts: Tensor, columns: Tensor, weights: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.size = len(order)
        self.register_buffer("order", order)
        self.register_buffer("starts", starts)
        self.register_buffer("columns", columns)
        self.register_buffer("weights", weights)
        self.register_buffer("scale", scale)
        self._matrix().check_format()  # SciPy would follow the indices of a damaged file out of its arrays

    def forward(self, x: Tensor) -> Tensor:
        return apply_linear(x[..., self.order], self._multiply) / self.scale

    def inv(self, z: Tensor) -> Tensor:
        ordered = apply_linear(self.scale * z, self._solve)
        return torch.empty_like(ordered).index_copy(-1, self.order, ordered)

    def log_determinant(self) -> Tensor:
        return self.scale.log().sum()

    def modes(self) -> Modes:
        """The entries of z move ever smaller patches, and the coarse ones are turned into smooth eigenvectors."""
        probes = normal(make_generator(0, "modes"), _PROBES, self.size)
        variances = transposed_product(self.inv, probes).square().mean(0)
        return refined_modes(self.inv, coordinate_modes(variances))

    def _multiply(self, columns: np.ndarray, transposed: bool) -> np.ndarray:
        return self._matrix(transposed) @ columns

    def _solve(self, columns: np.ndarray, transposed: bool) -> np.ndarray:
        from scipy.sparse.linalg import spsolve_triangular

        return spsolve_triangular(self._matrix(transposed), columns, lower=not transposed, unit_diagonal=True)

    def _matrix(self, transposed: bool = False) -> Any:
        from scipy import sparse

        parts = self.weights.double(), self.columns, self.starts
        layout = sparse.csc_array if transposed else sparse.csr_array
        return layout(tuple(part.cpu().numpy() for part in parts), shape=(self.size, self.size))


def whiten_by_neighbours(points: Tensor, correlations: Callable[[Tensor], Tensor]) -> Vecchia:
    """The map of a field at points (n, k), whose `correlations` take (..., m, k) to (..., m, m)."""
    generator = np.random.RandomState(0)  # whose numbers NumPy never changes, so a checkpoint stays valid
    shaken = points.numpy() + _JITTER * np.ptp(points.numpy()) * generator.random_sample(points.shape)
    order = coarse_to_fine(shaken, generator)
    points = points[order]
    neighbours = np.sort(earlier_neighbours(shaken[order], _EXACT, _NEIGHBOURS), axis=1)
    groups = torch.from_numpy(np.column_stack([neighbours, np.arange(_EXACT, len(points), dtype=np.int32)]))

    identity = torch.eye(_EXACT, dtype=torch.float64)
    head = torch.linalg.solve_triangular(torch.linalg.cholesky(correlations(points[:_EXACT])), identity, upper=False)
    rows, columns = torch.tril_indices(_EXACT, _EXACT)
    tail = torch.empty(groups.shape, dtype=torch.float64)
    for block in blocks(len(groups), _CACHED * groups.shape[1] ** 2):
        tail[block] = _last_row_of_inverse_root(correlations(points[groups[block]]))

    counts = torch.cat([torch.arange(_EXACT + 1), torch.full((len(groups),), groups.shape[1])])
    return Vecchia(
        order=torch.from_numpy(order),
        starts=counts.cumsum(0).int(),
        columns=torch.cat([columns.int(), groups.flatten()]),
        weights=torch.cat([head[rows, columns] / head.diagonal()[rows], (tail / tail[:, -1:]).flatten()]),
        scale=1 / torch.cat([head.diagonal(), tail[:, -1]]),
    )


def _last_row_of_inverse_root(matrices: Tensor) -> Tensor:
    """That which whitens the last point given the others; (n, m, m) -> (n, m)."""
    last = matrices.new_zeros(matrices.shape[-1], 1)
    last[-1] = 1
    return torch.linalg.solve_triangular(torch.linalg.cholesky(matrices).mT, last, upper=True)[..., 0]
