"""Principal components and canonical correlations, as whitened axes.

Each function returns values (k,), largest first, and orthonormal axes (d, k) in whitened units.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchlis.linalg.bases import orthonormalize, principal_axes
from torchlis.linalg.kalman import anomalies
from torchlis.linalg.krylov import leading_axes
from torchlis.linalg.sizes import is_large
from torchlis.priors.whitening import Whitening, linear_part
from torchlis.problem.problem import InverseProblem


def principal_inputs(
    problem: InverseProblem, wanted: Callable[[Tensor], int], generator: Generator
) -> tuple[Tensor, Tensor]:
    """The eigenvectors u of the prior's Cov(X) = LLᵀ. As uᵀx = (Lᵀu)ᵀz, the axes are those of LᵀL."""
    prior = problem.whitened.free_prior
    dim = problem.whitened.input_dim
    if not is_large(dim):
        return principal_axes(linear_part(prior, dim))
    return leading_axes(lambda z: _root_transposed(prior, _root(prior, z)), dim, wanted, generator)


def principal_outputs(
    problem: InverseProblem, residuals: Tensor, wanted: Callable[[Tensor], int], generator: Generator
) -> tuple[Tensor, Tensor]:
    """The eigenvectors of Cov(G) + Γ in the user's units, from whitened residuals (n, d_y)."""
    noise = problem.whitened.observations.whitening.noise
    dim = residuals.shape[1]
    spread = _root(noise, anomalies(residuals))
    if is_large(dim):
        values, axes = leading_axes(
            lambda y: y @ spread.T @ spread + _root(noise, _root_transposed(noise, y)), dim, wanted, generator
        )
    else:
        values, axes = principal_axes(torch.cat([spread, linear_part(noise, dim).T]))
    return values, orthonormalize(_root_transposed(noise, axes.T).T)


def _root(whitening: Whitening, z: Tensor) -> Tensor:
    """L z for rows z, with L the slope at z = 0 of the map to the user's units."""
    step = 1.0 if whitening.is_affine else 1e-3
    return (whitening.inv(step * z) - whitening.inv(-step * z)) / (2 * step)


def _root_transposed(whitening: Whitening, x: Tensor) -> Tensor:
    origin = torch.zeros_like(x, requires_grad=True)
    return torch.autograd.grad(whitening.inv(origin), origin, x)[0]


def canonical_axes(inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Squared canonical correlations of z and G + η, with the axes of the inputs and of the outputs."""
    left, singular, right = torch.linalg.svd(anomalies(inputs), full_matrices=False)
    rank = int((singular > 1e-10 * singular[0]).sum())
    scores, strength, directions = torch.linalg.svd(anomalies(outputs), full_matrices=False)
    damping = (1 + strength.square()).rsqrt()  # (Cov(G) + I)^−½ along the directions
    first, correlations, second = torch.linalg.svd(left[:, :rank].T @ scores * strength * damping, full_matrices=False)
    return (
        correlations.square(),
        orthonormalize(right[:rank].T / singular[:rank] @ first),
        orthonormalize(directions.T * damping @ second.T),
    )
