"""The method: find the posterior; then reduce, fit, sample and run the model there, round after round; then check."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlis.assessment.assessment import Assessment, assess
from torchlis.assessment.check import compare_outputs, misfit, squared_error
from torchlis.assessment.errors import Background, measure
from torchlis.assessment.evidence import emulated_evidence, log_ratios
from torchlis.assessment.verdict import judge
from torchlis.conventions.seeds import next_seed
from torchlis.conventions.settings import SETTINGS
from torchlis.design.directions import gradients_help
from torchlis.design.opening import find_posterior
from torchlis.design.realizations import Blend, blend, iterated, with_realizations
from torchlis.design.refinement import after_draws, next_round, run_near, usual_round
from torchlis.design.reserve import Reserve
from torchlis.design.state import State
from torchlis.jobs.forecasts import with_forecasts
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.sizes import block_size
from torchlis.reduction.reduce import reduce
from torchlis.reduction.reduction import Reduction, as_reduced
from torchlis.runs.batch import Job
from torchlis.runs.renewal import fitted_to
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.sampling.diagnostics import Check, diagnose
from torchlis.sampling.modes import Sampled
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.target import Target
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.relevance import excess
from torchlis.surrogate.training import Effort

LEAST_CHECK, _MOST_CHECK = 8, 100  # the runs that are kept for the verdict
_JUDGED = 800  # draws that the verdict takes its spreads from
_ROUND_STEPS = Effort.steps // 3  # a round's emulator only places runs, so it is trained less than the last
_UNCHECKED = Check(
    "unchecked", f"No model runs checked the emulator. A model and a budget of {LEAST_CHECK} more would do that."
)


class Checked(NamedTuple):
    """A `target` that was `sampled`, and the `assessment` by `fresh` runs at the `states` of the first `positions`."""

    target: Target
    sampled: Sampled
    positions: Tensor
    states: Tensor
    fresh: Runs
    assessment: Assessment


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
        checks = min(max(int(SETTINGS.check_share * budget), LEAST_CHECK), _MOST_CHECK, left) * (left >= LEAST_CHECK)
        state = yield from self.begin(budget - checks, left, wanted)
        for precision in min(SETTINGS.precision, count**-0.5), 0.0:  # again only if it stopped too soon
            state = yield from self.refine(state, budget - checks, precision)
            state, likelihood = self.fit(state, Effort())
            checked = yield from self.check(state, likelihood, count, sampler, checks)
            had_members = state.reserve.members
            state = state.with_error(squared_error(likelihood, checked.fresh))
            could_gain = (
                checked.assessment.errors.total > SETTINGS.most_error or had_members > 0 == state.reserve.members
            )
            if not could_gain or self._free(state, budget) < max(2 * checks, 1):
                break
        return (yield from self.conclude(state, checked, budget))

    def begin(self, end: int, budget: int = 0, wanted: int = 0) -> Job[State]:
        """Find the posterior, as the first part of the runs up to `end`. Realizations get a share of the `budget`."""
        runner = self.runner
        problem = runner.problem.whitened
        may_probe = self.differentiates and self.reduction is None and gradients_help(problem, end - runner.spent)
        differentiates = may_probe and runner.model.has_gradients()
        # Members take the prior as N(0, I).
        reserve = Reserve(
            budget, problem.output_dim, wanted, int(SETTINGS.members_share * budget * problem.prior.is_exact)
        )
        with runner.showing(self.progress, "searching", end):
            return (yield from find_posterior(runner, max(end - runner.spent, 0), reserve, differentiates))

    def refine(self, state: State, end: int, precision: float) -> Job[State]:
        """Go on until the job has spent `end`, or until new runs put the error below `precision`."""
        runner = self.runner
        share = usual_round(runner, state, self._free(state, end))
        with runner.showing(self.progress, "refining", end):
            while size := next_round(runner, state, share, self._free(state, end), precision):
                state, likelihood = self.fit(state, replace(state.effort, steps=_ROUND_STEPS))
                state = yield from self.run_near(state, likelihood, size)
                del likelihood  # its bases may be large
        return replace(state, mean=None) if state.error < precision else state

    def fit(self, state: State, effort: Effort) -> tuple[State, ReducedLikelihood]:
        """Reduce and emulate afresh, from all runs so far."""
        runner = self.runner
        runner.progress.phase("fitting", runner.spent)
        problem = fitted_to(runner.table, None if state.mean is None else runner.problem.whitened.split(state.mean)[1])
        runner.renew(problem if self.reduction is None else as_reduced(problem, self.reduction))
        state, training = state.training(runner, effort)
        seed = next_seed(runner.generator)
        reduction = self.reduction or reduce(runner.problem, training, alpha="auto", seed=seed, progress=False)
        emulator = "auto" if self.emulator is None else self.emulator
        likelihood = ReducedLikelihood(runner.problem, reduction, emulator, seed=seed).fit(training, weights="auto")
        has_network = any(isinstance(part, NeuralEmulator) for part in likelihood.modules())
        return replace(state, effort=Effort(tries_process=not has_network)), likelihood

    def run_near(self, state: State, likelihood: ReducedLikelihood, size: int) -> Job[State]:
        """Sample roughly, spend `size` there, and measure the errors by the new runs."""
        runner = self.runner
        runner.progress.phase("refining", runner.spent)
        known = runner.count
        target = Target(likelihood, runner.generator)
        fresh, positions = yield from run_near(runner, state, target, size)
        state = after_draws(runner, state, fresh, squared_error(likelihood, fresh))
        some = fresh if runner.problem.stochastic else fresh[:: math.ceil(max(len(fresh), 1) / _MOST_CHECK)]
        error = measure(target, positions, some, self._background(state)).total
        history = state.history if math.isnan(error) else (*state.history, (known, error))
        return replace(state, error=error, mean=target.lift(positions.mean(0, keepdim=True), 0.0)[0], history=history)

    def check(self, state: State, likelihood: ReducedLikelihood, count: int, sampler: str, size: int) -> Job[Checked]:
        """Sample in earnest, and run the model at so many of the draws."""
        runner = self.runner
        target = Target(likelihood, runner.generator)
        sampled = target.sample(count, sampler, self.progress)
        positions = sampled.chains.rows(_JUDGED).unique(dim=0)  # a rejected move repeats a draw
        positions = positions[torch.randperm(len(positions), generator=runner.generator)]
        states = target.lift(positions[:size])
        first = runner.next_id
        with runner.showing(self.progress if size else False, "checking", runner.spent + size):
            fresh = yield from runner.ask(target.problem.split(states)[0], 1.0, least=0)
        runs = runner.runs
        earlier = (~runs.designed & (runs.alphas != 0) & (runs.ids >= 0) & (runs.ids < first)).nonzero()[:, 0]
        background = self._background(state)._replace(draws=runs[earlier[-_MOST_CHECK:]], mean=state.mean)
        assessment = assess(target, sampled.modes, positions, states, fresh, runs, background, self.coverage(state))
        return Checked(target, sampled, positions, states, fresh, assessment)

    def conclude(self, state: State, checked: Checked, budget: int) -> Job[Posterior]:
        """The posterior with its verdict. What is left of the budget goes to realizations and forecasts."""
        runner = self.runner
        target, sampled, positions, states, fresh, _ = checked
        realizations, mix, assessment = yield from self._realize(state, checked, budget)
        check = judge(replace(assessment, spent=runner.spent)) if len(fresh) else _UNCHECKED
        target.likelihood.runs = runner.runs
        facts = diagnose(sampled.chains, check, runner.model.calls, runner.model.gradients)
        posterior = target.posterior(sampled.chains, runner.runs, facts, mix and mix.shift)
        posterior.record.update(record(state))
        if not fresh.failed.all():
            posterior.record["held_out"] = compare_outputs(target.likelihood, fresh)
        if facts.verdict == "approximate" and not runner.problem.stochastic:
            posterior.record["log_evidence"] = emulated_evidence(target, sampled, log_ratios(target, states, fresh))
        posterior = yield from with_realizations(posterior, realizations, runner, state.reserve.wanted, budget)
        if not runner.problem.observation.isnan().any():
            return posterior
        draws = target.inputs(positions.flip(0)[: max(block_size(len(target.basis)), _MOST_CHECK)])
        return (yield from with_forecasts(posterior, runner, fresh, draws, budget, mix))

    def coverage(self, state: State):
        """The search's, with the fit of the best run so far, which the rounds may have improved on."""
        if state.ledger is None:
            return state.coverage
        state.ledger.update(self.runner.table)
        state.ledger.release()
        least = excess(float(state.ledger.misfits.min()), self.runner.problem.whitened.output_dim)
        is_better = least <= 1 and not self.runner.problem.whitened.observations.unknowns.dim
        return state.coverage._replace(excess=least) if is_better else state.coverage

    def _realize(self, state: State, checked: Checked, budget: int) -> Job[tuple[Runs, Blend | None, Assessment]]:
        """The realizations: members, if they are needed and come to fit better than the fresh runs do."""
        runner = self.runner
        assessment = checked.assessment
        count = state.reserve.affordable(budget - runner.spent)
        if not count or state.ledger is None or state.basin is None:
            return checked.fresh, None, assessment
        with runner.showing(self.progress, "realizing", budget):
            members, pairs = yield from iterated(runner, state.ledger, state.basin, count, budget)
        if not len(members) or (fit := misfit(runner.problem, members)) > assessment.misfit:
            return checked.fresh, None, assessment
        errors = assessment.errors
        mix = blend(checked.target, checked.positions, pairs, errors._replace(likelihood=0, movement=0).total)
        if mix is None:
            return members, None, assessment
        return members, mix, replace(assessment.blended(mix.error), members=len(members), fit=fit)

    def _background(self, state: State) -> Background:
        runner = self.runner
        spans = runner.successes > runner.problem.whitened.input_dim
        return Background(
            runner.successes,
            spans or runner.model.gradients > 1 or self.reduction is not None,
            state.basin and state.basin.linear,
            table=runner.table if runner.problem.stochastic else None,  # else its use is not worth the memory
        )

    def _free(self, state: State, budget: int) -> int:
        """What is left of the budget, less what realizations need."""
        return budget - self.runner.spent - state.reserve.runs


def record(state: State) -> dict[str, Tensor]:
    """The history of the rounds, as a posterior keeps it."""
    return {"rounds": torch.tensor(state.history, dtype=torch.float64).reshape(-1, 2)}
