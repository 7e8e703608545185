"""Spending a budget of model runs: a short calibration, then rounds that run the model where the posterior is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import normal, uniform
from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.inference.check import LEAST_FRESH, likelihood_error
from torchlis.inference.frames import GradientFrame, gradients_help
from torchlis.inference.surrogate import Surrogates
from torchlis.inference.target import Target
from torchlis.problem.runner import Runner
from torchlis.tempering.calibrate import temper
from torchlis.tempering.kalman import anomalies

_PROBING = 0.2  # the share of the budget for gradients, where they help
_MOST_LEVELS, _LEAST_MEMBERS = 9, 5
_ROUNDS, _LEAST_ROUND = 4, 5
_ROUND_STEPS, _FINAL_STEPS = 500, 1500  # of a network's training
_PARTICLES = 128


class Refined(NamedTuple):
    """The last likelihood, and whitened draws (n, d_x) from the one before it, unless that had settled."""

    likelihood: ReducedLikelihood
    earlier: Tensor | None


def refine(runner: Runner, surrogates: Surrogates, budget: int, precision: float, progress: bool | None) -> Refined:
    """Add to the runner's runs until `budget` is spent, or until new ones put the error below `precision`."""
    with progress_bar(progress, "solving", budget, "run") as bar:
        return _refine(runner, surrogates, budget, precision, bar)


def _refine(runner: Runner, surrogates: Surrogates, budget: int, precision: float, bar: tqdm) -> Refined:
    problem, generator, probes = runner.problem, runner.generator, GradientFrame(runner)

    def left() -> int:
        bar.update(runner.spent - bar.n)
        return budget - runner.spent

    def frame() -> Tensor | None:
        return probes.axes(len(runner.runs) or budget // 3)

    probing = surrogates.reduction is None and gradients_help(runner, budget)
    if probing:
        probes.probe(problem._input_map.draw(16, generator), int(_PROBING * left()))
    size, levels = _plan_calibration(left(), problem.input_dim if (axes := frame()) is None else axes.shape[1])
    if size >= 3 and len(runner.runs) < size * levels:
        temper(runner, size, "auto", [1.0], "misfit", levels - 1, False, axes)
    draws = None
    for rounds in range(min(_ROUNDS, left() // _LEAST_ROUND), 0, -1):
        likelihood = surrogates.fit(runner.runs, frame(), _ROUND_STEPS)
        size = left() // rounds
        draws = _draw(Target(likelihood, generator), size)
        if probing:
            probes.probe(draws, int(_PROBING * size))
        design = _widen(draws, left() // rounds, runner)
        fresh = runner.run(design, math.nan, least=0)
        telling = not problem.stochastic and (~fresh.failed).sum() >= LEAST_FRESH
        if telling and likelihood_error(likelihood, fresh) < precision:
            return Refined(likelihood, None)
    left()
    return Refined(surrogates.fit(runner.runs, frame(), _FINAL_STEPS), draws)


def _plan_calibration(budget: int, dim: int) -> tuple[int, int]:
    """The ensemble's size and the number of levels."""
    # An ensemble that is to follow a curved ridge has to span the parameters: that is worth a larger share.
    size = max(0.04 * budget, min(1.15 * dim, 0.08 * budget), min(_LEAST_MEMBERS, budget / 2))
    return int(size), max(min(int(0.65 * budget / max(size, 1)), _MOST_LEVELS), 2)


def _draw(target: Target, count: int) -> Tensor:
    """At least `count` rough draws of z. They only place runs, so the chains need not have converged."""
    population = target.populate(_PARTICLES)
    population.adapt(4, 32)
    positions = []
    for _ in range(max(math.ceil(count / _PARTICLES), 4)):
        population.move(32)
        positions.append(population.state.position)
    return target.lift(torch.cat(positions[::-1]))


def _widen(draws: Tensor, count: int, runner: Runner) -> Tensor:
    """Move `count` of the draws by Gaussian steps with a share of their covariance.

    Runs on a thin, curved ridge say nothing of its sides, and noisy runs need a long lever to show a slope.
    """
    reach = (2.0 if runner.problem.stochastic else 0.6) * uniform(runner.generator, count, 1)
    some = draws[:2048]
    return draws[:count] + reach * normal(runner.generator, count, len(some)) @ anomalies(some)
