"""A Gaussian field, given measurements at some of its points."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import as_tensor, describe
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import blocks, in_blocks
from torchlis.priors.modes import Modes
from torchlis.priors.refined import refined_modes, transposed_product
from torchlis.priors.whitening import LowRank, Whitening

SUREST = 1e-5  # of the field's sd. A surer measurement would leave a z that rounding x to float32 ruins
_COPIES = 4  # of the measurements' rows, which their SVD holds


class Conditioned(Whitening):
    """x = field(w), where `update` whitens what the measurements leave of w. `scale` is the sd before any of them."""

    is_affine = True
    scale: Tensor

    def __init__(self, field: Whitening, update: LowRank, scale: Tensor) -> None:
        super().__init__()
        self.field = field
        self.update = update
        self.size = field.size
        self.register_buffer("scale", scale)

    def forward(self, x: Tensor) -> Tensor:
        return self.update(self.field(x))

    def inv(self, z: Tensor) -> Tensor:
        return self.field.inv(self.update.inv(z))

    def log_determinant(self) -> Tensor:
        return self.field.log_determinant() + self.update.log_determinant()

    def modes(self) -> Modes:
        return refined_modes(lambda z: self.inv(z) / self.scale, self.field.modes())

    def remaining(self, variance: Tensor, index: Tensor) -> Tensor:
        """What the measurements at `index` leave of the `variance` (d,) that `field` has."""
        mean = self.field.inv(torch.zeros_like(self.scale))
        directions = (self.update.axes * (1 - self.update.stretch.square()).sqrt()).T
        for block in blocks(*directions.shape):
            variance = variance - (self.field.inv(directions[block]) - mean).square().sum(0)
        # At the measured points that difference would be all error.
        variance[index] = in_blocks(lambda part: _rows_of_root(self, part).square().sum(1), index, self.size)
        return variance.clamp_min(0)


def condition(field: Whitening, scale: Tensor, index: Tensor, values: Tensor, stds: Tensor) -> Conditioned:
    """The affine `field`, given that x[index] = values + stds N(0, I).

    With x = m + L w and diag(1 / stds) L[index] = U S Vᵀ, the sd of w along V shrinks to (1 + S²)^−½.
    """
    require_memory(
        8 * _COPIES * len(index) * field.size,
        f"{len(index):,} measurements of a field of {field.size:,} points",
        "Give fewer, or make them outputs of the model and part of the observation.",
    )
    rows = in_blocks(partial(_rows_of_root, field), index, field.size) / stds[:, None]
    gaps = (values - field.inv(torch.zeros_like(scale))[index]) / stds
    left, singular, right = torch.linalg.svd(rows, full_matrices=False)
    variances = 1 / (1 + singular.square())
    shift = (gaps @ left * singular * variances) @ right
    return Conditioned(field, LowRank(shift, torch.ones_like(shift), right.T, variances.sqrt()), scale)


def read_measurements(index: Any, values: Any, std: Any, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """Flat indices, values and sds, each of shape (k,), on a field of this shape."""
    places = _read_index(index, shape)
    values = _each_measurement(values, "values", len(places))
    stds = _each_measurement(std, "std", len(places))
    if (stds < 0).any():
        raise ValueError(f"std must be zero or more; got {float(stds.min()):g}.")
    exact = torch.stack([places.double(), values], dim=1)[stds == 0].unique(dim=0)[:, 0]
    if len(twice := exact[1:][exact.diff() == 0]):
        raise ValueError(f"the point {int(twice[0])} has two different values with no error. Give them a std above 0.")
    return places, values, stds


def _rows_of_root(field: Whitening, index: Tensor) -> Tensor:
    units = torch.zeros(len(index), field.size, dtype=torch.float64).scatter_(1, index[:, None], 1.0)
    return transposed_product(field.inv, units)


def _read_index(index: Any, shape: torch.Size) -> Tensor:
    places = torch.atleast_1d(as_tensor(index, "index")).cpu().double()
    is_mask = index.dtype == torch.bool if isinstance(index, Tensor) else np.asarray(index).dtype == bool
    if is_mask and places.shape in (shape, (shape.numel(),)):
        places = places.flatten().nonzero()[:, 0].double()
    elif is_mask:
        raise ValueError(f"index is a mask of shape {tuple(places.shape)}; expected the field's, {tuple(shape)}.")
    if isinstance(index, tuple) and len(shape) > 1:
        raise ValueError(
            "index is a tuple, which could hold points or axes. Give a list with a row for each point, such as "
            "[[2, 5], [7, 1]], or np.column_stack of an array for each axis."
        )
    sides = [shape.numel()] if places.ndim == 1 else list(shape)
    places = places[:, None] if places.ndim == 1 else places
    if places.shape[1:] != (len(sides),) or not len(places):
        raise ValueError(
            f"index has shape {tuple(places.shape)}; expected one or more places in a draw, (k,), or a row of indices "
            f"for each point, (k, {len(shape)})."
        )
    is_valid = ((places == places.round()) & (places >= 0) & (places < torch.tensor(sides))).all(1)
    if not is_valid.all():
        raise ValueError(
            f"index has {places[~is_valid][0].tolist()}; expected whole numbers from 0 and below {sides}. They count "
            "the field's points, and are not coordinates."
        )
    return places.long() @ torch.tensor([math.prod(sides[axis + 1 :]) for axis in range(len(sides))])


def _each_measurement(value: Any, name: str, count: int) -> Tensor:
    values = as_tensor(value, name).cpu().double()
    if values.shape not in ((), (count,)) or not values.isfinite().all():
        raise ValueError(
            f"{name} must be a finite number, or one for each of {count} measurements; got {describe(value)}. "
            "Leave out those that are missing."
        )
    return values.expand(count)
