"""A fast stand-in for the way back of a few independent marginals. SciPy takes half a millisecond for each call."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.priors.fixed import PartlyFixed, free_part
from torchlis.priors.marginals import Marginals
from torchlis.priors.whitening import Blocks, Diagonal, Whitening

_REACH, _PIECES = 16, 256  # in sd, and straight pieces to each: the error of exp(z) is then two in a million
_MOST_ENTRIES = 64


def quick_inverse(prior: Whitening) -> Callable[[Tensor], Tensor]:
    """`prior.inv`, from a table if the entries are few and independent."""
    free = free_part(prior)
    kinds = [
        isinstance(part, Marginals) or type(part) in (Blocks, Diagonal, torch.nn.ModuleList) for part in free.modules()
    ]
    if not all(kinds) or not 0 < free.size <= _MOST_ENTRIES:
        return prior.inv
    nodes = torch.arange(-_REACH * _PIECES, _REACH * _PIECES + 1, dtype=torch.float64)[:, None] / _PIECES
    values = free.inv(nodes.expand(-1, free.size))
    slopes, columns = values.diff(dim=0) * _PIECES, torch.arange(free.size)
    table = torch.stack([values[:-1], slopes, nodes[:-1].expand_as(slopes)])

    def inverse(z: Tensor) -> Tensor:
        if not (z.abs() < _REACH).all():
            return prior.inv(z)
        value, slope, node = table[:, ((z.detach() + _REACH) * _PIECES).long().clamp_max(len(slopes) - 1), columns]
        x = value + slope * (z - node)
        return prior.fill(x) if isinstance(prior, PartlyFixed) else x

    return inverse
