"""The method: calibrate; then reduce, fit, sample, and run the model there, round after round; then check."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torchlis.assessment.check import LEAST_FRESH, compare_outputs, likelihood_error, misfit, squared_error
from torchlis.assessment.evidence import emulated_evidence, log_ratios
from torchlis.assessment.verdict import MOST_ERROR, judge, measure
from torchlis.conventions.seeds import next_seed
from torchlis.design.explorer import Explorer
from torchlis.design.realizations import blend, iterated, with_realizations
from torchlis.jobs.forecasts import with_forecasts
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.sizes import block_size
from torchlis.reduction.reduce import reduce
from torchlis.reduction.reduction import Reduction
from torchlis.runs.batch import Job
from torchlis.sampling.diagnostics import Check, diagnose
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.target import Target
from torchlis.surrogate.training import Effort

PRECISION = 0.02  # posterior sd. An error below this, or below that of the samples, is not worth more runs
LEAST_CHECK, _MOST_CHECK, _CHECK_SHARE = 8, 100, 1 / 20  # the runs that are kept for the verdict
_JUDGED = 800  # draws that the verdict takes its spreads from
_ROUND_STEPS = Effort.steps // 3  # a round's emulator only places runs, so it is trained less than the last
_UNCHECKED = f"No model runs checked the emulator. A model and a budget of {LEAST_CHECK} more would do that."


@dataclass
class Rounds:
    """Fits likelihoods to the runs of an `explorer`. It chooses the reduction and the emulator unless they are given.

    Attributes:
        history: For each round, the number of runs that its emulator had, and its error at the new ones.
    """

    explorer: Explorer
    reduction: Reduction | None
    emulator: nn.Module | None
    progress: bool | None
    history: list[tuple[int, float]] = field(default_factory=list)
    effort: Effort = field(default_factory=Effort)

    def refine(self, budget: int, precision: float) -> Job[ReducedLikelihood]:
        """Go on until the job has spent `budget`, or until new runs put the error below `precision`."""
        explorer, runner = self.explorer, self.explorer.runner
        with runner.showing(self.progress, "searching", budget):
            yield from explorer.calibrate(budget - runner.spent)
            for rounds_left in range(explorer.count_rounds(self._free(budget)), 0, -1):
                if (left := self._free(budget)) < LEAST_FRESH:
                    break
                likelihood = self.fit(_ROUND_STEPS)
                size = min((budget - runner.spent) // rounds_left, left)
                size = left if rounds_left == 1 else runner.fill(size, left - LEAST_FRESH * (rounds_left - 1))
                if (yield from self.run_near(likelihood, size)) < precision:
                    explorer.earlier = None
                    return likelihood
                del likelihood  # its bases may be large
            return self.fit(Effort.steps)

    def fit(self, steps: int) -> ReducedLikelihood:
        """Reduce and emulate afresh, from all runs so far. A network is trained for `steps`."""
        (runner := self.explorer.runner).progress.phase("fitting", runner.spent)
        self.explorer.renew(self.reduction)
        problem, seed = runner.problem, next_seed(runner.generator)
        self.effort.steps = steps
        runs = self.explorer.training(self.effort)
        reduction = self.reduction or reduce(problem, runs, alpha="auto", seed=seed, progress=False)
        emulator = "auto" if self.emulator is None else self.emulator
        return ReducedLikelihood(problem, reduction, emulator, seed=seed).fit(runs, weights="auto")

    def run_near(self, likelihood: ReducedLikelihood, size: int) -> Job[float]:
        """Sample, and spend `size` there. Returns the error at the new runs, or Inf if they cannot tell."""
        runner = self.explorer.runner
        runner.progress.phase("refining", runner.spent)
        known, target = runner.count, Target(likelihood, runner.generator)
        fresh = yield from self.explorer.run_near(target, size)
        if (~fresh.failed).sum() < LEAST_FRESH:
            return math.inf
        self.history.append((known, error := likelihood_error(likelihood, fresh, runner.table)))
        return math.inf if runner.problem.stochastic else error

    def solve(self, budget: int, count: int, sampler: str, wanted: int) -> Job[Posterior]:
        """Draw `count` samples, and keep the last of the budget for their verdict and for `wanted` realizations."""
        explorer, runner = self.explorer, self.explorer.runner
        explorer.budget, explorer.wanted = (left := budget - runner.spent), wanted
        checks = min(max(int(_CHECK_SHARE * budget), LEAST_CHECK), _MOST_CHECK, left) if left >= LEAST_CHECK else 0
        for precision in min(PRECISION, count**-0.5), 0.0:  # again only if the check shows that it stopped too soon
            likelihood = yield from self.refine(budget - checks, precision)
            target, record, was_held = Target(likelihood, runner.generator), self.record(), explorer.reserve().members
            chains = target.sample(count, sampler, self.progress)
            positions = chains.rows(_JUDGED).unique(dim=0)  # a rejected move repeats a draw
            positions = positions[torch.randperm(len(positions), generator=runner.generator)]
            states = target.lift(positions[:checks])
            with runner.showing(self.progress if checks else False, "checking", runner.spent + checks):
                fresh = yield from runner.ask(target.problem.split(states)[0], 1.0, least=0)
            errors, explorer.error = measure(target, positions, fresh, explorer), squared_error(likelihood, fresh)
            could_gain = errors.total > MOST_ERROR or (was_held and not explorer.reserve().members)
            if not could_gain or self._free(budget) < max(2 * checks, 1):
                break
        record |= {} if fresh.failed.all() else {"held_out": compare_outputs(likelihood, fresh)}
        realizations, mix, spans = fresh, None, runner.successes > runner.problem.whitened.input_dim
        if explorer.search is not None and (members := self._members(budget)):
            with runner.showing(self.progress, "realizing", budget):
                fitted, pairs = yield from iterated(explorer.search.descents, members, budget)
            if len(fitted) and not misfit(runner.problem, fitted) > errors.fit:  # else they had too few steps
                realizations, mix = fitted, blend(target, positions, pairs, errors.direct)
        check = Check("unchecked", _UNCHECKED)
        if checks:
            if mix is not None:  # if runs that span the parameters left a poor emulator, members may be biased too
                errors = errors._replace(total=max(mix.error, errors.total * spans))
            check = judge(target, errors, states, fresh, explorer, None if mix is None else realizations)
        likelihood.runs = runner.runs
        facts = diagnose(chains, check, runner.model.calls, runner.model.gradients)
        posterior = target.posterior(chains, runner.runs, facts, None if mix is None else mix.shift)
        if facts.verdict == "approximate" and not runner.problem.stochastic:
            record["log_evidence"] = emulated_evidence(target, chains, log_ratios(target, states, fresh))
        posterior.record.update(record)
        posterior = yield from with_realizations(posterior, realizations, runner, wanted, budget)
        if not runner.problem.observation.isnan().any():
            return posterior
        draws = target.inputs(positions.flip(0)[: max(block_size(len(target.basis)), _MOST_CHECK)])
        return (yield from with_forecasts(posterior, runner, fresh, draws, budget, mix))

    def _free(self, budget: int) -> int:
        """What is left of the budget, less what realizations need."""
        return budget - self.explorer.runner.spent - self.explorer.reserve().runs

    def _members(self, budget: int) -> int:
        """How many can be iterated with what is left."""
        explorer = self.explorer
        members, runs = explorer.reserve()
        left = budget - explorer.runner.spent
        return members and max(min(members, 2 * members * left // runs // 2 * 2), min(explorer.wanted, left))

    def record(self) -> dict[str, Tensor]:
        """The history, as a posterior keeps it."""
        return {"rounds": torch.tensor(self.history, dtype=torch.float64).reshape(-1, 2)}
