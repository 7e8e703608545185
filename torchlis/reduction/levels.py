"""Which levels enter a diagnostic, and with what weights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_tensor
from torchlis.runs.runs import at_levels

QUADRATURES = ("trapezoid", "equal")
LEVELS = (0.0, 0.5, 1.0)  # those that are compared and accumulated, where runs of any level can stand for them

Weights = dict[float, tuple[float, float]]


def read_alpha(alpha: Any) -> Any:
    """ "auto", "all", a level or a pair of levels, as plain numbers."""
    if isinstance(alpha, str) and alpha in ("auto", "all"):
        return alpha
    ends = torch.empty(0) if isinstance(alpha, str) else as_tensor(alpha, "alpha").double().flatten()
    at_levels(ends, alpha, "alpha")  # refuses anything else
    return tuple(ends.tolist()) if len(ends) > 1 else float(ends)


def auto_choices(levels: Sequence[float]) -> list[float | tuple[float, float]]:
    """What "auto" chooses among: all these rising levels accumulated, and each that is nearest to one of `LEVELS`."""
    nearest = sorted({min(levels, key=lambda level: abs(level - wanted)) for wanted in LEVELS})
    return [(levels[0], levels[-1]), *nearest]


def weigh_levels(alphas: Tensor, alpha: Any, name: str, quadrature: str) -> dict[float, float]:
    """Those of the levels `alphas` that `alpha` selects, in rising order, with weights that sum to 1."""
    levels = alphas[at_levels(alphas, alpha, name)].unique()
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
