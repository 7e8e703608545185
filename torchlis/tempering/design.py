"""Reading slopes from the runs that were placed by design."""

import torch
from torch import Tensor

from torchlis.linalg.rows import span_of
from torchlis.linalg.sizes import blocks
from torchlis.problem.modes import Modes
from torchlis.problem.problem import InverseProblem
from torchlis.running.table import RunTable
from torchlis.tempering.linearization import Linearization
from torchlis.tempering.slopes import Secants, Slopes, fit_slopes

_FEWEST_MODES, _MOST_MODES = 4096, 32768  # more than any budget probes one by one; and a few seconds for a fit
_HELD = 0.99  # the share of the prior's variance that the modes should hold


def leading_modes(problem: InverseProblem) -> Modes:
    """The modes that are worth probing."""
    modes = problem.whitened.prior.modes()
    values, order = modes.variances.sort(descending=True, stable=True)
    count = min(max(int((values.cumsum(0) < _HELD * values.sum()).sum()) + 1, _FEWEST_MODES), _MOST_MODES)
    is_most = 2 * count >= len(order) and len(order) <= _MOST_MODES  # then the others are no slighter, only later
    return modes if is_most or count >= len(order) else modes.take(order[:count].sort().values)


class Design:
    """A table of runs as points along the prior's modes. Each designed run gives a secant to the nearest before it.

    It holds nothing but what the table says, so a job can go on from its runs alone.

    Attributes:
        points: w for each run, shape (n, k).
        misfits: χ² = ‖y − G‖² for each run, shape (n,).
        pairs: The rows at which each secant begins and ends, shape (secants, 2).
    """

    def __init__(self, table: RunTable) -> None:
        self.modes = leading_modes(table.problem)
        self.points = torch.empty(0, len(self.modes.variances), dtype=torch.float64)
        self.misfits, self.pairs = self.points.new_empty(0), torch.empty(0, 2, dtype=torch.long)
        self.update(table)

    def update(self, table: RunTable) -> Tensor:
        """Take in the runs that have joined the table, and return their rows."""
        self.table, known, rows = table, len(self.points), torch.arange(len(table))
        if known == len(table):
            return rows[:0]
        for block in blocks(len(table) - known, table.inputs.width + table.residuals.width):
            new = rows[known:][block]
            self.points = torch.cat([self.points, self.modes.project(table.inputs[new])])
            self.misfits = torch.cat([self.misfits, table.residuals[new].square().sum(1)])
        if len(ends := rows[table.designed & (rows >= max(known, 1))]):
            shifted = self.points - self.points[-1]  # so that short distances are not lost to rounding
            gaps = torch.cdist(shifted[ends], shifted).masked_fill(rows >= ends[:, None], torch.inf)
            pairs = torch.stack([gaps.argmin(1), ends], dim=1)
            self.pairs = torch.cat([self.pairs, pairs[(self.points[pairs[:, 0]] != self.points[ends]).any(1)]])
        return rows[known:]

    def remeasure(self) -> None:
        """Take the misfits again, after the table has been renewed."""
        rows, residuals = torch.arange(len(self.points)), self.table.residuals
        self.misfits = torch.cat(
            [residuals[rows[block]].square().sum(1) for block in blocks(len(rows), residuals.width)]
        )

    def input(self, row: int) -> Tensor:
        """z of one run, shape (d_x,)."""
        return self.table.inputs[torch.tensor([row])][0]

    def residual(self, row: int) -> Tensor:
        """y − G of one run, shape (d_y,)."""
        return self.table.residuals[torch.tensor([row])][0]

    def costs(self, level: float, anchor: Tensor | float = 0.0) -> Tensor:
        """α χ² + ‖w − anchor‖² for each run. With no anchor, that is twice the negative log-density at level α."""
        return level * self.misfits + (self.points - anchor).square().sum(1)

    def linearize(self, row: int, roughness: float | None = None, earlier: Slopes | None = None) -> Linearization:
        """The linear model about a run, from the nearest secants. The other arguments are those of `fit_slopes`."""
        centre, variances = self.points[row], self.modes.variances
        starts, ends = self.points[self.pairs.T]
        offsets = (starts + ends) / 2 - centre
        # Two whole sets show how fast the slopes change. Farther ones would add nothing.
        near = (offsets.square() @ variances).argsort(stable=True)[: 2 * len(centre) + 6]
        rows, places = torch.cat([self.pairs[near].flatten(), torch.tensor([row])]).unique(return_inverse=True)
        outputs = span_of(self.table.residuals[rows])
        before, after = outputs.coordinates[places[:-1].view(-1, 2).T]
        secants = Secants((ends - starts)[near], before - after, offsets[near])
        slopes = fit_slopes(secants, variances, roughness, earlier)
        return Linearization(centre, outputs.coordinates[places[-1]], slopes, self.modes, outputs)
