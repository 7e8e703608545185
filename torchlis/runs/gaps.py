"""Estimating the few outputs that a run lacks, from the runs around it.

A run is written as a weighted mean of its neighbours, with the weights that best give back its input and the outputs
that it has. The same weights give those that it lacks. That is exact for a linear model, at any scale, which matters
since slopes are read from runs that differ very little.
"""

import torch
from torch import Tensor

from torchlis.linalg.sizes import blocks

_MOST_NEIGHBOURS = 100  # beyond twice the dimension they add little, and the cost is cubic in their number
_CURVATURE = 1e-3  # a typical neighbour's share of variance that is not linear; it grows with the distance squared
_SWEEPS = 3  # the neighbours' own estimates improve with each
_TINY = 1e-100


def fill_gaps(points: Tensor, outputs: Tensor, missing: Tensor, known: int) -> None:
    """Estimate, in place, the `missing` entries of outputs (n, m) at points (n, d).

    The first `known` rows have estimates already. They are revised if a later row is among their neighbours.
    An output that no neighbour has keeps its value.
    """
    rows = missing.any(1).nonzero()[:, 0]
    count = min(len(points) - 1, 2 * points.shape[1] + 10, _MOST_NEIGHBOURS)
    if not count:
        return
    shifted = points - points[-1]  # so that short distances are not lost to rounding
    distances = torch.cdist(shifted[rows], shifted).scatter_(1, rows[:, None], torch.inf)
    near = distances.topk(count, largest=False).indices
    is_stale = (rows >= known) | (near >= known).any(1)
    rows = rows[is_stale]
    near = near[is_stale]
    width = count * (points.shape[1] + outputs.shape[1] + count * int(missing.sum(1).max()))
    for _ in range(_SWEEPS):
        for block in blocks(len(rows), width):
            _estimate(points, outputs, missing, rows[block], near[block])


def _estimate(points: Tensor, outputs: Tensor, missing: Tensor, rows: Tensor, near: Tensor) -> None:
    """One estimate of the gaps of some rows (b,), from their neighbours (b, k)."""
    steps = points[near] - points[rows, None]
    lengths = steps.norm(dim=2, keepdim=True)
    lengths = lengths.maximum(1e-6 * lengths.amax(1, keepdim=True)).clamp_min(_TINY)  # a replicate has none
    changes = (outputs[near] - outputs[rows, None]).masked_fill(missing[rows, None], 0) / lengths
    changes /= changes.square().mean(1, keepdim=True).sqrt().clamp_min(_TINY) * changes.shape[2] ** 0.5
    features = torch.cat([steps / lengths, changes], dim=2)
    ridge = _CURVATURE * (lengths / lengths.median(1, keepdim=True).values).square() + 1e-9
    gram = features @ features.mT + torch.diag_embed(ridge[..., 0])
    row, column = missing[rows].nonzero().T
    has = ~missing[near[row], column[:, None]]
    gram = (gram[row] * has[:, None] * has[..., None]) + torch.diag_embed(~has)
    inverse = has * (lengths.amin(1) / lengths[..., 0])[row]
    weights = torch.linalg.solve(gram, inverse) * inverse
    estimates = (weights * outputs[near[row], column[:, None]]).sum(1) / weights.sum(1)
    outputs[rows[row], column] = estimates.where(has.any(1), outputs[rows[row], column])
