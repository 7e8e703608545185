"""The method of `solve_many`: run the prior; then fit, and run at all the posteriors, round after round; then check."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlis.assessment.check import squared_error
from torchlis.conventions.seeds import next_seed, normal
from torchlis.conventions.settings import SETTINGS
from torchlis.jobs.many.posteriors import Posteriors
from torchlis.jobs.many.probing import gradient_share, probe
from torchlis.jobs.many.shared import Shared
from torchlis.jobs.many.together import draw_together
from torchlis.linalg.bases import replace_within
from torchlis.runs.batch import Job
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.sensitivities import Sensitivities
from torchlis.surrogate.training import LEAST_RUNS, Effort

_PARTS = 3  # the checks may take one of so many parts of the budget, since the emulator never learns from them
_TRIAL = 2  # calls that show whether the model has gradients
_ROUND_STEPS = Effort.steps // 5  # a round's emulator only places runs, and all over the posteriors
_QUICKER = 2  # times fewer steps with products, each of which costs three plain ones and teaches more


@dataclass(frozen=True)
class ManyRounds:
    """Adds to a runner's runs for `observations` (m, d_y). Its problem observes every output that any of them has."""

    runner: Runner
    observations: Tensor
    gradients: bool | None
    progress: bool | None

    def solve(self, budget: int, count: int) -> Job[Posteriors]:
        """Results of `count` draws each."""
        runner = self.runner
        rows = len(self.observations)
        left = budget - runner.spent
        each = min(max(int(SETTINGS.check_share * left / rows), SETTINGS.least_check), SETTINGS.most_check)
        checked = self._some_rows(min(rows, left // _PARTS // each))
        with runner.showing(self.progress, "running", budget):
            shared = yield from self._learn(budget - each * len(checked))
            known = runner.count
            if len(checked):
                yield from self._run_at(shared, checked, each, "checking")
        owners = torch.cat([torch.full((known,), -1), checked.repeat_interleave(each)])
        needed = runner.spent + _PARTS * SETTINGS.least_check * rows if budget > left else _PARTS * each * rows
        seed = next_seed(runner.generator)
        spent = runner.model.calls, runner.model.gradients
        return Posteriors(shared, self.observations, runner.runs, owners, *spent, needed, count, seed)

    def _learn(self, end: int) -> Job[Shared]:
        """Spend up to `end` in equal rounds, until new runs find no error worth removing."""
        runner = self.runner
        known = [Sensitivities.of(runner.problem, runner.runs, runner.table)]
        share = gradient_share(runner, self.gradients, end - runner.spent - 2 * LEAST_RUNS - _TRIAL)
        size = (end - runner.spent) // SETTINGS.rounds
        first = runner.successes
        if (lacking := max(size - int(share * size), 2 * LEAST_RUNS) - first) > 0:
            draws = runner.problem.whitened.prior.draw(lacking, runner.generator)
            yield from runner.ask(draws, 0.0, least=LEAST_RUNS)
            known.append(probe(runner, first, min(int(share * size), end - runner.spent)))
        tries_process = True
        for rounds in range(SETTINGS.rounds - 1, 0, -1):
            if (size := (end - runner.spent) // rounds) < 1:
                continue
            shared = self._fit(known, Effort(_ROUND_STEPS, tries_process))
            tries_process = not isinstance(shared.emulator.emulator, NeuralEmulator)
            count = size - int(share * size)
            first = runner.successes
            rows = self._some_rows(min(count, len(self.observations)))
            fresh = yield from self._run_at(shared, rows, math.ceil(count / len(rows)), "refining", count)
            if not fresh.failed.all() and squared_error(shared.likelihood, fresh) < SETTINGS.precision**2:
                break
            known.append(probe(runner, first, size - count))
        return self._fit(known, Effort(tries_process=tries_process))

    def _fit(self, known: list[Sensitivities | None], effort: Effort) -> Shared:
        self.runner.progress.phase("fitting", self.runner.spent)
        if sensitivities := Sensitivities.join(known):
            effort = replace(effort, steps=effort.steps // _QUICKER)
        return Shared.fit(self.runner.table, sensitivities, effort, next_seed(self.runner.generator))

    def _run_at(self, shared: Shared, rows: Tensor, each: int, phase: str, most: int | None = None) -> Job[Runs]:
        """`each` runs at draws from the posterior of every one of these rows in turn, or an even choice of `most`."""
        runner = self.runner
        runner.progress.phase(phase, runner.spent)
        reduced = draw_together(shared, self.observations[rows], each, runner.generator).flatten(0, 1)
        if most is not None:
            reduced = reduced[torch.arange(most) * len(reduced) // most]
        basis = shared.likelihood.reduction.input.basis.detach()
        z = replace_within(normal(runner.generator, len(reduced), len(basis)), basis, reduced)
        return (yield from runner.ask(z, 1.0, least=0))

    def _some_rows(self, count: int) -> Tensor:
        return torch.randperm(len(self.observations), generator=self.runner.generator)[:count]
