"""Finding the posterior by Gauss–Newton descents from several starts."""

from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlis.conventions.seeds import normal, uniform
from torchlis.linalg.bases import principal_axes
from torchlis.problem.modelled import ModelledObservations
from torchlis.problem.problem import InverseProblem
from torchlis.running.batch import Job
from torchlis.running.renewal import fitted_to
from torchlis.running.runner import Runner
from torchlis.tempering.design import Design
from torchlis.tempering.gauss_newton import Descent
from torchlis.tempering.linearization import Linearization
from torchlis.tempering.relevance import fits_poorly, persistence

_STEPS_OF_A_START, _MOST_STEPS = 8, 100  # a usual descent, and a safeguard
_SURVEY, _LEAST_SURVEY, _MOST_SURVEY = 1 / 16, 4, 100  # draws to start from: their share of the runs, and its limits
# Starts that must agree to end the search early: on a good fit, and on a poor one. On one worse than _HOPELESS times
# the data's number they never do, since whole plateaus agree. Half the starts on a predator–prey model end wrongly.
_AGREEING, _HOPELESS = (4, 6), 9
_FEW = 24  # up to this many modes, all are probed in each step
# Otherwise a step gets a share of the runs: little while the point is still moving, since its slopes will go stale.
_EARLY_SHARE, _LATE_SHARE, _LEAST_PROBES = 1 / 12, 1 / 2, 8
_MOVING, _SETTLED = 10.0, 0.3  # gains in the cost: a move of 3 posterior sd, and of half of one
_SCAN = 5  # runs across the prior, one sd apart
_RIVAL = 12.0  # a basin whose cost is so much higher has 1 / 400 of the density
_PAIRS = 2  # of changes in the outputs, which stand for the posterior's spread when the noise is estimated


def can_differentiate(problem: InverseProblem, budget: int) -> bool:
    """Whether whole Jacobians cost less by autograd than by probes, and a descent can afford them."""
    outputs = problem.whitened.output_dim
    return outputs < problem.whitened.input_dim and _STEPS_OF_A_START * (outputs + 3) <= budget


class Search:
    """Descends to level `top` from the prior's centre, or from the best of the runner's runs, and then from draws.

    Under an `ObservationModel`, all descents use the working Gaussian of the best run so far. So once one has found a
    good fit, the others cannot settle for explaining everything as noise.

    Attributes:
        descents: One for each start, once `run` has been done.
        unexplored: Whether a second valley was seen, and the budget ended before a descent could follow it.
    """

    def __init__(self, runner: Runner, differentiates: bool, top: float = 1.0) -> None:
        self.runner, self.differentiates, self.top = runner, differentiates, top
        runner.renew(fitted_to(runner.table))
        self.design = Design(runner.table)
        self._true_costs: dict[int, float] = {}
        self._renewed_at = -1
        self.descents: list[Descent] = []
        self.unexplored = False
        self.dim, self.outputs = self.design.points.shape[1], self.design.table.residuals.width
        self._step_cost = (self.outputs if differentiates else self.dim) + 3

    @property
    def best(self) -> Descent:
        """The descent that has come lowest."""
        return min(self.descents, key=self._cost)

    @property
    def agreeing(self) -> int:
        """How many descents have ended in the basin of the best, or as low."""
        least = self._cost(self.best)
        return sum(self._cost(descent) - least < _RIVAL or self._joins(descent) for descent in self.descents)

    def renew(self, problem: InverseProblem) -> None:
        """Go on under the working Gaussian of this view of the problem."""
        old, new = (view.whitened.observations.whitening.noise for view in (self.runner.problem, problem))
        if old is not new:
            self.runner.renew(problem)
            self.design.table, origin = self.runner.table, new(old.inv(0 * problem.whitened.data))
            self.design.remeasure()
            for descent in self.descents:
                descent.convert(lambda changes: new(old.inv(changes)) - origin)

    def run(self, usual: int, most: int) -> Job[None]:
        """Spend about `usual` runs, or up to `most` while the fit is poor or the first descent still gains much."""
        runner, table = self.runner, self.runner.table
        self._usual, self._end = runner.spent + min(usual, most), runner.spent + most
        self._ample = most >= _STEPS_OF_A_START * self._step_cost
        # Unless slopes are cheap or known, a random run is a bad start: it is off the centre in modes never probed.
        resumes = bool(table.designed.any() or ((table.alphas != 0).any() and (self._ample or most <= 0)))
        if not resumes and not (self.design.points.norm(dim=1) < 1e-3).any():
            yield from self._survey(
                min(max(int(_SURVEY * most) * self._ample, _LEAST_SURVEY), _MOST_SURVEY), centred=True
            )
        level = self.top if resumes else 0.0
        starts = [int(self.design.costs(level).argmin())]
        scans = most >= 2 * self._step_cost + _SCAN
        self._end -= _SCAN * scans
        yield from self._begin(starts[0], level)
        self._end += _SCAN * scans
        if scans and (valley := (yield from self._scan())) is not None:
            self.unexplored = self._end - runner.spent < 2 * self._step_cost
            if not self.unexplored:
                yield from self._begin(valley, self.top)
        while self._wants_another_start():
            if not len(rows := self._unused(starts)):
                yield from self._survey(_LEAST_SURVEY, centred=False)
            elif (row := self._choose(rows, starts)) is None:
                break
            else:
                starts.append(row)
                yield from self._begin(row, 0.0)
        if self._ample:
            yield from self._descend(self.best, hurried=False)
        del self.design.table  # the runner makes a new one when it stacks its runs, and they may be large

    def draw(self, count: int, reach: float = 1.0) -> Tensor:
        """Draws of z (count, d_x), shared evenly among the basins: each one's Gaussian, with its sd times `reach`."""
        z, modes = normal(self.runner.generator, count, self.runner.problem.whitened.input_dim), self.design.modes
        for index, linear in enumerate(basins := self._basins()):
            rows = z[index :: len(basins)]
            inner = modes.project(rows)
            rows += modes.expand(linear.centre + reach * linear.spread(inner, self.top) - inner)
        return z

    def _basins(self) -> list[Linearization]:
        """About the best run, and about the ends of descents that fit nearly as well elsewhere."""
        best, limit = self.best, self._cost(self.best) + _RIVAL
        rivals = [d for d in self.descents if d is not best and self._cost(d) < limit and not self._joins(d)]
        return [descent.linear for descent in (best, *rivals)]

    def _survey(self, count: int, *, centred: bool) -> Job[None]:
        """Run the model on draws from the prior, and with `centred` on its centre too."""
        runner, prior = self.runner, self.runner.problem.whitened.prior
        z = prior.draw(count, runner.generator)
        z[: int(centred)] = 0
        yield from runner.ask(z, 0.0, least=0)
        if not len(runner.table):  # so few can all fail by chance
            count = max(min(_STEPS_OF_A_START * _LEAST_SURVEY, (self._end - runner.spent) // 2), 1)
            yield from runner.ask(prior.draw(count, runner.generator), 0.0, least=1)
        self.design.update(runner.table)

    def _scan(self) -> Job[int | None]:
        """Look for a second valley, along the line on which the linear model is most wrong about the prior's draws.

        A model that folds a parameter, as a square does, has its other basin there. Returns a run to start from.
        """
        design, linear, top = self.design, self.best.linear, self.top
        rows = (design.table.alphas == 0).nonzero()[:, 0].tolist()
        if self._is_poor(self.best) or all(self.best.error_at(row) < 1 for row in rows):
            return None
        errors = torch.stack([design.residual(row) - linear.predict(design.points[row]) for row in rows])
        line = principal_axes(normalize(linear.explain(errors)))[1][:, 0]
        places = torch.arange(_SCAN) + uniform(self.runner.generator) - _SCAN / 2 - linear.centre @ line
        z = design.input(self.best.row) + design.modes.expand(places[:, None] * line)
        yield from self.runner.ask(z, top, least=0, designed=not self.differentiates)
        found = design.update(self.runner.table)
        along = (design.points[found] - linear.centre) @ line
        sides = (found[side][along[side].abs().argsort()].tolist() for side in (along < 0, along > 0))
        return next((row for side in sides if (row := self._valley([self.best.row, *side])) is not None), None)

    def _valley(self, path: list[int]) -> int | None:
        """The first run past a ridge and a valley, as outputs that are linear between the runs of a path show them."""
        design, shares = self.design, torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]
        floor = ridge = self.best.cost(self.top)
        for pair in pairwise(path):
            ends = torch.stack([torch.cat([self.top**0.5 * design.residual(row), design.points[row]]) for row in pair])
            weights = torch.cat([1 - shares, shares], dim=1)
            costs = (weights @ (ends @ ends.T) * weights).sum(1)
            if ridge - floor > 2 * (costs.min() - floor) + _RIVAL / 2 and costs.min() < costs[0]:
                return pair[1]
            ridge = max(ridge, float(costs.max()))
        return None

    def _wants_another_start(self) -> bool:
        best, poor = self.best, self._is_poor(self.best)
        # A good fit may have a rival too. If starts are cheap, three are worth more than the usual share.
        cheap = len(self.descents) < 3 and self.runner.spent < 0.9 * self._usual
        limit = self._end if poor else (self._usual + self._end) // 2 if cheap else self._usual
        if not self._ample or limit - self.runner.spent < 4 * self._step_cost:
            return False
        return self.agreeing < _AGREEING[poor] or (poor and self._misfit(best) > _HOPELESS * self.outputs)

    def _unused(self, starts: list[int]) -> Tensor:
        """The rows of the prior's draws that no descent has started from, in this search or an earlier one."""
        unused = (self.design.table.alphas == 0).index_fill(0, self.design.pairs[:, 0], False)
        return unused.index_fill(0, torch.tensor(starts), False).nonzero()[:, 0]

    def _choose(self, rows: Tensor, starts: list[int]) -> int | None:
        """Of the better third of these runs, the farthest from all starts and ends. None if the model is linear."""
        design, best = self.design, self.best
        if all(best.error_at(row) < 1 for row in rows.tolist()):
            return None
        rows = rows[design.misfits[rows].argsort()[: max(len(rows) // 3, 1)]]
        visited = design.points[starts + [descent.row for descent in self.descents]]
        return int(rows[torch.cdist(design.points[rows], visited).amin(1).argmax()])

    def _begin(self, row: int, level: float) -> Job[None]:
        self.descents.append(Descent(self.runner, self.design, row, self.differentiates, level))
        self._follow_best()
        yield from self._descend(self.descents[-1], hurried=self._ample)

    def _descend(self, descent: Descent, *, hurried: bool) -> Job[None]:
        """Step until it has settled. If `hurried`, also stop once it is too slow to catch up, or in a known basin."""
        runner, top, slow = self.runner, self.top, 0
        for _ in range(_MOST_STEPS):
            arrived = descent.level == top
            # Past the usual share, what is left to gain is less than the posterior's own width.
            enough = runner.spent >= self._usual and descent.gain < self.dim / 5 and not self._is_poor(self.best)
            if self._end - runner.spent < 4 or (arrived and (enough or (descent.sure and descent.promise < _SETTLED))):
                return
            yield from descent.advance(top, self._probes(descent), self._end)
            self._follow_best()
            if hurried and self._joins(descent):
                return
            cost = descent.cost(top)
            behind = max(cost - self.best.cost(top), (cost - self.outputs) / 5 * self._is_poor(descent)) * hurried
            is_slow = descent.level == top and descent.gain < max(_SETTLED, behind / _STEPS_OF_A_START)
            slow = slow + 1 if is_slow and (descent.sure or self._ample) else 0
            if slow > 1 or (slow and descent.promise < behind / _STEPS_OF_A_START):
                return

    def _probes(self, descent: Descent) -> int:
        """How many the next step may make."""
        if self._ample and self.dim <= _FEW:
            return self.dim + 1
        left = self._end - self.runner.spent
        if descent.level < self.top or descent.gain > _MOVING:
            return max(int(_EARLY_SHARE * left), _LEAST_PROBES)
        return max(int(_LATE_SHARE * min(left, max(self._usual - self.runner.spent, 30))), _LEAST_PROBES)

    def _is_poor(self, descent: Descent) -> bool:
        return fits_poorly(self._misfit(descent), self.outputs)

    def _misfit(self, descent: Descent) -> float:
        """α χ². Unknown noise grows to explain any misfit, so then it is taken against the residuals' jitter alone."""
        has_unknowns = self.runner.problem.whitened.observations.unknowns.dim > 0
        return self.top * descent.misfit * (persistence(self.design.residual(descent.row)) if has_unknowns else 1)

    def _cost(self, descent: Descent) -> float:
        """Twice the negative log-density of the posterior where a descent is, with the noise that suits it best."""
        observations, row = self.runner.problem.whitened.observations, descent.row
        if not isinstance(observations, ModelledObservations) or len(self.descents) == 1:
            return descent.cost(self.top)
        if row not in self._true_costs:
            value = observations.most_likely(observations.outputs(self.design.residual(row))[None], self.top).value
            self._true_costs[row] = min(float(self.design.points[row].square().sum()) - 2 * value, 1e300)
        return self._true_costs[row]

    def _follow_best(self) -> None:
        """Renew the working Gaussian if the best run has changed."""
        problem, best = self.runner.problem, self.best
        if (observations := problem.whitened.observations).is_modelled and best.row != self._renewed_at:
            self._renewed_at = best.row
            residuals = self.design.residual(best.row) + best.linear.scatter(_PAIRS, self.top)
            self.renew(problem.with_observations(observations.renewed(observations.outputs(residuals), self.top)))

    def _joins(self, descent: Descent) -> bool:
        """Whether it is within the posterior about a better descent's end."""
        point, cost, near = (
            self.design.points[descent.row],
            descent.cost(self.top),
            2 * min(self.dim, self.outputs) + 10,
        )
        better = (other for other in self.descents if other.level == self.top and other.cost(self.top) < cost)
        return any(other.linear.distance(point, self.top) < near for other in better)
