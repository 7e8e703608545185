"""The runs that an emulator should learn from, and what else is known of the model."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlis.linalg.bases import spectral
from torchlis.mcmc.ellipse import WIDEST
from torchlis.problem.problem import InverseProblem
from torchlis.running.runs import Runs
from torchlis.running.table import RunTable
from torchlis.tempering.design import Design
from torchlis.tempering.linearization import Jacobian
from torchlis.tempering.relevance import weigh_runs

LEAST_RUNS = 6  # so that one can be held out, and four are left to fit
_COVER = 0.01  # the level whose Gaussian is ten times as wide as the posterior's, and holds its skewed tails
_BASINS = 4  # times the runs' covariance, so that a basin with a twentieth of them is about two sd from the mean


@dataclass
class Effort:
    """How long a network is trained, and whether it and a Gaussian process are worth trying."""

    steps: int = 1500
    tries_process: bool = True
    tries_network: bool = True


@dataclass
class Training:
    """Whitened runs. `solve` hands this to the stages in place of `Runs`, since it knows more than the runs show.

    Attributes:
        trend: Slopes that a search measured. An emulator then learns only what they leave of the random draws.
        directions: Orthonormal columns (d_x, k) that the model's own gradients have shown.
    """

    table: RunTable
    trend: Jacobian | None = None
    directions: Tensor | None = None
    effort: Effort = field(default_factory=Effort)

    def __post_init__(self) -> None:
        # The probes are in the trend, and so near each other that they would flatter a fit.
        drawn = ~self.table.designed & (self.table.alphas != 0)
        if self.trend is not None and drawn.sum() >= LEAST_RUNS:
            self.table = self.table.take(drawn)
        if len(self.table) < LEAST_RUNS:
            raise ValueError(
                f"only {len(self.table)} model runs succeeded, and an emulator needs {LEAST_RUNS}. Raise the budget."
            )

    @classmethod
    def of(cls, problem: InverseProblem, runs: "Runs | Training") -> "Training":
        """All that the runs show. If some were designed, the trend is the slope at the best run."""
        if isinstance(runs, Training):
            return runs
        table = RunTable(problem, runs)
        if not table.designed.any():
            return cls(table)
        design = Design(table)
        return cls(table, design.linearize(int(design.costs(1.0).argmin())).jacobian(WIDEST))

    def weights(self, dim: int, level: float = 1.0) -> Tensor:
        """How much each run counts in a fit of `dim` inputs that has to be good at this level, shape (n,)."""
        # A trend in all inputs leaves only curvature to learn, so runs need not count just because they are few.
        if self.trend is not None and dim == self.table.problem.whitened.input_dim:
            dim = min(dim, len(self.table) // 4)
        given = 0 if self.table.given.all() else int(self.table.given.sum())
        return weigh_runs(level**0.5 * self.table.residuals.span().coordinates, dim, given)

    def cover(self, basis: Tensor, weights: Tensor) -> list[Tensor] | None:
        """After a search, the mean (r,) and covariance (r, r) in a basis (d_x, r) of a wide Gaussian on all its basins.

        An emulator has no runs elsewhere, and chains that came from the prior would find modes that it invents there.
        """
        if self.trend is None:
            return None
        inputs, slopes = self.table.inputs @ basis, basis.T @ self.trend.inputs * self.trend.singular
        within = spectral(slopes @ slopes.T, lambda values: 1 / (1 + _COVER * values.clamp_min(0)))
        between = torch.atleast_2d(inputs.T.cov(correction=0, aweights=weights))
        return [weights @ inputs / weights.sum(), spectral(within + _BASINS * between, lambda v: v.clamp_max(1))]
