"""Spreads, from few rows or from heavy tails."""

import torch
from torch import Tensor

_FOLDS = 5


def measure_scatter(errors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Variances (s,) and orthogonal axes (s, s) of the weighted second moment of errors (n, s).

    Sample eigenvalues are too spread out, and the smallest may be zero. So each variance is
    measured on rows that had no part in finding its axis.
    """
    rows = errors * (weights / weights.sum()).sqrt()[:, None]
    total = rows.T @ rows
    folds = [rows[fold::_FOLDS] for fold in range(_FOLDS)]
    variances = torch.stack([(f @ torch.linalg.eigh(total - f.T @ f).eigenvectors).square().sum(0) for f in folds])
    return variances.sum(0), torch.linalg.eigh(total).eigenvectors


def robust_spread(rows: Tensor) -> Tensor:
    """Each column's sd if it is Gaussian, and still finite under heavy tails."""
    ordered = rows.sort(0).values
    return ((ordered[int(0.84 * len(rows))] - ordered[int(0.16 * len(rows))]) / 2).clamp_min(1e-300)
