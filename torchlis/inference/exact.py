"""Sampling the true posterior, with gradients or with an emulator's proposals."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.inference.delayed import DelayedChains, EmulatedChains
from torchlis.inference.frames import frame_outputs
from torchlis.inference.importance import Weights, smooth_weights
from torchlis.inference.target import Target
from torchlis.linalg.bases import principal_axes
from torchlis.mcmc.annealing import anneal, resample
from torchlis.mcmc.chains import Chains, warm_up
from torchlis.mcmc.convergence import Convergence
from torchlis.mcmc.ellipse import WIDEST
from torchlis.mcmc.long_run import MOST_DIVERGED, MOST_R_HAT, BudgetSpent, count_chains, run_long
from torchlis.mcmc.population import Population
from torchlis.mcmc.split import SplitPopulation
from torchlis.problem.problem import whiten_runs
from torchlis.problem.runner import Runner
from torchlis.reduction.informed import truncate
from torchlis.reduction.reduction import Reduction, assemble
from torchlis.reduction.subspace import checked_basis

_PARTICLES = 32
_PILOT = 200  # runs that show whether importance weights will do
_MOST_EMULATED_STEPS = 4000
_WATCHED = 32


@dataclass
class ExactSampler:
    """Draws at least `count` samples of z with an ESS of `min_ess`, and never lets the runner exceed `budget`."""

    runner: Runner
    budget: int
    min_ess: int
    count: int
    progress: bool | None

    def by_gradients(self, reduction: Reduction | None) -> tuple[Chains, Reduction]:
        """Split HMC, annealed from the prior. Without a reduction, one is made from the scores of the draws."""
        runner, problem, size = self.runner, self.runner.problem, count_chains(self.min_ess)
        prior, generator = problem._input_map, runner.generator
        start = prior.draw(max(_PARTICLES, size), generator)
        basis = start.T[:, :0] if reduction is None else checked_basis(reduction.input, "reduction.input").detach()
        population = SplitPopulation(prior.log_density, start, basis, generator)
        self.budget -= len(start)  # for the runs at the end
        with suppress(BudgetSpent):
            anneal(population, prior.log_density, self._log_likelihood, 0.0, 1.0)
            warm_up(population)
        warm, population.state = population.state, population.state.take(slice(size))
        watch = lambda draws: self._watch(draws, population.basis)  # noqa: E731
        chains = run_long(population, population.state.position, watch, self.min_ess, self.count, self.progress)
        outputs = whiten_runs(problem, runner.run(chains.rows(len(start)), 1.0)).outputs
        if reduction is None:
            scores = torch.cat([state.gradient + state.position for state in (warm, *population._window[-16:])])
            values, axes = principal_axes(scores / len(scores) ** 0.5)
            kept = frame_outputs(outputs, problem._target, torch.ones_like(outputs[:, 0]))
            inputs = truncate(values / 2, axes, None, 0.025, generator)
            reduction = assemble(problem, inputs, (kept, torch.full_like(kept[0], torch.nan)))
        return chains, reduction

    def by_emulator(self, likelihood: ReducedLikelihood) -> Chains:
        """Importance sampling if the emulator is good enough for it, else delayed acceptance."""
        target, size = Target(likelihood, self.runner.generator), count_chains(self.min_ess)
        population = target.populate(128)
        warm_up(population)
        emulated = EmulatedChains(population, 128)
        rough = target.lift(torch.cat([emulated.step()[0] for _ in range(8)][::-1]))
        if self._left() > _PILOT + 2 * self.min_ess:
            pilot = rough[torch.randperm(len(rough), generator=target.generator)[:_PILOT]]
            # Resampling costs about as much ESS again as the weights do.
            kept = self._weigh(target, pilot).efficiency ** 2
            if kept and (chains := self._reweighted(target, population, self.min_ess / (0.9 * kept))):
                return chains
        kernel = DelayedChains(target, population, self._log_likelihood, rough, size)
        watch = lambda draws: self._watch(draws, target.basis)  # noqa: E731
        return run_long(kernel, kernel.position, watch, self.min_ess, self.count, self.progress)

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

    def _reweighted(self, target: Target, population: Population, wanted: float) -> Chains | None:
        """Run the model on the emulator's draws, all in one batch, and resample them."""
        emulated = EmulatedChains(population, count_chains(3 * wanted), _MOST_EMULATED_STEPS)
        start = emulated.population.state.position
        count = len(start) * math.ceil(max(1.5 * wanted, self.count) / len(start))
        if count + len(start) > self._left():
            return None
        found = run_long(emulated, start, lambda draws: draws, 3 * wanted, count, self.progress)
        if emulated.steps < 0 or found.diverged > MOST_DIVERGED:
            return None
        z = target.lift(found.rows(count)).unflatten(0, (-1, len(start))).transpose(0, 1).flatten(0, 1)
        log_weights, efficiency = self._weigh(target, z)
        ess = efficiency**2 / (1 / found.convergence.ess + 1 / count)
        if ess < self.min_ess:
            return None
        draws = z[resample(log_weights, target.generator).sort().values].unflatten(0, (len(start), -1))
        return Chains(draws, Convergence(ess, found.convergence.r_hat), found.diverged)

    @torch.no_grad()
    def _weigh(self, target: Target, z: Tensor) -> Weights:
        problem = self.runner.problem
        outputs = problem._output_map(self.runner.run(z, 1.0, least=0).outputs.double())
        return smooth_weights(problem._log_likelihood(outputs) - target.log_likelihood(target.place(z)))

    def _log_likelihood(self, z: Tensor) -> Tensor:
        if len(z) * (1 + z.requires_grad) > self._left():
            raise BudgetSpent
        values = self.runner.problem._log_likelihood(self.runner.evaluate(z))
        return values.masked_fill(values.isnan(), -torch.inf)

    def _left(self) -> int:
        return self.budget - self.runner.spent

    def _watch(self, draws: Tensor, basis: Tensor | None) -> Tensor:
        """What has to converge: every parameter, or if there are many, some of them and the informed directions."""
        x = self.runner.problem._input_map.inv(draws)
        if basis is None or len(basis) <= WIDEST:
            return x
        return torch.cat([draws @ basis, x[..., :: len(basis) // _WATCHED]], dim=-1)
