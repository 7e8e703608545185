"""The runs that an emulator should learn from, and what else is known of the model."""

from dataclasses import dataclass, field

from torch import Tensor

from torchlis.mcmc.ellipse import WIDEST
from torchlis.priors.whitening import linear_part
from torchlis.problem.problem import InverseProblem
from torchlis.runs.ledger import Ledger
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable
from torchlis.surrogate.approximation import Approximation, Basin
from torchlis.surrogate.basins import Basins, cover_of, tempered_covariance
from torchlis.surrogate.linearization import Jacobian
from torchlis.surrogate.relevance import posterior_draws, weigh_runs
from torchlis.surrogate.steps import infer_labels

LEAST_RUNS = 6  # so that one can be held out, and four are left to fit
REACH = 0.01  # of the secants that linearize a prior at its centre, in its sd


@dataclass(frozen=True)
class Effort:
    """How long a network is trained, and whether it and a Gaussian process are worth trying."""

    steps: int = 1500
    tries_process: bool = True
    tries_network: bool = True


@dataclass
class Training:
    """Whitened runs. `solve` hands this to the stages in place of `Runs`, so that they need not each make it.

    Attributes:
        trend: Slopes that a search measured. An emulator then learns only what they leave of the random draws.
        directions: Orthonormal columns (d_x, k) that the model's own gradients have shown.
        approximation: The basins that the runs show, if there was a search.
    """

    table: RunTable
    trend: Jacobian | None = None
    directions: Tensor | None = None
    effort: Effort = field(default_factory=Effort)
    approximation: Approximation | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.table = self._teachers()
        if len(self.table) < LEAST_RUNS:
            raise ValueError(
                f"only {len(self.table)} model runs succeeded, and an emulator needs {LEAST_RUNS}. Raise the budget."
            )

    def _teachers(self) -> RunTable:
        """The draws alone. The probes are in the trend, and so near each other that they would flatter a fit.

        But no one trend holds for several basins, and draws alone would let the emulator fit the data between them.
        """
        is_modal = self.approximation is not None and len(self.approximation.basins) > 1
        if self.trend is not None and not is_modal and (drawn := posterior_draws(self.table)).sum() >= LEAST_RUNS:
            return self.table.take(drawn)
        return self.table

    @classmethod
    def of(cls, problem: InverseProblem, runs: "Runs | Training") -> "Training":
        """All that the runs show. If some were designed, the trend is the slope at the best of those."""
        if isinstance(runs, Training):
            return runs
        table = RunTable(problem, runs)
        table.designed, table.alphas = infer_labels(table)
        if not table.designed.any():
            return cls(table)
        ledger = Ledger(table)
        approximation = Approximation.of(ledger)
        basin = Basin.best(ledger, posterior_draws(table), approximation.basins[0])
        return cls(table, basin.linear.jacobian(WIDEST), approximation=approximation)

    def weights(self, dim: int, level: float = 1.0) -> Tensor:
        """How much each run counts in a fit of `dim` inputs that has to be good at this level, shape (n,)."""
        # A trend in all inputs leaves only curvature to learn, so runs need not count just because they are few.
        if self.trend is not None and dim == self.table.problem.whitened.input_dim:
            dim = min(dim, len(self.table) // 4)
        given = 0 if self.table.given.all() else int(self.table.given.sum())
        return weigh_runs(
            level**0.5 * self.table.residuals.span().coordinates, dim, given, self.table.problem.stochastic
        )

    def coordinates(self, basis: Tensor) -> Tensor | None:
        """What a network in a basis (d_x, r) should warp: models tend to be simple in the user's own parameters."""
        if len(basis) > WIDEST:
            return None
        return basis.T @ linear_part(self.table.problem.whitened.free_prior, len(basis), reach=REACH).T

    def cover(self, basis: Tensor, weights: Tensor) -> tuple[list[Tensor] | None, Basins | None]:
        """After a search, a Gaussian on all its basins and one on each, in a basis (d_x, r), for weighted runs."""
        if self.trend is None or self.approximation is None:
            return None, None
        inputs = self.table.inputs @ basis
        linears = [basin.linear for basin in self.approximation.basins]
        basins = Basins.of(linears, basis, inputs, weights) if len(linears) > 1 else None
        return cover_of(inputs, weights, tempered_covariance(self.trend, basis)), basins
