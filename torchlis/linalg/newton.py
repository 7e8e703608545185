"""Newton's method for a few variables, with all the points of a step in one batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd

_DIFFERENCE = 1e-2  # the step of the finite differences, for variables of order one
_LENGTHS = 2 ** torch.arange(2.0, -9, -1.5, dtype=torch.float64)[:, None]  # on an exponential wall, a step is too short
_MOST_STEPS, _SETTLED = 60, 0.01  # a safeguard, and a rise that is not worth another step


class Peak(NamedTuple):
    """A `point` (k,), the `value` there, and a `root` (k, k) of the inverse of the curvature."""

    point: Tensor
    value: float
    root: Tensor


@autograd()
def maximize(function: Callable[[Tensor], Tensor], start: Tensor) -> Peak:
    """A peak near `start` (k,) of a function (n, k) -> (n,). Its curvature is at least 1 or so."""
    point = start.clone()
    steps = _DIFFERENCE * torch.eye(len(start) + 1, len(start), dtype=torch.float64)
    root = steps[:-1] / _DIFFERENCE
    for _ in range(_MOST_STEPS if len(start) else 0):
        values = function(rows := (point + steps).requires_grad_())
        (gradients,) = torch.autograd.grad(values.sum(), rows)
        if not (values.detach().sum() + gradients.sum()).isfinite():
            break
        curvatures, axes = torch.linalg.eigh((gradients[-1] - gradients[:-1]) / _DIFFERENCE)
        curvatures = curvatures.abs().clamp_min(1)
        pull = gradients[-1] @ axes
        along = pull / curvatures
        root = axes / curvatures.sqrt()
        if along @ pull < 2 * _SETTLED:
            return Peak(point + axes @ along, float(values[-1].detach() + along @ pull / 2), root)
        with torch.no_grad():
            best, index = function(trials := point + _LENGTHS * (axes @ along.clamp(-1, 1))).max(0)
        if not best > values[-1]:
            break
        point = trials[index]
    with torch.no_grad():
        return Peak(point, float(function(point[None])), root)
