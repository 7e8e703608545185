"""A field in the plane, seen through blur."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchlis.conventions.arguments import as_count, as_positive
from torchlis.conventions.seeds import make_generator
from torchlis.examples.simulation import pose
from torchlis.priors.field import FieldPrior
from torchlis.problem.problem import InverseProblem


class Blur(nn.Module):
    """G = b + a tanh(b) with b = K X Kᵀ, for a `kernel` K (sensors, side); (n, side²) -> (n, sensors²)."""

    kernel: Tensor

    def __init__(self, kernel: Tensor, nonlinearity: float) -> None:
        super().__init__()
        self.nonlinearity = nonlinearity
        self.register_buffer("kernel", kernel)

    def forward(self, x: Tensor) -> Tensor:
        side = self.kernel.shape[1]
        blurred = (self.kernel @ (x.unflatten(-1, (side, side)) @ self.kernel.T)).flatten(-2)
        return blurred + self.nonlinearity * blurred.tanh()


def blur(
    *,
    side: int = 128,
    sensors: int = 20,
    width: float = 0.08,
    nonlinearity: float = 0.1,
    data: Any = None,
    seed: int | None = 0,
) -> InverseProblem:
    """Find a field on the unit square from Gaussian averages b of it, by sensors that read b + a tanh(b).

    The prior is a `FieldPrior` with sd 1 and length scale 0.2. The noise has the sd `sensors` / 100, so that the data
    inform the same 50 or so directions at any size.

    Args:
        side: d_x = side².
        sensors: d_y = sensors², on a regular grid.
        width: The sd of each average's weights.
        nonlinearity: a. With 0 the model is linear.
        data: An observation (d_y,) in place of the simulated one.
        seed: Fixes the truth and the data.
    """
    counts = as_count(side, "side"), as_count(sensors, "sensors")
    points, centres = ((torch.arange(count, dtype=torch.float64) + 0.5) / count for count in counts)
    kernel = (-0.5 * ((centres[:, None] - points) / as_positive(width, "width")).square()).softmax(1)
    prior = FieldPrior((side, side), length_scale=0.2, mean=points.new_zeros(()))
    noise = Normal(points.new_zeros(len(centres) ** 2), sensors / 100)
    return pose(Blur(kernel, float(nonlinearity)), prior, noise, make_generator(seed, "blur"), data=data)
