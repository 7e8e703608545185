"""`FieldPrior`: a Matérn field, on a grid or at points."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchlis.conventions.arguments import as_count
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.sizes import in_blocks, is_large
from torchlis.priors.conditioned import SUREST, Conditioned, condition, read_measurements
from torchlis.priors.field_arguments import (
    each_axis,
    each_point,
    is_distribution,
    read_hyperprior,
    takes_gradients,
    with_graph,
)
from torchlis.priors.grids import OnGrid
from torchlis.priors.mapped import MappedPrior
from torchlis.priors.matern import as_smoothness
from torchlis.priors.points import AtPoints, read_points
from torchlis.priors.projected import ProjectedPrior
from torchlis.priors.uncertain import Measurements, UncertainField, medians
from torchlis.priors.whitening import Whitening

_CANDIDATES = 4096  # values of an unknown variogram, among which a draw's own is chosen by the measurements


class FieldPrior(MappedPrior):
    """A Gaussian field on a grid in one to three dimensions, with a Matérn correlation. It stores no covariance.

    The correlation at distance h is 2^(1−ν) / Γ(ν) (√(2ν) h / ℓ)^ν K_ν(√(2ν) h / ℓ), away from the edges. The edges
    reflect, so opposite ones are not joined, and the sd is `std` at every point. A draw is a row of all the
    grid's values, in the order of `reshape(shape)`. For a mesh or a masked grid, use `on_points`.

    `std` and `length_scale` may be distributions, and are then inferred at no cost in runs. Such a field has no
    `log_prob`, and its `mean`, `variance` and `length_scale` are those at their medians. If `mean`, `std` or
    `length_scale` is a tensor that requires gradients, `rsample` and `log_prob` are differentiable in it.

    Args:
        shape: The number of points along each axis.
        length_scale: ℓ, in the units of `spacing`: one number or distribution, or one for each axis.
        std: A number, one for each point, or a distribution of one number.
        mean: A number, or one for each point.
        smoothness: ν: 0.5 is rough, 2.5 is twice differentiable, and `math.inf` gives exp(−h² / 2ℓ²).
        spacing: The distance between points: one number, or one for each axis. By default the longest side of the
            grid has length 1. With `spacing=1`, lengths are in grid cells.

    Attributes:
        shape: The grid's, or (n,) for a field at points.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector
    has_rsample = True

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
        self.smoothness = as_smoothness(smoothness)
        self.spacing = each_axis(1 / max(self.shape) if spacing is None else spacing, "spacing", len(self.shape))
        self._build(OnGrid(self.shape, self.spacing, self.smoothness), len(self.shape), length_scale, std, mean)
        if spacing is None and min(self.length_scale) > 1:
            warnings.warn(
                f"length_scale={length_scale} exceeds the whole grid, whose longest side is 1 by default. "
                "Pass spacing=1 if it is in grid cells.",
                stacklevel=2,
            )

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
            length_scale: ℓ, in the units of `points`: one number or distribution, or one for each axis.
            std: A number, one for each point, or a distribution of one number. It includes the nugget.
            mean: A number, or one for each point.
            smoothness: ν, from 0.05 to `math.inf`.
            angle: Degrees by which the first two axes of `length_scale` are turned, from the first coordinate towards
                the second. For (east, north) that is anticlockwise from east.
            nugget: The share of the variance that is independent from point to point, from 0 to 1.
        """
        points = read_points(points)
        prior = cls.__new__(cls)
        prior.shape = points.shape[:1]
        prior.smoothness = as_smoothness(smoothness)
        prior._build(AtPoints(points, angle, prior.smoothness, nugget), points.shape[1], length_scale, std, mean)
        return prior

    @autograd()
    def given(self, index: Any, values: Any, *, std: Any = 0.0) -> "FieldPrior":
        """The field conditioned on k measurements of itself, x[index] = values + std N(0, I). This one is unchanged.

        The new field's `mean` and `variance` are those of simple kriging. An unknown variogram learns from them too.

        Args:
            index: The measured points: their places in a draw (k,), a row of a grid's indices for each (k, axes), or
                a mask of the field's shape.
            values: Shape (k,).
            std: The measurements' error: a number, or one for each. 0 stands for 10⁻⁵ of the field's sd.
        """
        field = self._map.field if isinstance(self._map, UncertainField) else self._map
        before = field.scale if isinstance(field, Conditioned) else self.scale.cpu().double()
        places, values, stds = read_measurements(index, values, std, self.shape)
        stds = stds.maximum(SUREST * before[places])
        conditioned = condition(field, before, places, values, stds)
        prior = copy.copy(self)
        prior._map = conditioned
        if isinstance(self._map, UncertainField):
            prior._map = self._map.given(conditioned, Measurements(places, values, stds))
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
        if isinstance(self._map, UncertainField):
            z = _draw_uncertain(self._map, math.prod(sample_shape)).reshape(*sample_shape, len(self.loc))
        else:
            z = torch.randn(*sample_shape, len(self.loc), dtype=torch.float64)
        return self._current_map().inv(z).to(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        if isinstance(self._map, UncertainField):
            raise NotImplementedError("log_prob needs the field's std and length_scale. Give numbers for both.")
        field = self._current_map()
        volume = field.log_determinant() + len(self.loc) * math.log(2 * math.pi) / 2
        return (field.log_density(field(value.cpu().double())) - volume).to(value)

    def __repr__(self) -> str:
        return f"FieldPrior({tuple(self.shape)}, length_scale={self.length_scale}, smoothness={self.smoothness})"

    def _current_map(self) -> Whitening:
        """With the graph of the arguments that take gradients, if there are any and gradients are on."""
        if self._trained is None or not torch.is_grad_enabled() or not takes_gradients(self._trained):
            return self._map
        layout, *arguments = self._trained
        is_sparse = isinstance(layout, AtPoints) and is_large(len(self.loc))
        if is_sparse or isinstance(self._map, Conditioned | UncertainField):
            raise NotImplementedError(
                "no gradient reaches the arguments of a field that has measurements, an unknown variogram, or more "
                "than 2,048 scattered points. Detach them, or use torch.no_grad()."
            )
        read = self.loc.cpu().double(), self.scale.cpu().double(), torch.tensor(self.length_scale, dtype=torch.float64)
        return layout.field(*map(with_graph, read, arguments))

    def _build(self, layout: OnGrid | AtPoints, axes: int, length_scale: Any, std: Any, mean: Any) -> None:
        """Read the arguments that both kinds of field have."""
        hyperprior = read_hyperprior(std, length_scale, axes)
        theta = medians(hyperprior)
        loc = each_point(mean, "mean", self.shape)
        scale = each_point(1.0 if is_distribution(std) else std, "std", self.shape)
        if not (scale > 0).all():
            raise ValueError(f"std must be above zero everywhere; got {float(scale.min()):g}.")
        like = torch.promote_types(loc.dtype, scale.dtype)
        self.loc = loc.to(like)
        self.scale = float(theta[0]) * scale.to(like)
        self.length_scale = tuple(theta[1:].expand(axes).tolist())
        super().__init__(torch.Size(), torch.Size([self.shape.numel()]), validate_args=False)
        self._map = layout.field(self.loc.cpu().double(), self.scale.cpu().double(), theta[1:])
        self._trained = (layout, mean, std, length_scale) if takes_gradients([mean, std, length_scale]) else None
        if hyperprior.dim:
            none = Measurements(torch.empty(0, dtype=torch.long), theta[:0], theta[:0])
            self._map = UncertainField(self._map, layout, hyperprior, loc.cpu().double(), scale.cpu().double(), none)


def _draw_uncertain(field: UncertainField, count: int) -> Tensor:
    """Rows of z, each with its own variogram, from the global generator."""
    generator = make_generator(int(torch.randint(2**62, ())), "field")
    prior = ProjectedPrior([(0, field)], torch.empty(field.size, 0, dtype=torch.float64))
    u = prior.hyperprior.draw(count + _CANDIDATES * bool(len(field.measured.places)), generator)
    if len(u) > count:
        gains = in_blocks(lambda some: prior.gaussians(some).log_weights, u, prior.width)
        gains -= prior.hyperprior.log_density(u)
        u = u[torch.multinomial(gains.nan_to_num(-torch.inf).softmax(0), count, replacement=True, generator=generator)]
    return in_blocks(lambda some: prior.lift(some, some[:, :0], generator), u, prior.width + field.size)
