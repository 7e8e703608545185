"""Patches of a field: groups of parameters that move together, and for which one average can stand."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlis.linalg.sizes import block_size

_SWEEPS = 5  # of Lloyd's algorithm. With none, the centres lie on the edges, and a squared error of 17 became 21


def patch_means(slopes: Tensor, count: int) -> Tensor:
    """The means (r, count) of as many groups of the columns of `slopes` (r, d), by k-means on their directions.

    The groups start from columns that are ever the least correlated with those before, so the result is not random.
    """
    columns = normalize(slopes.T)
    chosen = []
    nearness = torch.where(slopes.any(0), -1.0, 1.0).to(slopes)  # a parameter that never moves is chosen last
    for _ in range(count):
        chosen.append(int(nearness.argmin()))
        nearness = nearness.maximum(columns @ columns[chosen[-1]])
    centres = columns[chosen]
    for _ in range(_SWEEPS):
        groups = torch.cat([(block @ centres.T).argmax(1) for block in columns.split(block_size(count))])
        centres = normalize(torch.zeros_like(centres).index_add_(0, groups, columns))
    return centres.T
