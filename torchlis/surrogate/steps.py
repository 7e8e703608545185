"""Telling steps from independent draws, among runs that came with no word of how they were made."""

import torch
from torch import Tensor

from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.sizes import blocks
from torchlis.runs.table import RunTable

_SKETCH = 64  # random directions, which keep every distance to within a factor of 1.5
_NEARER = 0.1  # times the squared distance to the nearest of so many independent draws
_LEAST_FREE = 10  # directions that the data cannot inform. With fewer, draws come near each other by chance


def are_steps(table: RunTable) -> Tensor:
    """Mark the runs (n,) that lie far nearer to another than draws of any posterior could.

    The data inform d_y directions at most. In all the others, two independent draws differ as they do under the prior.
    """
    count, dim = len(table), table.inputs.width
    if (free := dim - table.residuals.width) < _LEAST_FREE or count < 2:
        return torch.zeros(count, dtype=torch.bool)
    points = table.inputs @ normal(make_generator(0, "steps"), dim, _SKETCH) / _SKETCH**0.5
    gaps = [torch.cdist(points[block], points).topk(2, largest=False).values[:, 1] for block in blocks(count, count)]
    return torch.cat(gaps).square() < _NEARER * 2 * free * count ** (-2 / free)
