"""Which levels enter a diagnostic, and with what weights."""

from typing import Any

import torch

from torchlis.reduction.gradients import Gradients, Weights
from torchlis.running.runs import at_levels

QUADRATURES = ("trapezoid", "equal")


def weigh_levels(gradients: Gradients, alpha: Any, name: str, quadrature: str) -> dict[float, float]:
    """The levels that `alpha` selects, in rising order, with weights that sum to 1."""
    levels = gradients.alphas[at_levels(gradients.alphas, alpha, name)].unique()
    weights = torch.ones_like(levels)
    if quadrature == "trapezoid" and len(levels) > 1:
        padded = torch.cat([levels[:1], levels, levels[-1:]])
        weights = padded[2:] - padded[:-2]
    return dict(zip(levels.tolist(), (weights / weights.sum()).tolist(), strict=True))


def weigh_terms(levels: dict[float, float], method: str = "lis") -> Weights:
    """The factors of I and of r rᵀ in each level's part of E[∇Gᵀ M ∇G], where M = (1 − α) I + α² r rᵀ for "lis".

    The older diagnostics differ only in M: it is I for "gauss-newton" and r rᵀ for "prior-score".
    """
    terms = {}
    for level, weight in levels.items():
        spread, pull = {"lis": (1 - level, level**2), "gauss-newton": (1, 0), "prior-score": (0, 1)}[method]
        terms[level] = weight * spread, weight * pull
    return terms
