"""Ensemble Kalman updates from level α to α + step, in whitened units.

All of them work through a thin SVD of the output anomalies, so the cost is linear in both dimensions.
"""

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal


def transform_ensemble(members: Tensor, outputs: Tensor, observation: Tensor, step: float) -> Tensor:
    """ETKI: the mean takes the Kalman update, and the anomalies X become (I + step YYᵀ)^−½ X.

    Args:
        members: Whitened inputs z, shape (n, d_x).
        outputs: Whitened model outputs G(z), shape (n, d_y).
        observation: Whitened data, shape (d_y,).
        step: The rise in α.
    """
    left, singular, right = torch.linalg.svd(anomalies(outputs), full_matrices=False)
    damping = 1 / (1 + step * singular.square())
    shift = ((observation - outputs.mean(0)) @ right.T * step * singular * damping) @ (left.T @ anomalies(members))
    return members + shift + (left * (damping.sqrt() - 1)) @ (left.T @ (members - members.mean(0)))


def perturb_ensemble(
    members: Tensor, outputs: Tensor, observation: Tensor, step: float, generator: Generator
) -> Tensor:
    """EKI: each member takes the Kalman update towards its own copy of the data, with noise I / step."""
    left, singular, right = torch.linalg.svd(anomalies(outputs), full_matrices=False)
    residuals = observation + normal(generator, *outputs.shape) / step**0.5 - outputs
    gain = step * singular / (1 + step * singular.square())
    return members + (residuals @ right.T * gain) @ (left.T @ anomalies(members))


def replenish(members: Tensor, size: int, generator: Generator) -> Tensor:
    """Fill an ensemble up to `size` with draws from the Gaussian that has its mean and covariance."""
    if len(members) == size:
        return members
    fresh = members.mean(0) + normal(generator, size - len(members), len(members)) @ anomalies(members)
    return torch.cat([members, fresh])


def anomalies(rows: Tensor) -> Tensor:
    """Rows less their mean, scaled so that AᵀA is their covariance."""
    return (rows - rows.mean(0)) / (len(rows) - 1) ** 0.5
