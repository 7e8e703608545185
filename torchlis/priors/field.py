"""Matérn fields: on a grid by cosine transforms, or at points."""

import copy
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchlis.conventions.arguments import as_count, as_positive, as_tensor, describe
from torchlis.conventions.contexts import autograd
from torchlis.linalg.cosine import cosine_transform, pointwise_variance
from torchlis.priors.conditioned import Conditioned, condition, read_measurements
from torchlis.priors.matern import WHITE, as_smoothness
from torchlis.priors.modes import Modes, coordinate_modes
from torchlis.priors.points import PointField, read_points, turned, whiten_matern
from torchlis.priors.whitening import Diagonal


class FieldPrior(Distribution):
    """A Gaussian field on a grid in one to three dimensions, with a Matérn correlation. It stores no covariance.

    The correlation at distance h is 2^(1−ν) / Γ(ν) (√(2ν) h / ℓ)^ν K_ν(√(2ν) h / ℓ), away from the edges. The edges
    reflect, so opposite ones are not joined, and the sd is `std` at every point. A draw is a row of all the
    grid's values, in the order of `reshape(shape)`. For a mesh or a masked grid, use `on_points`.

    Args:
        shape: The number of points along each axis.
        length_scale: ℓ, in the units of `spacing`: one number, or one for each axis.
        std: A number, or one for each point.
        mean: Likewise.
        smoothness: ν: 0.5 is rough, 2.5 is twice differentiable, and `math.inf` gives exp(−h² / 2ℓ²).
        spacing: The distance between points: one number, or one for each axis. By default the longest side of the
            grid has length 1. With `spacing=1`, lengths are in grid cells.

    Attributes:
        shape: The grid's, or (n,) for a field at points.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector
    has_rsample = True
    _map: "CosineField | PointField | Conditioned"

    @autograd()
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
        self.length_scale = _each_axis(length_scale, "length_scale", len(self.shape))
        self.smoothness = as_smoothness(smoothness)
        self.spacing = _each_axis(1 / max(self.shape) if spacing is None else spacing, "spacing", len(self.shape))
        if spacing is None and min(self.length_scale) > 1:
            warnings.warn(
                f"length_scale={length_scale} exceeds the whole grid, whose longest side is 1 by default. "
                "Pass spacing=1 if it is in grid cells.",
                stacklevel=2,
            )
        self._set_moments(mean, std)
        self._map = self._on_grid()

    @classmethod
    @autograd()
    def on_points(
        cls,
        points: Any,
        *,
        length_scale: Any,
        std: Any = 1.0,
        mean: Any = 0.0,
        smoothness: float = 1.5,
        angle: float | None = None,
        nugget: float = 0.0,
    ) -> "FieldPrior":
        """A Matérn field at any points, such as a mesh's cells or a grid's active ones. A draw has shape (n,).

        Two points at distance h have the correlation (1 − nugget) ρ(h), with ρ as on a grid, but with no edges. That
        is exact up to 2,048 points. Of more, each is drawn given 60 others, so time and memory grow as n.

        Args:
            points: Their coordinates, shape (n, 1 to 3).
            length_scale: ℓ, in the units of `points`: one number, or one for each axis.
            std: A number, or one for each point. It includes the nugget.
            mean: Likewise.
            smoothness: ν, from 0.05 to `math.inf`.
            angle: Degrees by which the first two axes of `length_scale` are turned, from the first coordinate towards
                the second. For (east, north) that is anticlockwise from east.
            nugget: The share of the variance that is independent from point to point, from 0 to 1.
        """
        points = read_points(points)
        prior = cls.__new__(cls)
        prior.shape = points.shape[:1]
        prior.length_scale = _each_axis(length_scale, "length_scale", points.shape[1])
        prior.smoothness = as_smoothness(smoothness)
        prior._set_moments(mean, std)
        root = whiten_matern(turned(points, angle) / points.new_tensor(prior.length_scale), prior.smoothness, nugget)
        prior._map = PointField(prior.loc.cpu().double(), prior.scale.cpu().double(), root, points)
        return prior

    @autograd()
    def given(self, index: Any, values: Any, *, std: Any = 0.0) -> "FieldPrior":
        """The field conditioned on k measurements of itself, x[index] = values + std N(0, I). This one is unchanged.

        The new field's `mean` and `variance` are those of simple kriging.

        Args:
            index: The measured points: their places in a draw (k,), a row of a grid's indices for each (k, axes), or
                a mask of the field's shape.
            values: Shape (k,).
            std: The measurements' error: a number, or one for each. 0 stands for 10⁻⁵ of the field's sd.
        """
        before = self._map.scale if isinstance(self._map, Conditioned) else self.scale.cpu().double()
        places, values, stds = read_measurements(index, values, std, self.shape)
        conditioned = condition(self._map, before, places, values, stds)
        prior = copy.copy(self)
        prior._map = conditioned
        prior.loc = conditioned.inv(torch.zeros_like(before)).to(self.loc)
        prior.scale = conditioned.remaining(self.variance.cpu().double(), places).sqrt().to(self.scale)
        return prior

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.scale.square()

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._map.inv(torch.randn(*sample_shape, len(self.loc), dtype=torch.float64)).to(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        volume = self._map.log_determinant() + len(self.loc) * math.log(2 * math.pi) / 2
        return (self._map.log_density(self._map(value.cpu().double())) - volume).to(value)

    def __repr__(self) -> str:
        return f"FieldPrior({tuple(self.shape)}, length_scale={self.length_scale}, smoothness={self.smoothness})"

    def _set_moments(self, mean: Any, std: Any) -> None:
        loc = _each_point(mean, "mean", self.shape)
        scale = _each_point(std, "std", self.shape)
        if not (scale > 0).all():
            raise ValueError(f"std must be above zero everywhere; got {float(scale.min()):g}.")
        self.loc, self.scale = (value.to(torch.promote_types(loc.dtype, scale.dtype)) for value in (loc, scale))
        super().__init__(torch.Size(), torch.Size([self.shape.numel()]), validate_args=False)

    def _on_grid(self) -> "CosineField":
        squares = torch.zeros((), dtype=torch.float64)  # of ℓ times the wavenumber
        for side, length, step in zip(self.shape, self.length_scale, self.spacing, strict=True):
            squares = squares[..., None] + (torch.arange(side).double() * math.pi * length / (side * step)).square()
        if self.smoothness == math.inf:
            power = (-squares / 2).exp()
        else:
            power = (1 + squares / (2 * self.smoothness)) ** -(self.smoothness + len(self.shape) / 2)
        power = power / power.mean() + WHITE
        scale = self.scale.cpu().double() * pointwise_variance(power).flatten().rsqrt()
        return CosineField(self.loc.cpu().double(), scale, power.sqrt())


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


def _each_axis(value: Any, name: str, axes: int) -> tuple[float, ...]:
    _refuse_distribution(value, name)
    values = as_tensor(value, name).flatten().tolist()
    if len(values) not in (1, axes):
        raise ValueError(f"{name} must be one number, or one for each of {axes} axes; got {describe(value)}.")
    return tuple(as_positive(number, name) for number in values) * (axes // len(values))


def _each_point(value: Any, name: str, shape: torch.Size) -> Tensor:
    _refuse_distribution(value, name)
    values = torch.tensor(float(value)) if isinstance(value, numbers.Real) else as_tensor(value, name)
    if values.shape not in ((), shape, (shape.numel(),)) or not values.isfinite().all():
        raise ValueError(f"{name} must be a finite number, or {tuple(shape)} of them; got {describe(value)}.")
    return values.flatten().expand(shape.numel())


def _refuse_distribution(value: Any, name: str) -> None:
    for part in value if isinstance(value, list | tuple) else [value]:
        if hasattr(part, "log_prob") or hasattr(part, "logpdf"):
            raise TypeError(
                f"{name} is a distribution, but a field's {name} must be known. Give a number, and compare the results "
                "for several if you are unsure of it."
            )
