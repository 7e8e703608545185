"""All that was paid for, as points along the prior's modes: model runs, and products with the model's Jacobian."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd
from torchlis.linalg.rows import Rows
from torchlis.linalg.sizes import blocks
from torchlis.priors.modes import Modes
from torchlis.priors.whitening import Whitening
from torchlis.problem.problem import InverseProblem
from torchlis.runs.table import RunTable

_FEWEST_MODES, _MOST_MODES = 4096, 32768  # more than any budget probes one by one; and a few seconds for a fit
_HELD = 0.99  # the share of the prior's variance that the modes should hold


def leading_modes(problem: InverseProblem, differentiates: bool = False) -> Modes:
    """The modes that are worth measuring. One gradient shows as many as there are, where no budget could probe them."""
    modes = problem.whitened.prior.modes()
    values, order = modes.variances.sort(descending=True, stable=True)
    fewest, most = (_MOST_MODES, len(order)) if differentiates else (_FEWEST_MODES, _MOST_MODES)
    count = min(max(int((values.cumsum(0) < _HELD * values.sum()).sum()) + 1, fewest), most)
    is_most = 2 * count >= len(order) and len(order) <= most  # then the others are no slighter, only later
    return modes if is_most or count >= len(order) else modes.take(order[:count].sort().values)


class Tangent(NamedTuple):
    """The `products` vᵀ∇G (q, k) at a `point` (k,), for the `cotangents` v (q, d_y)."""

    point: Tensor
    cotangents: Tensor
    products: Tensor


class Ledger:
    """A table of runs as points w along the prior's modes. It does not ask who made a run, or why.

    Args:
        differentiates: Whether derivative products will join the runs.

    Attributes:
        points: w for each run, shape (n, k).
        misfits: χ² = ‖y − G‖² for each run, shape (n,).
        tangent: The latest derivative products, if there are any.
    """

    def __init__(self, table: RunTable, differentiates: bool = False) -> None:
        self.modes = leading_modes(table.problem, differentiates)
        self.points = torch.empty(0, len(self.modes.variances), dtype=torch.float64)
        self.misfits = self.points.new_empty(0)
        self.tangent: Tangent | None = None
        self._noise = table.problem.whitened.observations.whitening.noise
        self.update(table)

    def update(self, table: RunTable) -> Tensor:
        """Follow the table into its present units, take in the runs that have joined it, and return their rows."""
        self.table = table
        noise = table.problem.whitened.observations.whitening.noise
        if noise is not self._noise:
            self.misfits = self.misfits[:0]
            self.tangent = self.tangent and _converted(self.tangent, self._noise, noise)
            self._noise = noise
        known = len(self.points)
        if known < len(table):
            self.points = torch.cat([self.points, *map(self.modes.project, self._blocks(table.inputs, known))])
        squares = (residuals.square().sum(1) for residuals in self._blocks(table.residuals, len(self.misfits)))
        self.misfits = torch.cat([self.misfits, *squares])
        return torch.arange(known, len(table))

    def release(self) -> None:
        """Let go of the table until the next `update`. The runner makes a new one when it stacks its runs."""
        vars(self).pop("table", None)

    def input(self, row: int) -> Tensor:
        """z of one run, shape (d_x,)."""
        return self.table.inputs[torch.tensor([row])][0]

    def residual(self, row: int) -> Tensor:
        """y − G of one run, shape (d_y,)."""
        return self.table.residuals[torch.tensor([row])][0]

    def costs(self, level: float) -> Tensor:
        """α χ² + ‖w‖² for each run, which is twice the negative log-density at level α."""
        return level * self.misfits + self.points.square().sum(1)

    @staticmethod
    def _blocks(rows: Rows, first: int) -> Iterator[Tensor]:
        places = torch.arange(first, len(rows))
        return (rows[places[block]] for block in blocks(len(places), rows.width) if len(places))


@autograd()
def _converted(tangent: Tangent, old: Whitening, new: Whitening) -> Tangent:
    """The same products, with their cotangents in the units of another noise."""
    changes = torch.zeros_like(tangent.cotangents, requires_grad=True)
    (cotangents,) = torch.autograd.grad(old(new.inv(changes)), changes, tangent.cotangents)
    return tangent._replace(cotangents=cotangents)
