"""Orthonormal bases and spectral functions."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal


def orthonormalize(columns: Tensor) -> Tensor:
    """Gram–Schmidt on columns (d, k): the first j of the result span the first j given, for every j."""
    basis, triangle = torch.linalg.qr(columns)
    return basis * torch.where(triangle.diagonal() < 0, -1, 1)


def extend(basis: Tensor, dim: int, generator: Generator) -> Tensor:
    """Cut a basis (d, k) to `dim` columns, or fill it up with random orthogonal ones."""
    missing = dim - basis.shape[1]
    if missing <= 0:
        return basis[:, :dim]
    return orthonormalize(torch.cat([basis, normal(generator, len(basis), missing)], dim=1))


def compress_rows(factor: Tensor) -> Tensor:
    """Return F' with F'ᵀF' = FᵀF and no more rows than columns."""
    return torch.linalg.qr(factor, mode="r").R if len(factor) > factor.shape[1] else factor


def principal_axes(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (k,), largest first, and eigenvectors (d, k) of FᵀF, for F (m, d) and k = min(m, d).

    FᵀF is never formed, so small eigenvalues keep their accuracy beside very large ones.
    """
    _, singular, right = torch.linalg.svd(compress_rows(factor), full_matrices=False)
    return singular.square(), right.T


def spectral(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function to the eigenvalues of symmetric matrices (..., d, d)."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def reject(vectors: Tensor, basis: Tensor) -> Tensor:
    """Remove from rows (..., d) their part in the span of an orthonormal basis (d, k)."""
    return vectors - (vectors @ basis) @ basis.T


def replace_within(rows: Tensor, basis: Tensor, coordinates: Tensor) -> Tensor:
    """Give rows (n, d) these coordinates (n, k) in an orthonormal basis (d, k), in place."""
    return rows.addmm_(coordinates - rows @ basis, basis.T)
