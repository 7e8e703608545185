"""Matérn fields on a grid, by cosine transforms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlis.linalg.cosine import cosine_transform, pointwise_variance
from torchlis.priors.matern import WHITE
from torchlis.priors.modes import Modes, coordinate_modes
from torchlis.priors.whitening import Diagonal


class CosineField(Diagonal):
    """x = loc + scale Cᵀ (amplitudes z), with C the orthonormal cosine transform on the grid of `amplitudes`."""

    amplitudes: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, amplitudes: Tensor) -> None:
        super().__init__(loc, scale)
        self.register_buffer("amplitudes", amplitudes)

    def forward(self, x: Tensor) -> Tensor:
        grids = super().forward(x).unflatten(-1, self.amplitudes.shape)
        return (cosine_transform(grids, self.amplitudes.ndim) / self.amplitudes).reshape(x.shape)

    def inv(self, z: Tensor) -> Tensor:
        modes = z.unflatten(-1, self.amplitudes.shape) * self.amplitudes
        return super().inv(cosine_transform(modes, self.amplitudes.ndim, inverse=True).reshape(z.shape))

    def log_determinant(self) -> Tensor:
        return super().log_determinant() + self.amplitudes.log().sum()

    def modes(self) -> Modes:
        power = self.amplitudes.flatten().square()
        return coordinate_modes(power / power.mean()).take(power.argsort(descending=True, stable=True))


@dataclass(frozen=True)
class OnGrid:
    """All of a grid's Matérn correlation but its length scales."""

    shape: Sequence[int]
    spacing: Sequence[float]
    smoothness: float

    def field(self, loc: Tensor, scale: Tensor, lengths: Tensor) -> CosineField:
        """The map of the field with this mean (n,), sd (n,) and length scale along each axis."""
        squares = torch.zeros((), dtype=torch.float64)  # of ℓ times the wavenumber
        for side, length, step in zip(self.shape, lengths.expand(len(self.shape)), self.spacing, strict=True):
            squares = squares[..., None] + (torch.arange(side).double() * math.pi * length / (side * step)).square()
        if self.smoothness == math.inf:
            power = (-squares / 2).exp()
        else:
            power = (1 + squares / (2 * self.smoothness)) ** -(self.smoothness + len(self.shape) / 2)
        power = power / power.mean() + WHITE
        return CosineField(loc, scale * pointwise_variance(power).flatten().rsqrt(), power.sqrt())
