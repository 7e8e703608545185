"""The results of `solve_many`, each of which is sampled and judged when it is asked for."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchlis.assessment.assessment import assess
from torchlis.assessment.check import compare_outputs, movement
from torchlis.assessment.coverage import Coverage
from torchlis.assessment.errors import Background
from torchlis.assessment.verdict import judge
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator
from torchlis.conventions.settings import SETTINGS
from torchlis.jobs.many.shared import Shared, View
from torchlis.jobs.many.together import Costs, draw_together, preconditioners
from torchlis.mcmc.chains import Chains, Goal, run_chains
from torchlis.mcmc.population import Population
from torchlis.mcmc.samplers import distinct, draw
from torchlis.runs.runs import Runs, from_columns
from torchlis.sampling.diagnostics import Check, diagnose
from torchlis.sampling.modes import Mode
from torchlis.sampling.posterior import Posterior, announce
from torchlis.sampling.target import Target
from torchlis.surrogate.relevance import excess

_CHAINS = 64  # a network takes only 1.6 times as long for so many as for 20
# Moves that part the chains which start at one point and refit the preconditioner, and then those for the step size.
# On 76 directions, chains that kept the Gauss–Newton preconditioner took 1.4 times the gradients.
_TUNING = 10, 3
_SHORTER = 0.75  # of the widest direction's quarter turn, which there gave the same ESS as all of it
_LEAST_ESS, _MOST_DIVERGED = 400, 0.25  # what `draw` asks of an emulator's chains
_STEPS = 150  # and two for each draw of a chain: twice what 76 directions took. Then `draw` does better
_JUDGED = 800  # draws that the verdict takes its spreads from
_ALONE = "One emulator serves all rows, so this one may do better alone: call solve(posterior.problem, budget=...)."


@dataclass(frozen=True, eq=False, repr=False)
class Posteriors(Sequence[Posterior]):
    """A `Posterior` for each of the `observations` (m, d_y). None is kept, and each is the same whenever it is built.

    Attributes:
        runs: All of the job's.
        owners: For each run, the row whose check it belongs to, or −1. The emulator has seen none of those.
        calls: The number of new runs.
        gradients: That of Jacobian products.
        needed: The budget that would check every row.
        num_samples: The number of draws in each result.
    """

    shared: Shared
    observations: Tensor
    runs: Runs
    owners: Tensor
    calls: int
    gradients: int
    needed: int
    num_samples: int
    seed: int

    def __len__(self) -> int:
        return len(self.observations)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        if np.ndim(index):
            return [self[row] for row in np.arange(len(self))[torch.as_tensor(index).tolist()]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no result {index}: the observations have {len(self)} rows.")
        return announce(self._build(operator.index(index) % len(self)), stacklevel=3)

    def __repr__(self) -> str:
        checked = len(self.owners[self.owners >= 0].unique())
        products = f", {self.gradients} gradients" * bool(self.gradients)
        return f"Posteriors({len(self)} observations, {checked} with a check, {self.calls} model runs{products})"

    @autograd()
    def _build(self, row: int) -> Posterior:
        generator = make_generator(self.seed, f"row {row}")
        view = self.shared.view(self.observations[row])
        target = Target(self.shared.likelihood_of(view), generator)
        fresh = self.runs[self.owners == row]
        states = target.problem.prior(fresh.inputs.double())
        population = self._population(view, target.place(states), generator)
        chains = self._sample(population)
        positions = distinct(chains.rows(_JUDGED), generator)
        check = self._check(target, population, positions, states, fresh) if len(fresh) else self._unchecked()
        target.likelihood.runs = runs = self._runs_of(row)
        posterior = target.posterior(chains, runs, diagnose(chains, check, self.calls, self.gradients))
        if fresh.failed.all():
            return posterior
        posterior.record["held_out"] = compare_outputs(target.likelihood, fresh)
        return replace(posterior, realizations=fresh[~fresh.failed])

    def _population(self, view: View, starts: Tensor, generator: Generator) -> Population:
        """Chains that go on from where the model was run, so that the check is one of these very chains."""
        if not len(starts):
            starts = draw_together(self.shared, view.problem.observation[None], SETTINGS.least_check, generator)[0]
        positions = starts[torch.arange(max(_CHAINS, len(starts))) % len(starts)]
        population = Population(Costs.of(self.shared, [view], 1).log_density, positions, generator)
        population.root = preconditioners(Costs.of(self.shared, [view], len(starts)), starts, 1)[0]
        return population

    def _sample(self, population: Population) -> Chains:
        """After a short warm-up, which the Gauss–Newton preconditioner allows; or if that is slow, after a full one."""
        population.adapt(_TUNING[0])
        population.duration *= _SHORTER
        population.adapt(_TUNING[1], precondition=False)
        steps = _STEPS + 2 * self.num_samples // _CHAINS
        chains = run_chains(population, Goal(self.num_samples, _LEAST_ESS, steps, _MOST_DIVERGED), False)
        return chains if chains.has_converged else draw(population, self.num_samples, "hmc", False)

    def _check(self, target: Target, population: Population, positions: Tensor, states: Tensor, fresh: Runs) -> Check:
        taught = len(self.shared.inputs)
        background = Background(taught, sees_all=taught > target.problem.input_dim)
        found = assess(target, [Mode(population, [])], positions, states, fresh, background, Coverage())
        # If the chains have since moved further than chance explains, the runs say little of where they are now.
        # All directions may move together, so chance is that of one.
        moved = movement(target.place(states), positions, len(states) * excess(1.0, 1))
        errors = found.errors._replace(movement=moved)
        check = judge(replace(found, errors=errors, spent=self.calls + self.gradients))
        return check._replace(faults=[*check.faults, _ALONE]) if check.faults else check

    def _unchecked(self) -> Check:
        advice = f"A budget of {self.needed} would check every row."
        return Check("unchecked", f"No model runs were left to check the emulator for this row. {advice}")

    def _runs_of(self, row: int) -> Runs:
        """The same tensors. Draws from the posteriors of other rows have no level for this one."""
        alphas = self.runs.alphas.masked_fill((self.runs.alphas != 0) & (self.owners != row), torch.nan)
        return from_columns(vars(self.runs) | {"alphas": alphas})
