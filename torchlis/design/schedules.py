"""The levels to stop at, and the steps to take between them."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchlis.conventions.arguments import as_tensor


def misfit_step(outputs: Tensor, observation: Tensor) -> float:
    """Iglesias and Yang: max(d_y / (2 mean Φ), √(d_y / (2 var Φ))), with Φ = ½‖y − g‖²."""
    misfits = 0.5 * (observation - outputs).square().sum(1)
    half = len(observation) / 2
    return max(float(half / misfits.mean()), float((half / misfits.var()).sqrt()))


def kovachki_stuart_step(outputs: Tensor, observation: Tensor) -> float:
    """1 / ‖D‖_F, with D_jk = (g_j − ḡ)·(g_k − y) / n."""
    products = (outputs - outputs.mean(0)) @ (outputs - observation).T / len(outputs)
    return 1 / (float(products.norm()) + 1e-12)


SCHEDULES: dict[str, Callable[[Tensor, Tensor], float]] = {
    "misfit": misfit_step,
    "kovachki-stuart": kovachki_stuart_step,
    "fixed": lambda outputs, observation: math.inf,
}


def next_level(level: float, step: float, stop: float, steps_left: int) -> float:
    """Take the step, but not past `stop`, and fast enough to get there geometrically in `steps_left`."""
    if steps_left <= 1:
        return stop
    pace = level * (stop / level) ** (1 / steps_left) if level else 1e-30
    reached = max(pace, level + step)  # in this order a NaN step, from an overflow, gives the pace
    return reached if reached < 0.999 * stop else stop


def read_levels(alphas: Any) -> list[float]:
    """The user's levels, in rising order and each once."""
    levels = as_tensor(alphas, "alphas").double().flatten()
    if not len(levels) or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"alphas must hold one or more levels in [0, 1]; got {levels.tolist()}.")
    return levels.unique().tolist()
