"""Where a distribution lives. What it states is only a hint, and `log_prob` is often finite outside."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from torchlis.priors.whitening import shape_of

_TURNS = (-math.pi, math.pi), (0.0, 2 * math.pi)
_REPEATS = 100  # draws at which a density is seen to repeat


def stated_support(distribution: Distribution) -> Any:
    """The constraint that the distribution states, else the real line."""
    try:
        support = distribution.support
    except NotImplementedError:
        return constraints.real
    return constraints.real if support is None or constraints.is_dependent(support) else support


def innermost(support: Any) -> Any:
    """A constraint without the wrappers that only group its entries."""
    return innermost(support.base_constraint) if hasattr(support, "base_constraint") else support


def row_log_prob(distribution: Distribution, x: Tensor) -> Tensor:
    """The log-density (n,) of draws (n, ...)."""
    return distribution.log_prob(x).reshape(len(x), -1).sum(1)


def onto_support(distribution: Distribution, draws: Tensor) -> Transform:
    """A bijection from all of space onto where these draws (n, ...) of the distribution come from.

    That is the stated support, or the box around a mixture's, unless the draws leave it. Angles cover one turn.
    """
    support = innermost(stated_support(distribution))
    limits = {
        side: torch.as_tensor(getattr(support, side), dtype=torch.float64)
        for side in ("lower_bound", "upper_bound")
        if hasattr(support, side)
    }
    if components := getattr(distribution, "component_distribution", None):
        axis = -1 - len(distribution.event_shape)
        widest = {"lower_bound": torch.amin, "upper_bound": torch.amax}
        limits = {side: widest[side](end.expand(shape_of(components)), axis) for side, end in limits.items()}
    if ((draws < limits.get("lower_bound", -math.inf)) | (draws > limits.get("upper_bound", math.inf))).any():
        return biject_to(constraints.real)
    if len(limits) == 2 and limits["upper_bound"].isposinf().all():
        return biject_to(constraints.greater_than(limits["lower_bound"]))
    if support is constraints.real:
        return biject_to(_one_turn(distribution, draws) or support)
    return biject_to(type(support)(**limits) if limits else support)


def _one_turn(distribution: Distribution, draws: Tensor) -> Any:
    """The interval that holds the draws, if the density repeats after it."""
    for low, high in _TURNS:
        if low <= draws.min() and draws.max() <= high:
            here = row_log_prob(distribution, draws[:_REPEATS])
            if torch.allclose(row_log_prob(distribution, draws[:_REPEATS] + 2 * math.pi), here):
                return constraints.interval(low, high)
    return None
