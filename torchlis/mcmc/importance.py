"""Pareto-smoothed importance weights."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.libraries import pareto_smooth

_MOST_SHAPE = 0.7  # however many draws there are; see Vehtari and others, "Pareto Smoothed Importance Sampling"
_LEAST_EFFICIENCY = 0.8  # resampling weights that are less even repeats too many draws
_EVEN = 1.2  # times the mean: k̂ has no scale, so it says nothing about weights that are all below this


class Weights(NamedTuple):
    """Smoothed log-weights (n,), and the share of the draws' ESS that they keep, or 0 if they cannot be trusted."""

    log_weights: Tensor
    efficiency: float


def smooth_weights(log_ratios: Tensor) -> Weights:
    """Smooth the largest weights with ArviZ. They are trusted if nearly even, with a k̂ that so many draws allow."""
    if not log_ratios.isfinite().all():
        return Weights(log_ratios, 0.0)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        smoothed, shape = pareto_smooth(log_ratios.numpy())
    if not np.isfinite(smoothed).all():  # no Pareto tail can be fitted to weights that differ only by rounding
        smoothed = log_ratios.numpy()
        shape = np.inf
    weights = len(log_ratios) * log_ratios.softmax(0)
    efficiency = float(1 / weights.square().mean())
    most_shape = min(1 - 1 / math.log10(max(len(weights), 2)), _MOST_SHAPE)
    trusted = efficiency >= _LEAST_EFFICIENCY and (shape <= most_shape or weights.max() < _EVEN)
    return Weights(torch.from_numpy(smoothed), efficiency * bool(trusted))


def typical_gap(log_weights: Tensor) -> float:
    """Their median distance from their median, which a few draws that the model rejects do not change."""
    return float((log_weights - log_weights.median()).abs().median())
