"""Sampling the true posterior, with gradients or with an emulator's proposals."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchlis.inference.delayed import DelayedChains, EmulatedChains
from torchlis.inference.frames import frame_outputs
from torchlis.inference.importance import Weights, smooth_weights
from torchlis.inference.rounds import Rounds
from torchlis.linalg.bases import principal_axes
from torchlis.mcmc.annealing import anneal, resample
from torchlis.mcmc.chains import Chains, warm_up
from torchlis.mcmc.convergence import Convergence
from torchlis.mcmc.ellipse import WIDEST
from torchlis.mcmc.long_run import MOST_DIVERGED, MOST_R_HAT, BudgetSpent, LongRun, count_chains, run_long
from torchlis.mcmc.population import Population
from torchlis.mcmc.split import SplitPopulation
from torchlis.reduction.informed import truncate
from torchlis.reduction.reduction import Reduction, assemble
from torchlis.reduction.subspace import checked_basis
from torchlis.running.batch import Job
from torchlis.running.runner import Runner
from torchlis.running.table import RunTable
from torchlis.sampling.draws import Draws
from torchlis.sampling.posterior import Diagnostics, Posterior
from torchlis.sampling.target import Target

_PARTICLES = 32
_PILOT = 200  # runs that show whether importance weights will do
_MOST_EMULATED_STEPS = 4000
_WATCHED = 32
_MOST_DOUBLINGS, _SHARP = 2, 0.85  # of the runs, until importance weights keep this share of the ESS
_LEAST_FOR_GRADIENTS = 50_000  # below this, chains on the model itself would hardly get through their warm-up
_EXACT = "The model itself accepted or weighed every draw, and the chains have converged."


@dataclass
class ExactSampler:
    """Draws at least `count` samples of z with an ESS of `min_ess`, and never lets the runner exceed `budget`."""

    runner: Runner
    budget: int
    min_ess: int
    count: int
    progress: bool | None

    def solve(self, rounds: Rounds, share: int) -> Job[Posterior]:
        """Choose a route. An emulator's first fit gets a third of what is left, and `share` runs at most."""
        runner, given = self.runner, rounds.surrogates
        may_use_gradients = rounds.differentiates and given.emulator is None and self._left() >= _LEAST_FOR_GRADIENTS
        if may_use_gradients and runner.model.has_gradients():
            chains, reduction = yield from self.by_gradients(given.reduction)
        else:  # the model's verdict on each draw makes up for a rougher emulator
            chains, reduction = yield from self.by_emulator(rounds, runner.spent + min(self._left() // 3, share))
        faults = self.shortfalls(chains)
        return Posterior(
            reduction=reduction,
            runs=runner.runs,
            diagnostics=Diagnostics(
                verdict="unreliable" if faults else "exact",
                reasons=tuple(faults or [_EXACT]),
                model_runs=runner.model.calls,
                model_gradients=runner.model.gradients,
                **chains.convergence._asdict(),
            ),
            problem=runner.problem,
            draws=Draws(
                runner.problem.whitened, len(chains.draws), runner.problem.whitened.to_user(chains.rows(self.count))
            ),
            record={"rounds": torch.tensor(rounds.history, dtype=torch.float64).reshape(-1, 2)},
        )

    def by_gradients(self, reduction: Reduction | None) -> Job[tuple[Chains, Reduction]]:
        """Split HMC, annealed from the prior. Without a reduction, one is made from the scores of the draws."""
        runner, problem, size = self.runner, self.runner.problem, count_chains(self.min_ess)
        prior, generator = problem.whitened.prior, runner.generator
        start = prior.draw(max(_PARTICLES, size), generator)
        basis = start.T[:, :0] if reduction is None else checked_basis(reduction.input, "reduction.input").detach()
        population = SplitPopulation(prior.log_density, start, basis, generator)
        self.budget -= len(start)  # for the runs at the end
        with suppress(BudgetSpent):
            anneal(population, prior.log_density, self._log_likelihood, 0.0, 1.0)
            warm_up(population)
        warm, population.state = population.state, population.state.take(slice(size))
        chains = run_long(population, self._long_run(population.state.position, population.basis))
        runs = yield from runner.ask(chains.rows(len(start)), 1.0)
        if reduction is None:
            states = warm, *population.history.items[-16:]
            scores = torch.cat([state.gradient + state.position for state in states])
            values, axes = principal_axes(scores / len(scores) ** 0.5)
            span = RunTable(problem, runs).residuals.span()
            kept = span.basis(frame_outputs(span.coordinates, torch.ones_like(span.coordinates[:, 0])))
            inputs = truncate(values / 2, axes, None, 0.025, generator)
            reduction = assemble(problem, inputs, (kept, torch.full_like(kept[0], torch.nan)))
        return chains, reduction

    def by_emulator(self, rounds: Rounds, first_budget: int) -> Job[tuple[Chains, Reduction]]:
        """Importance sampling if the emulator is good enough for it, or can be made so; else delayed acceptance."""
        runner, likelihood = self.runner, (yield from rounds.refine(first_budget, 0.02, self.progress))
        for doublings in range(_MOST_DOUBLINGS * (rounds.surrogates.emulator is None), -1, -1):
            target = Target(likelihood, runner.generator, rounds.search)
            population = target.populate(128)
            warm_up(population)
            emulated = EmulatedChains(population, 128)
            rough = target.lift(torch.cat([emulated.step()[0] for _ in range(8)][::-1]))
            if self._left() <= _PILOT + 2 * self.min_ess:
                break
            pilot = yield from self._weigh(
                target, rough[torch.randperm(len(rough), generator=runner.generator)[:_PILOT]]
            )
            # More runs repair neither the user's reduction nor a model that fails.
            hopeful = doublings and rounds.surrogates.reduction is None and pilot.log_weights.isfinite().all()
            if hopeful and pilot.efficiency < _SHARP and self._left() > 3 * runner.count + 2 * self.min_ess:
                likelihood = yield from rounds.double(likelihood)
                continue
            # Resampling costs about as much ESS again as the weights do.
            kept = pilot.efficiency**2
            if kept and (chains := (yield from self._reweighted(target, population, self.min_ess / (0.9 * kept)))):
                return chains, likelihood.reduction
            break
        kernel = DelayedChains(target, population, rough, count_chains(self.min_ess))
        run = self._long_run(kernel.position, target.basis)
        kernel.value = yield from self._asked_likelihood(kernel.position, kept=False)
        while run.goes_on(kernel.retune) and self._left() >= len(kernel.position):
            run.add((yield from kernel.step(partial(self._asked_likelihood, kept=False))), 0.0)
        return run.finish(), likelihood.reduction

    def shortfalls(self, chains: Chains) -> list[str]:
        """What keeps the chains from being called exact, in sentences that say what to do."""
        (ess, r_hat), more = chains.convergence, "Raise the budget."
        faults = {
            f"The budget ended with a least ESS of {ess:.0f}, below min_ess={self.min_ess}. {more}": ess < self.min_ess,
            f"The budget ended with R-hat at {r_hat:.3f}, above {MOST_R_HAT}. {more}": not r_hat <= MOST_R_HAT,
            f"{chains.diverged:.0%} of the sampler's moves diverged, so it may have missed part of the posterior. "
            "Look for steps, failures or very steep regions in the model.": chains.diverged > MOST_DIVERGED,
        }
        return [sentence for sentence, holds in faults.items() if holds]

    def _reweighted(self, target: Target, population: Population, wanted: float) -> Job[Chains | None]:
        """Run the model on the emulator's draws, all in one batch, and resample them."""
        emulated = EmulatedChains(population, count_chains(3 * wanted), _MOST_EMULATED_STEPS)
        start = emulated.population.state.position
        count = len(start) * math.ceil(max(1.5 * wanted, self.count) / len(start))
        if count + len(start) > self._left():
            return None
        found = run_long(emulated, LongRun(start, lambda draws: draws, 3 * wanted, count, self.progress))
        if emulated.steps < 0 or found.diverged > MOST_DIVERGED:
            return None
        z = target.lift(found.rows(count)).unflatten(0, (-1, len(start))).transpose(0, 1).flatten(0, 1)
        log_weights, efficiency = yield from self._weigh(target, z)
        ess = efficiency**2 / (1 / found.convergence.ess + 1 / count)
        if ess < self.min_ess:
            return None
        draws = z[resample(log_weights, target.generator).sort().values].unflatten(0, (len(start), -1))
        return Chains(draws, Convergence(ess, found.convergence.r_hat), found.diverged)

    @torch.no_grad()
    def _weigh(self, target: Target, z: Tensor) -> Job[Weights]:
        return smooth_weights((yield from self._asked_likelihood(z)) - target.log_likelihood(target.place(z)))

    def _asked_likelihood(self, z: Tensor, *, kept: bool = True) -> Job[Tensor]:
        problem, runs = self.runner.problem, (yield from self.runner.ask(z, 1.0, least=0, kept=kept, binding=True))
        return problem.whitened.observations.log_prob(runs.outputs).masked_fill(runs.failed, -torch.inf)

    def _log_likelihood(self, z: Tensor) -> Tensor:
        if len(z) * (1 + z.requires_grad) > self._left():
            raise BudgetSpent
        return self.runner.model.log_likelihood(z)

    def _left(self) -> int:
        return self.budget - self.runner.spent

    def _long_run(self, start: Tensor, basis: Tensor | None) -> LongRun:
        """What has to converge is every parameter, or if there are many, some of them and the informed directions."""

        def watch(z: Tensor) -> Tensor:
            x = self.runner.problem.whitened.prior.inv(z)
            if basis is None or len(basis) <= WIDEST:
                return x
            return torch.cat([z @ basis, x[:, :: len(basis) // _WATCHED]], dim=1)

        return LongRun(start, watch, self.min_ess, self.count, self.progress)
