"""Principal components and canonical correlations, as whitened axes.

Each function returns values (k,), largest first, and orthonormal axes (d, k) in whitened units.
"""

import torch
from torch import Tensor

from torchlis.linalg.bases import orthonormalize, principal_axes
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitening import linear_part
from torchlis.tempering.kalman import anomalies


def principal_inputs(problem: InverseProblem) -> tuple[Tensor, Tensor]:
    """The eigenvectors u of the prior's Cov(X) = LLᵀ. As uᵀx = (Lᵀu)ᵀz, the axes are those of LᵀL."""
    return principal_axes(linear_part(problem._input_map, problem.input_dim))


def principal_outputs(problem: InverseProblem, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors of Cov(G) + Γ in the user's units, from whitened outputs (n, d_y)."""
    root = linear_part(problem._output_map, outputs.shape[1])[problem._output_map.observed]
    values, axes = principal_axes(torch.cat([anomalies(outputs) @ root.T, root.T]))
    return values, orthonormalize(root.T @ axes)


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
