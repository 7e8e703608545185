"""Matérn fields on a grid, by cosine transforms."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchlis.conventions.arguments import as_count, as_positive, as_tensor, describe
from torchlis.linalg.cosine import cosine_transform, pointwise_variance
from torchlis.problem.modes import Modes, coordinate_modes
from torchlis.problem.whitening import Diagonal

_WHITE = 1e-6  # the share of the variance that is white, so that rounding x does not ruin z


class FieldPrior(Distribution):
    """A Gaussian field on a grid in one to three dimensions, with a Matérn correlation. It stores no covariance.

    The correlation at distance h is 2^(1−ν) / Γ(ν) (√(2ν) h / ℓ)^ν K_ν(√(2ν) h / ℓ), away from the edges. The edges
    reflect, so opposite ones are not joined, and the sd is `std` at every point. A draw is a row of all the
    grid's values, in the order of `reshape(shape)`.

    Args:
        shape: The number of points along each axis.
        length_scale: ℓ, in the units of `spacing`: one number, or one for each axis.
        std: A number, or one for each point.
        mean: Likewise.
        smoothness: ν: 0.5 is rough, and 2.5 is twice differentiable.
        spacing: The distance between points: one number, or one for each axis. By default the longest side of the
            grid has length 1. With `spacing=1`, lengths are in grid cells.

    Attributes:
        shape: The grid's.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        length_scale: Any,
        std: Any = 1.0,
        mean: Any = 0.0,
        smoothness: float = 1.5,
        spacing: Any = None,
    ) -> None:
        self.shape = torch.Size(as_count(side, "shape") for side in (shape if isinstance(shape, Sequence) else [shape]))
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"shape is {tuple(self.shape)}; expected the sides of a grid in one to three dimensions.")
        self.length_scale, self.smoothness = (
            self._each_axis(length_scale, "length_scale"),
            as_positive(smoothness, "smoothness"),
        )
        self.spacing = self._each_axis(1 / max(self.shape) if spacing is None else spacing, "spacing")
        if spacing is None and min(self.length_scale) > 1:
            warnings.warn(
                f"length_scale={length_scale} exceeds the whole grid, whose longest side is 1 by default. "
                "Pass spacing=1 if it is in grid cells.",
                stacklevel=2,
            )
        loc, scale = self._each_point(mean, "mean"), self._each_point(std, "std")
        if not (scale > 0).all():
            raise ValueError(f"std must be above zero everywhere; got {float(scale.min()):g}.")
        self.loc, self.scale = (value.to(torch.promote_types(loc.dtype, scale.dtype)) for value in (loc, scale))
        self._map = self._whitening()
        super().__init__(torch.Size(), torch.Size([self.shape.numel()]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.scale.square()

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._map.inv(torch.randn(*sample_shape, len(self.loc), dtype=torch.float64)).to(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        volume = (
            self._map.scale.log().sum() + self._map.amplitudes.log().sum() + len(self.loc) * math.log(2 * math.pi) / 2
        )
        return (self._map.log_density(self._map(value.cpu().double())) - volume).to(value)

    def __repr__(self) -> str:
        return f"FieldPrior({tuple(self.shape)}, length_scale={self.length_scale}, smoothness={self.smoothness})"

    def _whitening(self) -> "CosineField":
        squares = torch.zeros((), dtype=torch.float64)  # of ℓ times the wavenumber
        for side, length, step in zip(self.shape, self.length_scale, self.spacing, strict=True):
            squares = squares[..., None] + (torch.arange(side).double() * math.pi * length / (side * step)).square()
        power = (1 + squares / (2 * self.smoothness)) ** -(self.smoothness + len(self.shape) / 2)
        power = power / power.mean() + _WHITE
        scale = self.scale.cpu().double() * pointwise_variance(power).flatten().rsqrt()
        return CosineField(self.loc.cpu().double(), scale, power.sqrt())

    def _each_axis(self, value: Any, name: str) -> tuple[float, ...]:
        values = as_tensor(value, name).flatten().tolist()
        if len(values) not in (1, len(self.shape)):
            raise ValueError(
                f"{name} must be one number, or one for each of {len(self.shape)} axes; got {describe(value)}."
            )
        return tuple(as_positive(number, name) for number in values) * (len(self.shape) // len(values))

    def _each_point(self, value: Any, name: str) -> Tensor:
        values = torch.tensor(float(value)) if isinstance(value, numbers.Real) else as_tensor(value, name)
        if values.shape not in ((), self.shape, (self.shape.numel(),)) or not values.isfinite().all():
            raise ValueError(f"{name} must be a finite number, or {tuple(self.shape)} of them; got {describe(value)}.")
        return values.flatten().expand(self.shape.numel())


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

    def modes(self) -> Modes:
        power = self.amplitudes.flatten().square()
        return coordinate_modes(power / power.mean()).take(power.argsort(descending=True, stable=True))
