"""All the descents of a search: running them side by side, and comparing where they end."""

from collections.abc import Mapping
from statistics import median

import torch
from torch import Tensor

from torchlis.assessment.coverage import Coverage
from torchlis.conventions.settings import SETTINGS
from torchlis.design.gauss_newton import Descent, Walk
from torchlis.noise.modelled import ModelledObservations
from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Job
from torchlis.runs.ledger import Ledger
from torchlis.runs.runner import Runner
from torchlis.surrogate.approximation import Approximation, rivals
from torchlis.surrogate.relevance import excess, persistence

_PAIRS = 2  # of changes in the outputs, which stand for the posterior's spread when the noise is estimated
_OUTAGE = 24  # failures in a row, which chance gives once in 10⁷ times even if half of all runs fail


class Descents:
    """Descents to level `top`, which share the runner's runs.

    Under an `ObservationModel`, all use the working Gaussian of the best run so far. So once one has found a good fit,
    the others cannot settle for explaining everything as noise.

    Args:
        differentiates: The model may be asked for derivative products.
        lenient: As in `Descent`.
    """

    def __init__(self, runner: Runner, differentiates: bool, top: float, lenient: bool) -> None:
        self.runner = runner
        self.differentiates = differentiates
        self.top = top
        self.ledger = Ledger(runner.table, differentiates)
        self.dim, self.outputs = self.ledger.points.shape[1], self.ledger.table.residuals.width
        self._lenient = lenient
        self.all: list[Descent] = []
        self._true_costs: dict[int, float] = {}
        self._renewed_at = -1
        self._lost = 0
        self.has_unknowns = runner.problem.whitened.observations.unknowns.dim > 0

    @property
    def best(self) -> Descent:
        """The one that has come lowest."""
        return min(self.all, key=self.cost)

    @property
    def agreeing(self) -> int:
        """How many have ended in one of the basins, or as low."""
        limit = self.cost(self.best) + SETTINGS.rival
        basins = self.basins
        return sum(self.cost(one) < limit or any(self._is_within(one, basin) for basin in basins) for one in self.all)

    @property
    def basins(self) -> list[Descent]:
        """The best, and those that ended elsewhere with nearly as much density or mass."""
        best = self.best
        floors = [descent for descent in self.all if descent is best or not self.joins(descent)]
        kept = rivals([floor.linear for floor in floors], [self.cost(floor) for floor in floors], self.top)
        return [floors[place] for place in kept]

    def coverage(self) -> Coverage:
        """As in Good and Turing's estimate, a new basin is as likely as the descents that found one are frequent."""
        agreeing = self.agreeing
        unseen = len(self.basins) / agreeing
        return Coverage(len(self.all), agreeing, unseen, self.excess(self.best), hides_misfit=self.has_unknowns)

    def approximation(self) -> Approximation:
        """The Gaussians on those basins."""
        return Approximation([descent.basin() for descent in self.basins], self.top)

    def begin(self, row: int, level: float) -> Descent:
        """Add one at a run, with its level α there."""
        self.all.append(Descent(self.runner, self.ledger, row, self.differentiates, level, self._lenient))
        self.follow_best()
        return self.all[-1]

    def walk(self, walks: Mapping[Descent, Walk], end: int) -> Job[None]:
        """Serve the walks of some descents, with one batch for what they all ask next, until `end` runs are spent."""
        found: dict[Descent, Tensor | None] = dict.fromkeys(walks)
        while asked := {key: z for key, rows in found.items() if (z := _resume(walks[key], rows)) is not None}:
            spare = min(map(len, asked.values())) // 2  # else a descent among slow runs would seem to have stalled
            rows, good = yield from self.run(torch.cat([*asked.values()]), max(d.level for d in asked), end, spare)
            edges = torch.tensor([len(z) for z in asked.values()]).cumsum(0)[:-1].tolist()
            found = dict(zip(asked, rows.tensor_split([int(good[:edge].sum()) for edge in edges]), strict=True))

    def run(self, z: Tensor, level: float, end: int, spare: int = 0) -> Job[tuple[Tensor, Tensor]]:
        """Make designed runs at z (n, d_x). Returns the rows that they add to the ledger, and which succeeded (n,)."""
        z = z[: max(end - self.runner.spent, 0)]
        least = int(self._lost >= _OUTAGE)
        runs = yield from self.runner.ask(z, level, least=least, spare=spare, designed=True)
        self._lost = self._lost + len(runs) if runs.failed.all() else 0
        return self.ledger.update(self.runner.table)[: int((~runs.failed).sum())], ~runs.failed  # stragglers follow

    def curvature(self, pairs: int) -> Job[float]:
        """The typical squared error that no slopes could remove, at so many pairs of opposite draws about the best."""
        best = self.best
        ledger = self.ledger
        z = self.approximation().sample(pairs, self.runner.generator)
        rows, good = yield from self.run(torch.cat([z, 2 * best.point - z]), self.top, self.runner.spent + 2 * pairs)
        places = (good.cumsum(0) - 1).view(2, -1)[:, good.view(2, -1).all(0)]
        means = [(ledger.residual(one) + ledger.residual(other)) / 2 for one, other in rows[places.T].tolist()]
        return median([float((mean - ledger.residual(best.row)).square().sum()) for mean in means] or [0.0])

    def renew(self, problem: InverseProblem) -> None:
        """Go on under the working Gaussian of this view of the problem."""
        old, new = (view.whitened.observations.whitening.noise for view in (self.runner.problem, problem))
        if old is not new:
            self.runner.renew(problem)
            origin = new(old.inv(0 * problem.whitened.data))
            self.ledger.update(self.runner.table)
            for descent in self.all:
                descent.convert(lambda changes: new(old.inv(changes)) - origin)

    def follow_best(self) -> None:
        """Renew the working Gaussian if the best run has changed."""
        problem = self.runner.problem
        best = self.best
        if (observations := problem.whitened.observations).is_modelled and best.row != self._renewed_at:
            self._renewed_at = best.row
            residuals = self.ledger.residual(best.row) + best.linear.scatter(_PAIRS, self.top)
            self.renew(problem.with_observations(observations.renewed(observations.outputs(residuals), self.top)))

    def excess(self, descent: Descent) -> float:
        """That of α χ² over chance. Unknown noise explains any misfit, so then it is taken against the jitter alone."""
        stretch = persistence(self.ledger.residual(descent.row)) if self.has_unknowns else 1
        return excess(self.top * descent.misfit * stretch, self.outputs)

    def cost(self, descent: Descent) -> float:
        """Twice the negative log-density of the posterior where a descent is, with the noise that suits it best."""
        observations = self.runner.problem.whitened.observations
        row = descent.row
        if not isinstance(observations, ModelledObservations) or len(self.all) == 1:
            return descent.cost(self.top)
        if row not in self._true_costs:
            value = observations.most_likely(observations.outputs(self.ledger.residual(row))[None], self.top).value
            self._true_costs[row] = min(float(self.ledger.points[row].square().sum()) - 2 * value, 1e300)
        return self._true_costs[row]

    def joins(self, descent: Descent) -> bool:
        """Whether it is within the posterior about a better descent's end."""
        better = (other for other in self.all if other.cost(self.top) < descent.cost(self.top))
        return any(other.level == self.top and self._is_within(descent, other) for other in better)

    def _is_within(self, descent: Descent, other: Descent) -> bool:
        return bool(other.linear.holds(descent.linear.centre[None], self.top))


def _resume(walk: Walk, rows: Tensor | None) -> Tensor | None:
    """What a walk asks for next, if anything."""
    try:
        return next(walk) if rows is None else walk.send(rows)
    except StopIteration:
        return None
