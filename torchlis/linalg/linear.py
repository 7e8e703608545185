"""Linear maps that NumPy computes, within autograd and `torch.func`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Product = Callable[[np.ndarray, bool], np.ndarray]


def apply_linear(rows: Tensor, product: Product) -> Tensor:
    """A x for each row x of (..., d). `product(X, transposed)` gives A X or Aᵀ X, for columns X (d, n)."""
    return _Linear.apply(rows, product, False)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, product: Product, transposed: bool) -> Tensor:
        if not rows.numel():
            return rows.clone()
        columns = rows.detach().reshape(-1, rows.shape[-1]).cpu().double().numpy().T
        return torch.from_numpy(np.ascontiguousarray(product(columns, transposed).T).reshape(rows.shape)).to(rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.product, ctx.transposed = inputs

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *rest: Any) -> Tensor:
        return _Linear.apply(tangent, ctx.product, ctx.transposed)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, ctx.product, not ctx.transposed), None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple, rows: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Linear.apply(rows.movedim(in_dims[0], 0), *rest), 0
