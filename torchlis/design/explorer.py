"""Where a job's runs are made: first on the way to the posterior, then near each emulator's draws."""

import math
from functools import partial
from itertools import pairwise
from statistics import median

import torch
from torch import Tensor

from torchlis.assessment.check import misfit, squared_error
from torchlis.conventions.seeds import normal, uniform
from torchlis.design.calibrate import temper
from torchlis.design.directions import GradientDirections, gradients_help
from torchlis.design.gauss_newton import Descent
from torchlis.design.reserve import Reserve, reserve_for
from torchlis.design.search import Search
from torchlis.linalg.kalman import anomalies
from torchlis.mcmc.annealing import tempered
from torchlis.mcmc.ellipse import WIDEST
from torchlis.mcmc.population import Population
from torchlis.mcmc.samplers import draw_roughly
from torchlis.reduction.reduction import Reduction, as_reduced
from torchlis.runs.batch import Job
from torchlis.runs.renewal import fitted_to
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.runs.table import misfits
from torchlis.sampling.target import Target
from torchlis.surrogate.linearization import Jacobian
from torchlis.surrogate.pilot import LEAST_FOR_NETWORK
from torchlis.surrogate.relevance import fits_poorly, posterior_draws
from torchlis.surrogate.training import LEAST_RUNS, Effort, Training

_PROBING = 0.2  # the share of the budget for gradients, where they help
_ROUNDS, _LEAST_ROUND = 4, 5  # each costs a fit, and needs a few runs to measure its error
# An ensemble's share of the budget for each level. It gets up to the second if that lets it span the parameters with
# some members to spare, which it needs to follow a curved ridge.
_MEMBERS, _MOST_MEMBERS, _SPARE, _LEAST_MEMBERS = 0.04, 0.08, 1.15, 5
_ENSEMBLE, _LEAST_LEVELS, _MOST_LEVELS = 0.65, 5, 9  # its share in all, at most; and the levels that idle workers leave
# The search's shares of all runs. It gets the second while the fit is poor, or if an emulator has too few runs for each
# parameter to learn much curvature. If the runs cannot even span the parameters, the draws only measure its errors.
_USUAL_SEARCH, _MOST_SEARCH, _ONLY_SEARCH, _RUNS_FOR_CURVATURE = 0.3, 0.8, 0.88, 8
_LAST_RESORT = 0.1  # the members' share if an emulator can learn the curvature, which it does better with those runs
_MEASURING = 40  # draws that are enough to measure a linear model's errors, where members will take up its curvature
_PAIRED = 6  # runs in opposite pairs, which show the curvature to within a factor of two
_RESUMED_SEARCH = 0.2  # its share of the new runs, if an earlier job has left more, and some of them fit the data
_LEAST_DRAWS, _FIRST_DRAWS = 10, 20  # after a search: the fewest in all, and the fewest for the first fit
# Runs are up to so many posterior sd from the draws. Those on a thin, curved ridge say nothing of its sides, and noisy
# runs need a long lever to show a slope.
_WIDENING, _NOISY_WIDENING = 0.6, 2.0
# Unknown noise gives a posterior heavy tails. With so many runs for each direction, a share goes to a flatter level.
_PLENTY, _TAILS, _TAIL_LEVEL = 15, 1 / 3, 1 / 3
_REPEATED = 0.08  # the share of noisy runs that repeat the one before, to tell their noise from the emulator's error
_SHAPE = 2048  # draws that give the shape of those steps
_REGROWTH = 1.5  # the most that the reach grows in a round


class Explorer:
    """Adds to a runner's runs. It may use gradients only if `differentiates`, and no reduction `is_given`.

    Attributes:
        search: The Gauss–Newton search, whose linear model is the emulators' trend; `None` if there was none.
        earlier: The mean state under the likelihood before the last, unless that had settled.
        error: The typical squared error of the latest draws' predicted outputs, in noise sd.
        budget: What the job has for new runs, of which realizations may take a share.
        wanted: The least number of realizations.
    """

    def __init__(self, runner: Runner, differentiates: bool, is_given: bool) -> None:
        self.runner, self.problem = runner, runner.problem.whitened
        self.differentiates, self.is_given = differentiates, is_given
        self.search: Search | None = None
        self.earlier: Tensor | None = None
        self._directions, self._probing = GradientDirections(runner.model), 0.0
        self._reach, self._tolerated = 1.0, math.inf
        self.error, self.budget, self.wanted = 0.0, 0, 0
        self._left_aside: int | None = None
        self._earlier = runner.successes

    @property
    def sees_all(self) -> bool:
        """Whether the runs, the gradients or the user's reduction could have shown every informed direction."""
        return self.runner.successes > self.problem.input_dim or self.runner.model.gradients > 1 or self.is_given

    def calibrate(self, budget: int) -> Job[None]:
        """Find the posterior with a share of the `budget`, by a search or else by an ensemble."""
        runner, end = self.runner, self.runner.spent + budget
        may_probe = self.differentiates and not self.is_given and gradients_help(self.problem, budget)
        self._probing = _PROBING if may_probe and runner.model.has_gradients() else 0.0
        left = max(end - runner.spent, 0)
        if runner.problem.stochastic:
            yield from self._temper(left)
        elif self.search is None:
            yield from self._search(left)

    def reserve(self) -> Reserve:
        """What realizations need, by the latest error. Members start from one basin, and take the prior as N(0, I)."""
        can_iterate = self.search is not None and len(self.search.descents.basins) == 1 and self.problem.prior.is_exact
        return reserve_for(
            self.error * can_iterate, self.problem.output_dim, self.budget, self.wanted, self._left_aside
        )

    def count_rounds(self, budget: int) -> int:
        """Among how many rounds this budget is shared."""
        return min(
            1 if self._only_measures(budget) else _ROUNDS,
            budget // _LEAST_ROUND,
            math.ceil(budget / (self.runner.workers or 1)),
        )

    def renew(self, reduction: Reduction | None) -> None:
        """Fit the working Gaussian to the runs, or take that of the user's reduction."""
        runner = self.runner
        problem = fitted_to(runner.table, None if self.earlier is None else self.problem.split(self.earlier)[1])
        (self.search.descents if self.search else runner).renew(
            problem if reduction is None else as_reduced(problem, reduction)
        )

    def training(self, effort: Effort) -> Training:
        """The runs so far, with the slopes and the directions that came with them."""
        table, basins = self.runner.table, [] if self.search is None else self.search.descents.basins
        ends = [(basin.point, self._trend(basin)) for basin in basins]
        trend = ends[0][1] if ends else None
        return Training(table, trend, self._directions.axes(len(table)), effort, ends=ends * (len(ends) > 1))

    def run_near(self, target: Target, budget: int) -> Job[Runs]:
        """Spend `budget` on runs, and gradients if they help, about rough draws from a target.

        Half of the runs go to its modes by their masses and half evenly, since any mass is only as good as its runs.
        """
        runner, modes, end = self.runner, target.find_modes(exploring=True), self.runner.spent + budget
        draws, masses = [draw_roughly(mode.population, budget) for mode in modes], [mode.mass for mode in modes]
        mean = draws[0].new_tensor(masses) @ torch.stack([some.mean(0) for some in draws]) / sum(masses)
        self.earlier = target.lift(mean[None], 0.0)[0]
        self._directions.probe(lambda count: target.inputs(draws[0][:count]), int(self._probing * budget))
        widening = _NOISY_WIDENING if runner.problem.stochastic else 0.0 if self._only_measures(budget) else _WIDENING
        edges = [
            round((end - runner.spent) * (sum(masses[:k]) / sum(masses) + k / len(modes)) / 2)
            for k in range(len(modes) + 1)
        ]
        inputs = [
            self._inputs_near(target, mode.population, some, after - before, widening)
            for mode, some, (before, after) in zip(modes, draws, pairwise(edges), strict=True)
        ]
        fresh = yield from runner.ask(inputs.pop() if len(inputs) == 1 else torch.cat(inputs), math.nan, least=0)
        self._adjust_reach(fresh)
        self.error = squared_error(target.likelihood, fresh)
        return fresh

    def _trend(self, basin: Descent) -> Jacobian:
        """Its slopes, as they are without the draws of earlier jobs, which must be left to judge the emulator."""
        table, ledger = self.runner.table, basin.ledger
        if not (drawn := posterior_draws(table))[: self._earlier].any():
            return basin.linear.jacobian(WIDEST)
        ledger.update(table)
        linear = basin.linear_without(drawn)
        ledger.release()
        return linear.jacobian(WIDEST)

    def _inputs_near(
        self, target: Target, population: Population, draws: Tensor, count: int, widening: float
    ) -> Tensor:
        """Inputs z (count, d_x) that are up to `widening` sd from the draws of one mode's population."""
        generator, some = self.runner.generator, draws[:_SHAPE]
        sizes = widening * uniform(generator, count, 1)
        moved = draws[:count] + sizes * normal(generator, count, len(some)) @ anomalies(some)
        if self.problem.observations.unknowns.dim and count >= _PLENTY * draws.shape[1]:
            population.place(tempered(target.log_prior, target.log_likelihood, _TAIL_LEVEL), population.position)
            tails = int(_TAILS * count)
            moved[:tails] = draw_roughly(population, tails)[:tails]
        z = target.inputs(draws.mean(0).lerp(moved, self._reach), self._reach * (1 + sizes.square()).sqrt())
        pairs = int(_REPEATED * count) * self.runner.problem.stochastic
        z[1 : 2 * pairs : 2] = z[: 2 * pairs : 2]
        return z

    def _only_measures(self, runs: int) -> bool:
        """Whether so many more runs can do no more than measure the errors of the search's linear model."""
        return self.search is not None and not self.sees_all and runs < LEAST_FOR_NETWORK

    def _has_arrived(self, dim: int) -> bool:
        """Whether earlier runs outnumber `dim` directions well, and some of them fit the data."""
        if len(self.runner.table) <= 2 * dim + _LEAST_DRAWS:
            return False
        self.renew(None)
        outputs, runs = self.problem.output_dim, self.runner.runs
        least = float(misfits(self.runner.problem, runs.outputs)[~runs.failed].min())
        return not fits_poorly(outputs * least**2, outputs)

    def _temper(self, budget: int) -> Job[None]:
        """Temper an ensemble, unless earlier runs have done its work."""
        known = len(self.runner.table)
        dim = self.problem.input_dim
        size = max(_MEMBERS * budget, min(_SPARE * dim, _MOST_MEMBERS * budget), min(_LEAST_MEMBERS, budget / 2))
        size = self.runner.fill(int(size), int(_ENSEMBLE * budget / _LEAST_LEVELS))
        levels = max(min(int(_ENSEMBLE * budget / max(size, 1)), _MOST_LEVELS), 2)
        if size >= 3 and known < int(size) * levels and not self._has_arrived(dim):
            yield from temper(self.runner, int(size), "auto", [1.0], "misfit", levels - 1, False)

    def _search(self, budget: int) -> Job[None]:
        """Search, or go on with the search that earlier runs began, and then draw from its Gaussians."""
        runner, dim, end = self.runner, self.problem.input_dim, self.runner.spent + budget
        total, used = budget + runner.count, int(runner.table.designed.sum())
        most = int((_MOST_SEARCH if total > dim else _ONLY_SEARCH) * total) - used
        most = min(most, int(_ONLY_SEARCH * budget), budget - _LEAST_DRAWS)
        if not used and len(runner.table) and (most < _LEAST_DRAWS or self._has_arrived(dim)):
            return
        if used and budget < runner.count and total > _RUNS_FOR_CURVATURE * dim and self._has_arrived(dim):
            most = min(most, int(_RESUMED_SEARCH * budget))
        if total > dim and not self.wanted:
            self._left_aside = int(_LAST_RESORT * budget)
        self.search = search = Search(runner, bool(self._probing), lenient=True)
        usual = int(_USUAL_SEARCH * total) - used if total > _RUNS_FOR_CURVATURE * dim else most
        yield from search.run(usual, most, partial(self._pause, search, budget - most))
        left, outputs = end - runner.spent, search.outputs
        if self.sees_all and not self._probing:  # else the errors come from what was never probed, and must be met
            plenty = left / (_ROUNDS * dim)  # runs for each parameter in a round
            self._tolerated = (1 + plenty) * min(outputs, dim) + plenty * outputs + _LEAST_DRAWS
        left = max(left - self.reserve().runs, min(left, _LEAST_DRAWS))
        count = min(max(left // (2 if self._only_measures(left) else _ROUNDS), _FIRST_DRAWS), left)
        # A few go first, to show how far the others may reach, unless that would leave most of a wave idle.
        count = runner.fill(count, left // 2)
        for size in filter(None, (first := min(count, runner.fill(LEAST_RUNS, count)), count - first)):
            yield from self._draw(search, size)

    def _pause(self, search: Search, spare: int) -> Job[int]:
        """How many more than the `spare` runs the search must leave, for draws and realizations.

        That depends on the model's curvature alone, since wrong slopes are better mended by probes.
        """
        self.error = yield from search.descents.curvature(self.runner.fill(_PAIRED, _FIRST_DRAWS) // 2)
        self._left_aside = None
        members, runs = self.reserve()
        self._left_aside = runs
        return runs - max(spare - _MEASURING, 0) * (members > 0)

    def _draw(self, search: Search, count: int) -> Job[None]:
        """Run the model at draws from the search's Gaussians, and note how well its slopes predict them."""
        runner, descents = self.runner, search.descents
        fresh = yield from runner.ask(descents.draw(count, self._reach), 1.0, least=0)
        self._adjust_reach(fresh)
        if len(rows := descents.ledger.update(runner.table)):
            self.error = median(descents.best.error_at(row) for row in rows.tolist()) ** 2
        descents.ledger.release()

    def _adjust_reach(self, fresh: Runs) -> None:
        """Keep new runs within the part of the posterior whose curvature so many runs can learn.

        Gaussian draws fall off a curved ridge. Their χ² grows as the fourth power of their reach, and an emulator
        that takes it for noise spreads the next ones even wider.
        """
        if self.search is not None and not fresh.failed.all():
            excess = self.search.outputs * misfit(self.runner.problem, fresh) ** 2 - self.search.descents.best.misfit
            self._reach = min(self._reach * min((self._tolerated / max(excess, 1e-9)) ** 0.25, _REGROWTH), 1.0)
