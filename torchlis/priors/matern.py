"""The Matérn correlation of any smoothness, fast enough for 10⁸ distances."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import as_positive

WHITE = 1e-6  # the share of a field's variance that is white, so that rounding x does not ruin z
ROUGHEST = 0.05  # a rougher field is white noise at any distance that a mesh has, and its quadrature is long
_NEAREST, _FARTHEST = -40.0, 10.0  # of ln h, for h in length scales: beyond them the correlation is flat
_CELLS = 4096  # of a cubic spline in ln h, whose error is then a thousandth of `WHITE`
_DEPTH = 30.0  # nats below its peak, at which a density is left out
_STEP = 0.25  # of the trapezoid rule, at which its error is below rounding


def as_smoothness(value: Any) -> float:
    """Read ν, which may be infinite."""
    return math.inf if isinstance(value, numbers.Real) and value == math.inf else as_positive(value, "smoothness")


class Matern:
    """ρ(h) = 2^(1−ν) / Γ(ν) (√(2ν) h)^ν K_ν(√(2ν) h), tabulated.

    It is found as the mean of exp(−h² / 2g) for g ~ Gamma(ν, rate ν), since K_ν overflows at large ν.
    """

    def __init__(self, smoothness: float) -> None:
        from scipy.interpolate import CubicSpline

        squares = np.exp(2 * np.linspace(_NEAREST, _FARTHEST, _CELLS + 1))
        logs, weights = _log_gamma_rule(smoothness)
        values = np.exp(-0.5 * squares[:, None] * np.exp(-logs.clip(2 * _NEAREST - _DEPTH))) @ weights
        self.coefficients = torch.from_numpy(CubicSpline(np.arange(_CELLS + 1), values).c)

    def among(self, points: Tensor) -> Tensor:
        """The correlations (..., n, n) of points (..., n, k), which are in length scales."""
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        places = distances.clamp_min(math.exp(_NEAREST)).log_().sub_(_NEAREST)
        places = places.mul_(_CELLS / (_FARTHEST - _NEAREST)).clamp_(0, _CELLS - 1)
        cells = places.long()
        within = places.frac_()
        values = self.coefficients[0].take(cells)
        for row in self.coefficients[1:]:
            values.mul_(within).add_(row.take(cells))
        return values.masked_fill_(values.abs() < WHITE**3, 0)  # subnormal numbers would slow every product


def _log_gamma_rule(shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes ln g and their weights, for g ~ Gamma(shape, rate shape)."""
    if shape == math.inf:
        return np.zeros(1), np.ones(1)
    reach = _DEPTH / shape + math.sqrt(2 * _DEPTH / shape)
    logs = np.arange(-reach, math.log1p(reach), _STEP * min(1, 2 / math.sqrt(shape)))
    weights = np.exp(shape * (logs - np.expm1(logs)))
    return logs, weights / weights.sum()
