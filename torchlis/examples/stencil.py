"""Symmetric positive definite systems on a square grid, by banded Cholesky, with an adjoint gradient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


def solve_stencil(stencil: dict[tuple[int, int], Tensor]) -> Tensor:
    """Solve K p = 1 on m × m nodes, with p = 0 beyond them; shape (n, m, m). It is NaN where K is not definite.

    stencil[a, b], of shape (n, m, m), couples each node (i, j) with (i + a, j + b), and that node with it.
    """
    count, side = stencil[0, 0].shape[:2]
    columns = torch.arange(side)
    diagonals = [values * ((columns + b >= 0) & (columns + b < side)) for (_, b), values in stencil.items()]
    offsets = [a * side + b for a, b in stencil]
    return _Banded.apply(torch.stack(diagonals, dim=1).flatten(2), offsets).reshape(count, side, side)


class _Banded(torch.autograd.Function):
    """From the lower diagonals (n, k, size) of K at k offsets to K⁻¹ 1. The gradient reuses the factor."""

    @staticmethod
    def forward(ctx: Any, diagonals: Tensor, offsets: list[int]) -> Tensor:
        from scipy.linalg.lapack import dpbsv

        size, solutions, ctx.factors, ctx.offsets = diagonals.shape[2], [], [], offsets
        for rows in diagonals.numpy():
            band = np.zeros((max(offsets) + 1, size), order="F")
            band[offsets] = rows
            factor, solution, failed = dpbsv(band, np.ones(size), lower=1, overwrite_ab=1)
            solutions.append(solution + (np.nan if failed else 0))
            if ctx.needs_input_grad[0]:
                ctx.factors.append(factor)
        result = torch.from_numpy(np.reshape(solutions, (-1, size))).to(diagonals)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        from scipy.linalg.lapack import dpbtrs

        pairs = zip(ctx.factors, gradient.numpy(), strict=True)
        adjoint = torch.from_numpy(np.stack([dpbtrs(factor, load, lower=1)[0] for factor, load in pairs])).to(gradient)
        solution = ctx.saved_tensors[0]

        def ahead(first: Tensor, second: Tensor, offset: int) -> Tensor:
            return first * pad(second[:, offset:], (0, offset))

        slopes = [ahead(adjoint, solution, k) + ahead(solution, adjoint, k) * (k > 0) for k in ctx.offsets]
        return -torch.stack(slopes, dim=1), None
