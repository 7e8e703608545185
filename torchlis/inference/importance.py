"""Pareto-smoothed importance weights."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.contexts import quiet_imports

_MOST_SHAPE, _LEAST_EFFICIENCY = 0.5, 0.8


class Weights(NamedTuple):
    """Smoothed log-weights (n,), and the share of the draws' ESS that they keep, or 0 if they cannot be trusted."""

    log_weights: Tensor
    efficiency: float


def smooth_weights(log_ratios: Tensor) -> Weights:
    """Smooth the largest weights with ArviZ. They are trusted if nearly even, with a Pareto k̂ of 0.5 at most."""
    with quiet_imports():
        import arviz

    if not log_ratios.isfinite().all():
        return Weights(log_ratios, 0.0)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        smoothed, shape = arviz.psislw(log_ratios.numpy().copy())
    if not np.isfinite(smoothed).all():  # no Pareto tail can be fitted to weights that differ only by rounding
        smoothed, shape = log_ratios.numpy(), np.inf
    weights = len(log_ratios) * log_ratios.softmax(0)
    efficiency = float(1 / weights.square().mean())
    # k̂ has no scale, so it says nothing about weights that are all but equal.
    trusted = efficiency >= _LEAST_EFFICIENCY and (shape <= _MOST_SHAPE or weights.max() < 1.2)
    return Weights(torch.from_numpy(smoothed), efficiency * bool(trusted))
