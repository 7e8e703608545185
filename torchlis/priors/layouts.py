"""Where the fields of a prior lie, among its parameters and in space."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.priors.chained import Chained
from torchlis.priors.conditioned import Conditioned
from torchlis.priors.fixed import PartlyFixed
from torchlis.priors.grids import CosineField
from torchlis.priors.hierarchy import Hierarchy
from torchlis.priors.points import PointField
from torchlis.priors.priors import Transformed
from torchlis.priors.uncertain import UncertainField
from torchlis.priors.whitening import Blocks, Whitening

Layout = torch.Size | Tensor  # a grid's shape, or points (n, k)


class Placed(NamedTuple):
    """The map of a `field`, and the places of its first entries in x and in z."""

    in_x: int
    in_z: int
    field: Whitening


def field_layouts(prior: Whitening) -> Iterator[tuple[int, Layout]]:
    """For each field, the place of its first entry in x, and its layout."""
    for start, _, field in _fields(prior):
        while isinstance(field, Conditioned | UncertainField):
            field = field.field
        assert isinstance(field, CosineField | PointField)
        yield start, field.amplitudes.shape if isinstance(field, CosineField) else field.points


def uncertain_fields(prior: Whitening) -> list[tuple[int, UncertainField]]:
    """Those whose variogram is unknown, each with the place of its first entry in z."""
    return [(start, field) for _, start, field in _fields(prior) if isinstance(field, UncertainField)]


def named_variograms(prior: Whitening, shapes: dict[str, torch.Size], thetas: Sequence[Tensor]) -> dict[str, Tensor]:
    """The unknown columns of the rows θ of each of those, under names such as "k.std", or "std" for a bare field."""
    names = dict(zip(accumulate((shape.numel() for shape in shapes.values()), initial=0), shapes, strict=False))
    fields = [(start, field) for start, _, field in _fields(prior) if isinstance(field, UncertainField)]
    return {
        f"{names[start]}.{name}" if prior.labels else name: rows
        for (start, field), theta in zip(fields, thetas, strict=True)
        for name, rows in field.unknowns(theta).items()
    }


def _fields(prior: Whitening) -> Iterator[Placed]:
    if isinstance(prior, CosineField | PointField | Conditioned | UncertainField):
        yield Placed(0, 0, prior)
    elif isinstance(prior, Transformed):
        yield from _fields(prior.base)
    elif isinstance(prior, PartlyFixed):
        yield from (placed._replace(in_x=int(prior.places[placed.in_x])) for placed in _fields(prior.free))
    elif isinstance(prior, Blocks):
        yield from _of_parts(prior, prior.sizes)
    elif isinstance(prior, Chained) and isinstance(prior.outer, Hierarchy) and isinstance(prior.inner, Blocks):
        yield from _of_parts(prior.inner, [shape.numel() for shape in prior.outer.shapes.values()])


def _of_parts(blocks: Blocks, sizes: list[int]) -> Iterator[Placed]:
    starts = zip(blocks.parts, accumulate(sizes, initial=0), accumulate(blocks.dims, initial=0), strict=False)
    for part, x, z in starts:
        yield from (Placed(x + in_x, z + in_z, field) for in_x, in_z, field in _fields(part))
