"""Matérn fields at scattered points."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import as_tensor, describe
from torchlis.linalg.sizes import is_large
from torchlis.priors.matern import ROUGHEST, WHITE, Matern
from torchlis.priors.modes import Modes
from torchlis.priors.vecchia import whiten_by_neighbours
from torchlis.priors.whitening import Diagonal, Triangular, Whitening


class PointField(Diagonal):
    """x = loc + scale u at `points` (n, k), where `root` whitens u, whose variance is 1."""

    points: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, root: Whitening, points: Tensor) -> None:
        super().__init__(loc, scale)
        self.root = root
        self.register_buffer("points", points)

    def forward(self, x: Tensor) -> Tensor:
        return self.root(super().forward(x))

    def inv(self, z: Tensor) -> Tensor:
        return super().inv(self.root.inv(z))

    def log_determinant(self) -> Tensor:
        return super().log_determinant() + self.root.log_determinant()

    def modes(self) -> Modes:
        return self.root.modes()


@dataclass(frozen=True)
class AtPoints:
    """All of the Matérn correlation at `points` (n, k) but its length scales."""

    points: Tensor
    angle: float | None
    smoothness: float
    nugget: float

    def field(self, loc: Tensor, scale: Tensor, lengths: Tensor) -> PointField:
        """The map of the field with this mean (n,), sd (n,) and length scale along each axis."""
        root = whiten_matern(turned(self.points, self.angle) / lengths, self.smoothness, self.nugget)
        return PointField(loc, scale, root, self.points)


def read_points(value: Any) -> Tensor:
    """The user's coordinates, as distinct rows (n, k) in float64."""
    points = as_tensor(value, "points").cpu().double()
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
        hint = " Transpose it?" if points.ndim == 2 and 1 <= len(points) <= 3 else ""
        raise ValueError(
            f"points has shape {tuple(points.shape)}; expected (n, 1 to 3), a row of coordinates for each point.{hint}"
        )
    if len(rows := (~points.isfinite()).any(1).nonzero()):
        raise ValueError(f"points has NaN or Inf, first in row {int(rows[0])}. Leave out points that have no place.")
    _, firsts, which = np.unique(points.numpy(), axis=0, return_index=True, return_inverse=True)
    firsts = firsts[which.ravel()]
    for row in np.flatnonzero(firsts != np.arange(len(points)))[:1]:
        raise ValueError(
            f"points has {points[row].tolist()} in both rows {firsts[row]} and {row}. Give each place once. If they "
            "lie in different layers, add the depth as a coordinate."
        )
    return points


def turned(points: Tensor, angle: Any) -> Tensor:
    """Coordinates from the points' centre, along axes whose first two are turned anticlockwise by `angle` degrees."""
    points = points - points.mean(0)
    if angle is None:
        return points
    if isinstance(angle, bool) or not isinstance(angle, numbers.Real) or not math.isfinite(angle):
        raise ValueError(f"angle must be one finite number of degrees; got {describe(angle)}.")
    if points.shape[1] == 1:
        raise ValueError("angle turns two axes, but the points have one coordinate. Leave it out.")
    cosine = math.cos(math.radians(angle))
    sine = math.sin(math.radians(angle))
    plane = points[:, :2] @ points.new_tensor([[cosine, -sine], [sine, cosine]])
    return torch.cat([plane, points[:, 2:]], dim=1)


def whiten_matern(points: Tensor, smoothness: float, nugget: Any) -> Whitening:
    """The map of a field with variance 1, at points (n, k) that are in length scales."""
    if isinstance(nugget, bool) or not isinstance(nugget, numbers.Real) or not 0 <= float(nugget) <= 1:
        raise ValueError(
            f"nugget must be a number from 0 to 1; got {describe(nugget)}. It is the share of the variance that is "
            "independent from point to point, so divide a variogram's nugget by its total sill."
        )
    if smoothness < ROUGHEST:
        raise ValueError(f"smoothness={smoothness} is too small. Use at least {ROUGHEST}, and a nugget for the rest.")
    matern = Matern(smoothness)
    shared = 1 - max(float(nugget), WHITE)

    def correlations(groups: Tensor) -> Tensor:
        matrices = matern.among(groups).mul_(shared)
        matrices.diagonal(dim1=-2, dim2=-1).fill_(1)
        return matrices

    if is_large(len(points)):
        return whiten_by_neighbours(points, correlations)
    return Triangular(points.new_zeros(len(points)), torch.linalg.cholesky(correlations(points)))
