"""Telling a search's steps from draws, among runs that came with no word of how they were made."""

import torch
from torch import Tensor

from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.rows import Rows
from torchlis.linalg.sizes import blocks
from torchlis.runs.ledger import Ledger
from torchlis.runs.table import RunTable
from torchlis.surrogate.approximation import Approximation
from torchlis.surrogate.basins import COVER
from torchlis.surrogate.relevance import weigh_runs

_SKETCH = 64  # random directions, which keep every distance to within a factor of 1.5
_NEARER = 0.1  # times the squared distance to the nearest of so many independent draws
_CLOUD = 3  # runs for each parameter, which show the shape of their cloud
_OUTSIDE = 3  # times its radius: the few runs beyond would bend an emulator, and teach it nothing
_STAR = 4  # probes about one run. In an ensemble, only a member's own earlier and later runs lie near it


def infer_labels(table: RunTable) -> tuple[Tensor, Tensor]:
    """The table's `designed` and `alphas`. If it has none, the steps are marked, and far runs get level 0."""
    is_labelled = table.designed.any() or not table.alphas.isnan().all()
    if is_labelled or table.problem.stochastic or not (steps := are_steps(table)).any():
        return table.designed, table.alphas
    return steps, table.alphas.masked_fill(_are_far(table, steps) & ~steps, 0.0)


def _are_far(table: RunTable, steps: Tensor) -> Tensor:
    """Mark the runs (n,) that are no draws near the posterior.

    They lie outside the cloud of those that fit best. If the runs are too few to show its shape, the slopes do.
    """
    dim = table.inputs.width
    if (~steps).sum() > _CLOUD * dim:
        inputs = table.inputs.dense()
        cloud = inputs[~steps][weigh_runs(table.residuals.span().coordinates[~steps], dim) == 1]
        precision = torch.linalg.pinv(torch.atleast_2d(cloud.T.cov()), hermitian=True)
        offsets = inputs - cloud.mean(0)
        return torch.linalg.vecdot(offsets @ precision, offsets) > _OUTSIDE**2 * (dim + _CLOUD)
    ledger = Ledger(table)
    cover = Approximation.of(ledger).temper(COVER)
    return cover.log_prob(ledger.points) < cover.temper(0.0).log_prob(ledger.points)


def are_steps(table: RunTable) -> Tensor:
    """Mark the runs (n,) that lie far nearer to another than draws could, if some of them are probes about one run.

    At level α, two independent draws differ by 2 d_x in ‖Δz‖² + α ‖ΔG‖². A run's level is taken as d_y / χ².
    """
    count = len(table)
    dim = table.inputs.width
    if count < 2:
        return torch.zeros(count, dtype=torch.bool)
    inputs = _sketched(table.inputs)
    residuals = _sketched(table.residuals)
    levels = (table.residuals.width / residuals.square().sum(1)).clamp_max(1)
    nearest = []
    for block in blocks(count, count):
        squares = _squares(inputs[block], inputs) + levels[block, None] * _squares(residuals[block], residuals)
        nearest.append(squares.masked_fill(squares == 0, torch.inf).min(1))
    gaps, neighbours = map(torch.cat, zip(*nearest, strict=True))
    steps = gaps < _NEARER * 2 * dim * count ** (-2 / dim)
    return steps & (neighbours[steps].bincount(minlength=1).max() >= min(dim, _STAR))


def _sketched(rows: Rows) -> Tensor:
    if rows.width <= _SKETCH:
        return rows.dense()
    return rows @ normal(make_generator(0, "steps"), rows.width, _SKETCH) / _SKETCH**0.5


def _squares(some: Tensor, others: Tensor) -> Tensor:
    return torch.cdist(some, others, compute_mode="donot_use_mm_for_euclid_dist").square()
