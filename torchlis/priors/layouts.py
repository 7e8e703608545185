"""Where the fields of a prior lie, among its parameters and in space."""

from collections.abc import Iterator
from itertools import accumulate

import torch
from torch import Tensor

from torchlis.priors.chained import Chained
from torchlis.priors.conditioned import Conditioned
from torchlis.priors.field import CosineField
from torchlis.priors.fixed import PartlyFixed
from torchlis.priors.hierarchy import Hierarchy
from torchlis.priors.points import PointField
from torchlis.priors.priors import Transformed
from torchlis.priors.whitening import Blocks, Whitening

Layout = torch.Size | Tensor  # a grid's shape, or points (n, k)


def field_layouts(prior: Whitening) -> Iterator[tuple[int, Layout]]:
    """For each field, the place of its first entry in x, and its layout."""
    if isinstance(prior, CosineField):
        yield 0, prior.amplitudes.shape
    elif isinstance(prior, PointField):
        yield 0, prior.points
    elif isinstance(prior, Conditioned):
        yield from field_layouts(prior.field)
    elif isinstance(prior, Transformed):
        yield from field_layouts(prior.base)
    elif isinstance(prior, PartlyFixed):
        yield from ((int(prior.places[start]), layout) for start, layout in field_layouts(prior.free))
    elif isinstance(prior, Blocks):
        yield from _of_parts(prior, prior.sizes)
    elif isinstance(prior, Chained) and isinstance(prior.outer, Hierarchy) and isinstance(prior.inner, Blocks):
        yield from _of_parts(prior.inner, [shape.numel() for shape in prior.outer.shapes.values()])


def _of_parts(blocks: Blocks, sizes: list[int]) -> Iterator[tuple[int, Layout]]:
    for part, offset in zip(blocks.parts, accumulate(sizes, initial=0), strict=False):
        yield from ((offset + start, layout) for start, layout in field_layouts(part))
