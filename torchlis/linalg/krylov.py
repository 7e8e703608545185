"""Leading eigenpairs of a matrix that can only be multiplied by."""

import warnings
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.linalg.rows import Rows

TOLERANCE = 1e-4  # of an eigenpair: ‖H u − λ u‖ / λ
_BLOCK, _MOST_CHOSEN = 16, 256


def leading_axes(
    multiply: Callable[[Tensor], Tensor], dim: int, wanted: Callable[[Tensor], int], generator: Generator
) -> tuple[Tensor, Tensor]:
    """Randomized block Lanczos, for a symmetric H ⪰ 0 of size `dim` that `multiply` applies to rows (b, dim).

    `wanted` says from the eigenvalues so far how many must be accurate.

    Returns:
        Eigenvalues (k,), largest first, and eigenvectors (dim, k): those wanted, and some rougher ones.
    """
    basis = Rows(dim)
    projected = torch.empty(0, 0, dtype=torch.float64)
    block = normal(generator, min(_BLOCK, dim), dim)
    while True:
        for _ in range(2):  # if H has no more to show, rounding supplies new directions
            block = torch.linalg.qr(block.T).Q.T
            block = block - basis.combine((basis @ block.T).T) if len(basis) else block
        basis.append(block := torch.linalg.qr(block.T).Q.T)
        image = multiply(block)
        column = basis @ image.T
        size = len(basis)
        projected = torch.cat([torch.cat([projected, column[: len(projected)].T]), column], dim=1)
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(projected))
        values = values.clamp_min(0)
        rest = image - basis.combine(column.T)
        last = vectors[-len(block) :]
        residuals = (last * (rest @ rest.T @ last)).sum(0).clamp_min(0).sqrt()
        count = wanted(values)
        accurate = (residuals <= TOLERANCE * values + 1e-12 * values[0])[:count].all()
        if size == dim or (accurate and size >= count + _BLOCK):
            break
        if size >= 2 * _MOST_CHOSEN + 3 * wanted(values[:0]):
            warnings.warn(
                f"The spectrum falls so slowly that {size} directions did not resolve it: the basis is rough, and "
                "may be too small. Give its dimension, or a larger tolerance.",
                stacklevel=2,
            )
            break
        block = (rest + 1e-14 * (values[0] + 1e-100) * normal(generator, *rest.shape) / dim**0.5)[: dim - size]
    kept = min(size, 2 * count + _BLOCK)
    return values[:kept], basis.combine(vectors[:, :kept].T).T
