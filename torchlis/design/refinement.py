"""Where a round's runs go: near the draws of the latest emulator."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchlis.assessment.check import LEAST_FRESH, misfit
from torchlis.conventions.seeds import normal, uniform
from torchlis.conventions.settings import SETTINGS
from torchlis.design.state import State
from torchlis.linalg.kalman import anomalies
from torchlis.mcmc.densities import tempered
from torchlis.mcmc.samplers import distinct, draw_roughly
from torchlis.runs.batch import Job
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.sampling.modes import Mode
from torchlis.sampling.target import Target
from torchlis.surrogate.pilot import LEAST_FOR_NETWORK

_LEAST_ROUND = 5  # runs, to measure its error
_SPARE = 1.5  # draws for each run, since a rejected move repeats one
_SHAPE = 2048  # draws that give the shape of a widening
_REGROWTH = 1.5  # the most that the reach grows in a round


def only_measures(runner: Runner, state: State, runs: int) -> bool:
    """Whether so many more runs can do no more than measure the errors of the search's linear model."""
    sees_all = runner.successes > runner.problem.whitened.input_dim or runner.model.gradients > 1
    return state.basin is not None and not sees_all and runs < LEAST_FOR_NETWORK


def usual_round(runner: Runner, state: State, runs: int) -> int:
    """An equal share of so many runs, among as many rounds as are worth their fits."""
    rounds = 1 if only_measures(runner, state, runs) else SETTINGS.rounds
    return math.ceil(runs / max(min(rounds, runs // _LEAST_ROUND, math.ceil(runs / (runner.workers or 1))), 1))


def next_round(runner: Runner, state: State, usual: int, left: int, precision: float) -> int:
    """How many of the runs that are `left` the next round gets, by the latest error; 0 if that is below `precision`.

    A poor emulator may misplace its runs, so it gets the `usual` number at most. A good one gets all that would bring
    its error down to the `precision`, if that falls in proportion to the runs.
    """
    if state.error < precision or left < LEAST_FRESH:
        return 0
    size = min(usual, SETTINGS.growth * max(state.draws, SETTINGS.first_draws))
    if state.error < SETTINGS.placed:
        size = max(size, state.draws * (state.error / max(precision, 1e-300) - 1))
    size = runner.fill(int(min(size, left)), left)
    return left if left - size < max(size / 2, LEAST_FRESH) else size


def run_near(runner: Runner, state: State, target: Target, budget: int) -> Job[tuple[Runs, Tensor]]:
    """Spend `budget` on runs, and gradients if they help, about rough draws from a target.

    Half of the runs go to its modes by their masses and half evenly, since any mass is only as good as its runs. They
    follow a mode that the emulator may have invented, unless they are the many that a good emulator gets at once.

    Returns:
        The runs at the target's own draws, and those draws' positions, which the modes share by their masses.
    """
    end = runner.spent + budget
    modes = target.find_modes(exploring=not state.error < SETTINGS.placed)
    draws = [distinct(draw_roughly(mode.population, int(_SPARE * budget)), runner.generator) for mode in modes]
    masses = [mode.mass / sum(mode.mass for mode in modes) for mode in modes]
    if state.directions is not None:
        state.directions.probe(lambda count: target.inputs(draws[0][:count]), int(SETTINGS.gradient_share * budget))
    inputs = _tempered_inputs(target, state, modes, end - runner.spent)
    outer = sum(map(len, inputs))
    counts = _shared(end - runner.spent - outer, [(mass + 1 / len(modes)) / 2 for mass in masses])
    inputs += [_inputs_near(target, some, count, state.reach) for some, count in zip(draws, counts, strict=True)]
    fresh = yield from runner.ask(inputs.pop() if len(inputs) == 1 else torch.cat(inputs), math.nan, least=0)
    counts = _shared(min(map(len, draws)), masses)
    positions = torch.cat([some[:count] for some, count in zip(draws, counts, strict=True)])
    return fresh[outer:] if outer else fresh, positions


def after_draws(runner: Runner, state: State, fresh: Runs, squared_error: float) -> State:
    """The state after `fresh` runs near the posterior, whose outputs were predicted with this squared error.

    Gaussian draws fall off a curved ridge. Their χ² grows as the fourth power of their reach, and an emulator
    that takes it for noise spreads the next ones even wider.
    """
    state = replace(state.with_error(squared_error), draws=state.draws + len(fresh))
    if state.basin is None or fresh.failed.all():
        return state
    misfits = runner.problem.whitened.output_dim * misfit(runner.problem, fresh) ** 2
    above = misfits - float(state.basin.linear.residual.square().sum())
    return replace(state, reach=min(state.reach * min((state.tolerated / max(above, 1e-9)) ** 0.25, _REGROWTH), 1.0))


def _shared(count: int, shares: Sequence[float]) -> list[int]:
    edges = [round(count * share) for share in accumulate(shares, initial=0.0)]
    return [after - before for before, after in pairwise(edges)]


def _tempered_inputs(target: Target, state: State, modes: Sequence[Mode], runs: int) -> list[Tensor]:
    """For each mode, inputs z from a flatter posterior, which teach its tails. None until its bulk is well learned."""
    is_learned = state.error < SETTINGS.most_error and state.draws >= SETTINGS.bulk_draws * target.problem.input_dim
    if not is_learned or target.problem.observations.stochastic:
        return []
    count = int(SETTINGS.tempered_share * runs) // len(modes)
    inputs = []
    for mode in modes:
        chains = mode.population.first(len(mode.population.position))
        chains.place(tempered(target.log_prior, target.log_likelihood, SETTINGS.tempered_level), chains.position)
        inputs.append(target.inputs(distinct(draw_roughly(chains, int(_SPARE * count)), target.generator)[:count]))
    return inputs


def _inputs_near(target: Target, draws: Tensor, count: int, reach: float) -> Tensor:
    """Inputs z (count, d_x) at the draws of one mode, with their spread times `reach`.

    Noisy runs need a long lever to show a slope, so they are spread wider. Some repeat the one before, to tell their
    noise from the emulator's error.
    """
    if not target.likelihood.problem.stochastic:
        return target.inputs(draws.mean(0).lerp(draws[:count], reach), reach)
    count = min(count, len(draws))
    some = draws[:_SHAPE]
    sizes = SETTINGS.noisy_widening * uniform(target.generator, count, 1)
    moved = draws[:count] + sizes * normal(target.generator, count, len(some)) @ anomalies(some)
    z = target.inputs(moved, (1 + sizes.square()).sqrt())
    pairs = int(SETTINGS.repeated * count)
    z[1 : 2 * pairs : 2] = z[: 2 * pairs : 2]
    return z
