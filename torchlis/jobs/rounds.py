"""The method: find the posterior; then reduce, fit, sample and run the model there, round after round; then check."""

import math
from dataclasses import dataclass, replace

import torch
from torch import nn

from torchlis.assessment.assessment import assess
from torchlis.assessment.check import squared_error
from torchlis.assessment.errors import Background, measure
from torchlis.assessment.tails import find_tails, tails_error
from torchlis.conventions.seeds import next_seed
from torchlis.conventions.settings import SETTINGS
from torchlis.design.directions import gradients_help
from torchlis.design.opening import find_posterior
from torchlis.design.refinement import after_draws, next_round, run_near, usual_round
from torchlis.design.remote import look_afar, unvisited_error
from torchlis.design.reserve import Reserve
from torchlis.design.state import State
from torchlis.jobs.conclusion import Checked, conclude
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.mcmc.samplers import distinct
from torchlis.reduction.reduce import reduce
from torchlis.reduction.reduction import Reduction, as_reduced
from torchlis.runs.batch import Job
from torchlis.runs.renewal import fitted_to
from torchlis.runs.runner import Runner
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.target import Target
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.training import Effort

_JUDGED = 800  # draws that the verdict takes its spreads from
_ROUND_STEPS = Effort.steps // 3  # a round's emulator only places runs, so it is trained less than the last


@dataclass(frozen=True)
class Rounds:
    """Adds to a runner's runs, and fits likelihoods to them.

    It chooses the reduction and the emulator unless they are given, and asks for gradients only if it `differentiates`.
    """

    runner: Runner
    reduction: Reduction | None
    emulator: nn.Module | None
    differentiates: bool
    progress: bool | None

    def solve(self, budget: int, count: int, sampler: str, wanted: int) -> Job[Posterior]:
        """Draw `count` samples, and keep the last of the budget for their verdict and for `wanted` realizations."""
        left = budget - self.runner.spent
        checks = count_checks(budget, left)
        state = yield from self.begin(budget - checks, left, wanted)
        for precision in min(SETTINGS.precision, count**-0.5), 0.0:  # again only if it stopped too soon
            state = yield from self.refine(state, budget - checks, precision)
            state, likelihood = self.fit(state, Effort())
            checked = yield from self.check(state, likelihood, count, sampler, checks)
            had_members = state.reserve.members > 0
            state = state.with_error(squared_error(likelihood, checked.fresh))
            is_released = had_members and not state.reserve.members
            could_gain = is_released or checked.assessment.errors.total > SETTINGS.most_error
            if not could_gain or self._free(state, budget) < max(2 * checks, 1):
                break
        return (yield from conclude(self.runner, state, checked, budget, self.progress))

    def begin(self, end: int, budget: int = 0, wanted: int = 0) -> Job[State]:
        """Find the posterior, as the first part of the runs up to `end`. Realizations get a share of the `budget`."""
        runner = self.runner
        problem = runner.problem.whitened
        may_probe = self.differentiates and self.reduction is None and gradients_help(problem, end - runner.spent)
        differentiates = may_probe and runner.model.has_gradients()
        reserve = Reserve.of(problem, budget, wanted)
        with runner.showing(self.progress, "searching", end), runner.hurrying():
            return (yield from find_posterior(runner, max(end - runner.spent, 0), reserve, differentiates))

    def refine(self, state: State, end: int, precision: float) -> Job[State]:
        """Go on until the job has spent `end`, or until new runs put the error below `precision`."""
        runner = self.runner
        start = runner.spent
        with runner.showing(self.progress, "refining", end), runner.hurrying():
            while True:
                state = yield from look_afar(runner, state, self._free(state, end) // 2)
                usual = usual_round(runner, state, end - start - state.reserve.runs)
                if not (size := next_round(runner, state, usual, self._free(state, end), precision)):
                    break
                state, likelihood = self.fit(state, replace(state.effort, steps=_ROUND_STEPS))
                state = yield from self.run_near(state, likelihood, size, precision)
                del likelihood  # its bases may be large
            yield from runner.gather()  # slow runs may be all that shows one side of the posterior
        return replace(state, mean=None) if state.error < precision else state

    def fit(self, state: State, effort: Effort) -> tuple[State, ReducedLikelihood]:
        """Reduce and emulate afresh, from all runs so far."""
        runner = self.runner
        runner.progress.phase("fitting", runner.spent)
        u = None if state.mean is None else runner.problem.whitened.split(state.mean)[1]
        problem = fitted_to(runner.table, u)
        runner.renew(problem if self.reduction is None else as_reduced(problem, self.reduction))
        state, training = state.training(runner.table, effort)
        seed = next_seed(runner.generator)
        reduction = self.reduction or reduce(runner.problem, training, alpha="auto", seed=seed, progress=False)
        emulator = "auto" if self.emulator is None else self.emulator
        likelihood = ReducedLikelihood(runner.problem, reduction, emulator, seed=seed).fit(training, weights="auto")
        has_network = any(isinstance(part, NeuralEmulator) for part in likelihood.modules())
        return replace(state, effort=Effort(tries_process=not has_network)), likelihood

    def run_near(self, state: State, likelihood: ReducedLikelihood, size: int, precision: float = 0.0) -> Job[State]:
        """Sample roughly, spend `size` there, and measure the errors by the new runs.

        An error below `precision` ends the rounds, so it must hold for the slow runs too.
        """
        runner = self.runner
        runner.progress.phase("refining", runner.spent)
        known = runner.count
        target = Target(likelihood, runner.generator)
        fresh, positions = yield from run_near(runner, state, target, size)
        state = after_draws(runner, state, fresh, squared_error(likelihood, fresh))
        stride = 1 if runner.problem.stochastic else len(fresh) // SETTINGS.most_check + 1
        error = measure(target, positions, fresh[::stride], self._background(state)).total
        if error < precision and runner.stragglers:
            fresh = yield from runner.whole(fresh)
            error = measure(target, positions, fresh[::stride], self._background(state)).total
        mean = target.lift(positions.mean(0, keepdim=True), 0.0)[0]
        history = state.history if math.isnan(error) else (*state.history, (known, error))
        return replace(state, error=error, mean=mean, history=history)

    def check(self, state: State, likelihood: ReducedLikelihood, count: int, sampler: str, size: int) -> Job[Checked]:
        """Sample in earnest, and run the model at so many of the draws."""
        runner = self.runner
        target = Target(likelihood, runner.generator)
        excess = max(state.history[-1][1] - SETTINGS.most_error, 0.0) if state.history else 0.0
        sampled = target.sample(count, sampler, self.progress, SETTINGS.chains_share * excess)
        positions = distinct(sampled.chains.rows(_JUDGED), runner.generator)
        tails, outlying = find_tails(target, positions, int(SETTINGS.tails_share * size))
        tested = torch.cat([outlying, target.lift(positions[: size - len(outlying)])])
        states = tested[len(outlying) :]
        with runner.showing(self.progress if size else False, "checking", runner.spent + size):
            made = yield from runner.ask(target.problem.split(tested)[0], 1.0, least=0)
        fresh = made[len(outlying) :]
        runs = runner.runs
        background = self._background(state)._replace(runs=runs, mean=state.mean)
        assessment = assess(target, sampled.modes, positions, states, fresh, background, state.latest_coverage())
        errors = assessment.errors._replace(
            tails=0.0 if tails is None else tails_error(target, tails, tested, made),
            unvisited=unvisited_error(runner, state, target, positions),
        )
        return Checked(target, sampled, positions, states, fresh, replace(assessment, errors=errors))

    def _background(self, state: State) -> Background:
        runner = self.runner
        spans = runner.successes > runner.problem.whitened.input_dim
        sees_all = spans or runner.model.gradients > 1 or self.reduction is not None
        table = runner.table if runner.problem.stochastic else None  # else its use is not worth the memory
        linear = state.basin and state.basin.linear
        return Background(runner.successes, sees_all, linear, table=table, draws=state.draws)

    def _free(self, state: State, budget: int) -> int:
        """What is left of the budget, less what realizations need."""
        return budget - self.runner.spent - state.reserve.runs


def count_checks(budget: int, left: int) -> int:
    """The runs that are kept for the verdict, of those that are `left`."""
    if left < SETTINGS.least_check:
        return 0
    return min(max(int(SETTINGS.check_share * budget), SETTINGS.least_check), SETTINGS.most_check, left)
