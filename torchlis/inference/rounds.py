"""Spending a budget of model runs: a short calibration, then rounds that run the model where the posterior is."""

import math
from functools import partial

import torch
from torch import Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import normal, uniform
from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.inference.check import LEAST_FRESH, likelihood_error
from torchlis.inference.frames import GradientFrame, gradients_help
from torchlis.inference.surrogate import Surrogates
from torchlis.inference.target import Target
from torchlis.problem.batch import Job
from torchlis.problem.runner import Runner
from torchlis.tempering.calibrate import temper
from torchlis.tempering.kalman import anomalies

_PROBING = 0.2  # the share of the budget for gradients, where they help
_MOST_LEVELS, _LEAST_MEMBERS = 9, 5
_ROUNDS, _LEAST_ROUND = 4, 5
_ROUND_STEPS, _FINAL_STEPS = 500, 1500  # of a network's training
_PARTICLES = 128


class Rounds:
    """Adds to a runner's runs, and fits likelihoods to them. It may use gradients only if `differentiates`.

    Attributes:
        earlier: The mean of z under the likelihood before the last, shape (d_x,), unless that had settled.
        history: For each round, the number of runs that its emulator had, and its error at the new ones.
    """

    def __init__(self, runner: Runner, surrogates: Surrogates, differentiates: bool) -> None:
        self.runner, self.surrogates, self.differentiates = runner, surrogates, differentiates
        self.earlier: Tensor | None = None
        self.history: list[tuple[int, float]] = []
        self._probes = GradientFrame(runner)

    @property
    def sees_all(self) -> bool:
        """Whether the runs, the gradients or the user's reduction could have shown every informed direction."""
        enough = len(self.runner.table) > self.runner.problem.input_dim
        return enough or len(self._probes.rows) > 0 or self.surrogates.reduction is not None

    def refine(self, budget: int, precision: float, progress: bool | None) -> Job[ReducedLikelihood]:
        """Go on until the runner has spent `budget`, or until new runs put the error below `precision`."""
        runner, problem = self.runner, self.runner.problem
        with progress_bar(progress, "solving", budget, "run") as bar:

            def left() -> int:
                bar.update(runner.spent - bar.n)
                return max(budget - runner.spent, 0)

            may_probe = self.differentiates and self.surrogates.reduction is None and gradients_help(problem, left())
            probing = _PROBING if may_probe and runner.model.has_gradients() else 0
            self._probes.probe(partial(problem._input_map.draw, generator=runner.generator), int(probing * left()))
            yield from self._calibrate(left())
            for rounds in range(min(_ROUNDS, left() // _LEAST_ROUND), 0, -1):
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

    def _calibrate(self, budget: int) -> Job[None]:
        known = len(self.runner.table)
        frame = self._probes.axes(known or budget // 3)
        dim = self.runner.problem.input_dim if frame is None else frame.shape[1]
        # An ensemble that is to follow a curved ridge has to span the parameters: that is worth a larger share.
        size = max(0.04 * budget, min(1.15 * dim, 0.08 * budget), min(_LEAST_MEMBERS, budget / 2))
        levels = max(min(int(0.65 * budget / max(size, 1)), _MOST_LEVELS), 2)
        if size >= 3 and known < int(size) * levels:
            yield from temper(self.runner, int(size), "auto", [1.0], "misfit", levels - 1, False, frame)

    def _fit(self, steps: int) -> ReducedLikelihood:
        table = self.runner.table
        return self.surrogates.fit(table, self._probes.axes(len(table)), steps)

    def _round(self, likelihood: ReducedLikelihood, size: int, probing: float) -> Job[float]:
        """Spend `size` near the likelihood's posterior. Returns its error there, or Inf if the runs cannot tell."""
        runner, target = self.runner, Target(likelihood, self.runner.generator)
        positions, known, end = _draw(target, size), runner.count, runner.spent + size
        self.earlier = target.centre(positions)
        self._probes.probe(lambda count: target.lift(positions[:count]), int(probing * size))
        fresh = yield from runner.ask(_widen(target, positions, end - runner.spent), math.nan, least=0)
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


def _widen(target: Target, positions: Tensor, count: int) -> Tensor:
    """Lift `count` of the positions, after Gaussian steps with a share of the posterior's covariance.

    Runs on a thin, curved ridge say nothing of its sides, and noisy runs need a long lever to show a slope.
    """
    reach = (2.0 if target.likelihood.problem.stochastic else 0.6) * uniform(target.generator, count, 1)
    some = positions[:2048]
    steps = reach * normal(target.generator, count, len(some)) @ anomalies(some)
    return target.lift(positions[:count] + steps, (1 + reach.square()).sqrt())
