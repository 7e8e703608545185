"""Distances between Gaussians."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, kl_divergence

from torchlis.conventions.arguments import describe
from torchlis.priors.whitening import GAUSSIANS, linear_part, unwrap, whiten_gaussian


def gaussian_w2(first: Any, second: Any) -> Tensor:
    """The Wasserstein-2 distance of two Gaussian torch distributions, a scalar.

    W2² = ‖μ₁ − μ₂‖² + tr(Σ₁ + Σ₂ − 2 (Σ₁^½ Σ₂ Σ₁^½)^½). Bouillon and Dunbar plot this square.
    """
    (mean, root), (other_mean, other_root) = _read_pair(first, second)
    # The trace is ‖L₁ − L₂ Q‖² at the best rotation Q, which does not cancel for nearly equal Gaussians.
    left, _, right = torch.linalg.svd(other_root.T @ root)
    return torch.hypot((mean - other_mean).norm(), (root - other_root @ left @ right).norm())


def gaussian_kl(first: Any, second: Any) -> Tensor:
    """KL(first ‖ second) = E_first[log first − log second] of two Gaussian torch distributions, in nats."""
    return kl_divergence(*(gaussian_from_root(*parts) for parts in _read_pair(first, second)))


def gaussian_from_root(mean: Tensor, root: Tensor) -> MultivariateNormal:
    """N(mean, L Lᵀ) for a square L, without forming L Lᵀ."""
    tril = torch.linalg.qr(root.T, mode="r").R.T
    return MultivariateNormal(mean, scale_tril=tril * tril.diagonal().sign())


def _read_pair(first: Any, second: Any) -> list[tuple[Tensor, Tensor]]:
    """The mean and a square root of the covariance of each."""
    pair = []
    for name, distribution in ("first", unwrap(first)), ("second", unwrap(second)):
        if not isinstance(distribution, GAUSSIANS):
            raise TypeError(
                f"{name} must be a Gaussian torch distribution; got {describe(distribution)}. "
                "For samples, write MultivariateNormal(samples.mean(0), samples.T.cov())."
            )
        whitening = whiten_gaussian(distribution, name)
        pair.append((distribution.mean.detach().double().flatten(), linear_part(whitening, whitening.size)))
    if len(pair[0][0]) != len(pair[1][0]):
        raise ValueError(f"first has {len(pair[0][0])} entries and second {len(pair[1][0])}. Give the same number.")
    return pair
