"""Spending a budget of model runs: finding the posterior, then rounds that run the model where it is."""

import math
from functools import partial

import torch
from torch import Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import normal, uniform
from torchlis.inference.check import LEAST_FRESH, likelihood_error, misfit
from torchlis.inference.frames import GradientFrame, gradients_help
from torchlis.inference.surrogate import Surrogates
from torchlis.inference.trial import LEAST_FOR_NETWORK, LEAST_RUNS
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.mcmc.ellipse import WIDEST
from torchlis.running.batch import Job
from torchlis.running.runner import Runner
from torchlis.running.runs import Runs
from torchlis.running.table import misfits
from torchlis.sampling.target import Target
from torchlis.tempering.calibrate import temper
from torchlis.tempering.kalman import anomalies
from torchlis.tempering.relevance import fits_poorly
from torchlis.tempering.search import Search, can_differentiate

_PROBING = 0.2  # the share of the budget for gradients, where they help
_MOST_LEVELS, _LEAST_MEMBERS = 9, 5
_ROUNDS, _LEAST_ROUND = 4, 5
_ROUND_STEPS, _FINAL_STEPS = 500, 1500  # of a network's training
_PARTICLES = 128
# The search's shares of all runs. It gets the second while the fit is poor, or if an emulator has too few runs for each
# parameter to learn much curvature. If the runs cannot even span the parameters, the draws only measure its errors.
_USUAL_SEARCH, _MOST_SEARCH, _ONLY_SEARCH, _RUNS_FOR_CURVATURE = 0.3, 0.8, 0.88, 8
_LEAST_DRAWS, _FIRST_DRAWS = 10, 20  # after a search: the fewest in all, and the fewest for the first fit


class Rounds:
    """Adds to a runner's runs, and fits likelihoods to them. It may use gradients only if `differentiates`.

    Attributes:
        search: The Gauss–Newton search, whose linear model is the emulators' trend; `None` if there was none.
        earlier: The mean of z under the likelihood before the last, shape (d_x,), unless that had settled.
        history: For each round, the number of runs that its emulator had, and its error at the new ones.
    """

    def __init__(self, runner: Runner, surrogates: Surrogates, differentiates: bool) -> None:
        self.runner, self.surrogates, self.differentiates = runner, surrogates, differentiates
        self.search: Search | None = None
        self.earlier: Tensor | None = None
        self.history: list[tuple[int, float]] = []
        self._probes = GradientFrame(runner)
        self._reach, self._tolerated = 1.0, math.inf

    @property
    def sees_all(self) -> bool:
        """Whether the runs, the gradients or the user's reduction could have shown every informed direction."""
        enough = len(self.runner.table) > self.runner.problem.input_dim
        return enough or self.runner.model.gradients > 1 or self.surrogates.reduction is not None

    def refine(self, budget: int, precision: float, progress: bool | None) -> Job[ReducedLikelihood]:
        """Go on until the runner has spent `budget`, or until new runs put the error below `precision`."""
        runner, problem = self.runner, self.runner.problem
        with progress_bar(progress, "solving", budget, "run") as bar:

            def left() -> int:
                bar.update(runner.spent - bar.n)
                return max(budget - runner.spent, 0)

            runner.report = left
            may_probe = self.differentiates and self.surrogates.reduction is None and gradients_help(problem, left())
            probing = _PROBING if may_probe and runner.model.has_gradients() else 0
            if problem.stochastic or (probing and not can_differentiate(problem, left() // 2)):
                self._probes.probe(
                    partial(problem.whitened.prior.draw, generator=runner.generator), int(probing * left())
                )
                yield from self._calibrate(left())
            elif self.search is None:
                yield from self._search(left(), bool(probing))
            most = 1 if self._only_measures(left()) else _ROUNDS
            for rounds in range(min(most, left() // _LEAST_ROUND), 0, -1):
                likelihood = self._fit(_ROUND_STEPS)
                if (yield from self._round(likelihood, left() // rounds, probing)) < precision:
                    self.earlier = None
                    return likelihood
                del likelihood  # its bases may be large
            left()
            return self._fit(_FINAL_STEPS)

    def double(self, likelihood: ReducedLikelihood) -> Job[ReducedLikelihood]:
        """One more round, with as many runs as all before it, and a longer fit."""
        yield from self._round(likelihood, self.runner.count, 0)
        return self._fit(max(_FINAL_STEPS, self.runner.count // 2))

    def _only_measures(self, runs: int) -> bool:
        """Whether so many more runs can do no more than measure the errors of the search's linear model."""
        return self.search is not None and not self.sees_all and runs < LEAST_FOR_NETWORK

    def _has_arrived(self, dim: int) -> bool:
        """Whether earlier runs outnumber `dim` directions well, and some of them fit the data."""
        runner = self.runner
        if len(runner.table) <= 2 * dim + _LEAST_DRAWS:
            return False
        outputs, runs = runner.problem.whitened.output_dim, runner.runs
        return not fits_poorly(outputs * float(misfits(runner.problem, runs.outputs)[~runs.failed].min()) ** 2, outputs)

    def _calibrate(self, budget: int) -> Job[None]:
        """Temper an ensemble, unless earlier runs have done its work."""
        known = len(self.runner.table)
        frame = self._probes.axes(known or budget // 3)
        dim = self.runner.problem.input_dim if frame is None else frame.shape[1]
        # An ensemble that is to follow a curved ridge has to span the parameters: that is worth a larger share.
        size = max(0.04 * budget, min(1.15 * dim, 0.08 * budget), min(_LEAST_MEMBERS, budget / 2))
        levels = max(min(int(0.65 * budget / max(size, 1)), _MOST_LEVELS), 2)
        if size >= 3 and known < int(size) * levels and not self._has_arrived(dim):
            yield from temper(self.runner, int(size), "auto", [1.0], "misfit", levels - 1, False, frame)

    def _search(self, budget: int, differentiates: bool) -> Job[None]:
        """Search, or go on with the search that earlier runs began, and then draw from its Gaussians."""
        runner, dim, end = self.runner, self.runner.problem.input_dim, self.runner.spent + budget
        total, used = budget + runner.count, int(runner.table.designed.sum())
        most = min(int((_MOST_SEARCH if total > dim else _ONLY_SEARCH) * total) - used, budget - _LEAST_DRAWS)
        if not used and len(runner.table) and (most < _LEAST_DRAWS or self._has_arrived(dim)):
            return
        self.search = search = Search(runner, differentiates)
        yield from search.run(int(_USUAL_SEARCH * total) - used if total > _RUNS_FOR_CURVATURE * dim else most, most)
        left, outputs = end - runner.spent, search.outputs
        if self.sees_all and not differentiates:  # else the errors come from what was never probed, and must be met
            self._tolerated = (1 + left / (4 * dim)) * min(outputs, dim) + left / (4 * dim) * outputs + 10
        count = min(max(left // (2 if self._only_measures(left) else _ROUNDS), _FIRST_DRAWS), left)
        for size in filter(None, (pilot := min(count, LEAST_RUNS), count - pilot)):
            self._adjust_reach((yield from runner.ask(search.draw(size, self._reach), 1.0, least=0)))

    def _adjust_reach(self, fresh: Runs) -> None:
        """Keep new runs within the part of the posterior whose curvature so many runs can learn.

        Gaussian draws fall off a curved ridge. Their χ² grows as the fourth power of their reach, and an emulator
        that takes it for noise spreads the next ones even wider.
        """
        if self.search is not None and not fresh.failed.all():
            excess = self.search.outputs * misfit(self.runner.problem, fresh) ** 2 - self.search.best.misfit
            self._reach = min(self._reach * min((self._tolerated / max(excess, 1e-9)) ** 0.25, 1.5), 1.0)

    def _fit(self, steps: int) -> ReducedLikelihood:
        table, trend = self.runner.table, None
        if self.search is not None:  # the probes are in the trend, and so near each other that they would flatter a fit
            trend, drawn = self.search.best.linear.jacobian(WIDEST), ~table.designed & (table.alphas != 0)
            table = table.take(drawn) if drawn.sum() >= LEAST_RUNS else table
        return self.surrogates.fit(table, self._probes.axes(len(table)), trend, steps)

    def _round(self, likelihood: ReducedLikelihood, size: int, probing: float) -> Job[float]:
        """Spend `size` near the likelihood's posterior. Returns its error there, or Inf if the runs cannot tell."""
        runner, target = self.runner, Target(likelihood, self.runner.generator, self.search)
        positions, known, end = _draw(target, size), runner.count, runner.spent + size
        self.earlier = target.centre(positions)
        self._probes.probe(lambda count: target.lift(positions[:count]), int(probing * size))
        # Runs on a thin, curved ridge say nothing of its sides, and noisy runs need a long lever to show a slope.
        widening = 2.0 if runner.problem.stochastic else 0.0 if self._only_measures(size) else 0.6
        z = _place(target, positions, end - runner.spent, widening, self._reach)
        fresh = yield from runner.ask(z, math.nan, least=0)
        del z
        self._adjust_reach(fresh)
        if (~fresh.failed).sum() < LEAST_FRESH:
            return math.inf
        self.history.append((known, error := likelihood_error(likelihood, fresh)))
        return math.inf if runner.problem.stochastic else error


def _draw(target: Target, count: int) -> Tensor:
    """At least `count` rough positions. They only place runs, so the chains need not have converged."""
    population = target.populate(_PARTICLES)
    population.adapt(4, 32)
    positions = []
    for _ in range(max(math.ceil(count / _PARTICLES), 4)):
        population.move(32)
        positions.append(population.state.position)
    return torch.cat(positions[::-1])


def _place(target: Target, positions: Tensor, count: int, widening: float, reach: float) -> Tensor:
    """Lift `count` of the positions, after Gaussian steps of up to `widening` posterior sd, and scale by `reach`."""
    sizes, some, mean = widening * uniform(target.generator, count, 1), positions[:2048], positions.mean(0)
    moved = positions[:count] + sizes * normal(target.generator, count, len(some)) @ anomalies(some)
    return target.lift(torch.lerp(mean, moved, reach), reach * (1 + sizes.square()).sqrt())
