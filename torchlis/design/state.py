"""What a job carries from one round to the next, beside its runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchlis.assessment.coverage import Coverage
from torchlis.design.directions import GradientDirections
from torchlis.design.reserve import Reserve
from torchlis.mcmc.ellipse import WIDEST
from torchlis.runs.ledger import Ledger
from torchlis.runs.table import RunTable
from torchlis.surrogate.approximation import Approximation, Basin
from torchlis.surrogate.relevance import excess, posterior_draws
from torchlis.surrogate.training import Effort, Training


@dataclass(frozen=True)
class State:
    """Each step returns a new one. It says where runs go next, and saves work; the fits rest on the runs alone.

    Attributes:
        reserve: The runs that are kept for realizations.
        ledger: The runs along the prior's modes, and any derivative products; `None` if there are no steps among them.
        basin: The latest linear model of those steps.
        basins: All that have been found.
        coverage: What the search showed.
        directions: Those that the model's gradients show, if they help.
        error: The total of the latest errors, in posterior sd.
        mean: The mean state under the latest likelihood, unless that had settled.
        draws: The number of runs that were made near the posterior.
        reach: The factor on the spread of the next ones.
        tolerated: The χ² beyond the best fit's up to which they may go.
        effort: That of the next fit.
        remote: The ledger's rows of the runs that have looked for other basins since the search.
        remote_cost: What those looks have cost, in runs.
        history: For each round, the number of runs that its emulator had, and its error at the new ones.
    """

    reserve: Reserve
    ledger: Ledger | None = None
    basin: Basin | None = None
    basins: Sequence[Basin] = ()
    coverage: Coverage = Coverage()
    directions: GradientDirections | None = None
    error: float = math.inf
    mean: Tensor | None = None
    draws: int = 0
    reach: float = 1.0
    tolerated: float = math.inf
    effort: Effort = Effort()
    remote: tuple[int, ...] = ()
    remote_cost: float = 0.0
    history: tuple[tuple[int, float], ...] = ()

    def with_error(self, squared_error: float) -> Self:
        """With the reserve that this squared error in the outputs of a draw calls for."""
        return replace(self, reserve=self.reserve._replace(error=squared_error))

    def with_basins(self, basins: Sequence[Basin]) -> Self:
        """Members start from one basin, so none are paid for if there are several."""
        is_iterable = self.reserve.is_iterable and len(basins) < 2
        return replace(self, basins=basins, reserve=self.reserve._replace(is_iterable=is_iterable))

    def latest_coverage(self) -> Coverage:
        """The search's, with all the basins, and no excess if a run fits as well as chance allows under known noise."""
        coverage = self.coverage._replace(basins=len(self.basins))
        if self.ledger is None or self.basin is None or self.basin.problem.whitened.observations.unknowns.dim:
            return coverage
        least = excess(float(self.ledger.misfits.min()), self.reserve.outputs)
        return coverage._replace(excess=least) if least <= 1 else coverage

    def record(self) -> dict[str, Tensor]:
        """The history, as a posterior keeps it."""
        return {"rounds": torch.tensor(self.history, dtype=torch.float64).reshape(-1, 2)}

    def training(self, table: RunTable, effort: Effort) -> tuple[Self, Training]:
        """The runs so far, as the stages would read them, and with the directions of the gradients."""
        directions = None if self.directions is None else self.directions.axes(len(table))
        if self.ledger is None:
            return self, Training(table, None, directions, effort)
        self.ledger.update(table)
        approximation = Approximation.of(self.ledger, self.basins)
        basin = Basin.best(self.ledger, posterior_draws(table), self.basin or approximation.basins[0])
        self.ledger.release()
        training = Training(table, basin.linear.jacobian(WIDEST), directions, effort, approximation=approximation)
        return replace(self, basin=basin).with_basins(approximation.basins), training
