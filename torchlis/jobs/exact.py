"""Sampling the true posterior, with gradients or with an emulator's proposals."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.assessment.assessment import Assessment
from torchlis.assessment.evidence import emulated_evidence, log_evidence
from torchlis.assessment.verdict import search_fault
from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.settings import SETTINGS
from torchlis.jobs.forecasts import with_forecasts
from torchlis.jobs.rounds import Rounds
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.bases import principal_axes
from torchlis.linalg.sizes import block_size
from torchlis.mcmc.annealing import anneal, resample, tempered
from torchlis.mcmc.bridge import Estimate
from torchlis.mcmc.chains import BudgetSpent, Chains, Goal, chain_job, run_chains
from torchlis.mcmc.convergence import Convergence
from torchlis.mcmc.ellipse import WIDEST
from torchlis.mcmc.importance import smooth_weights, typical_gap
from torchlis.mcmc.moves import State
from torchlis.mcmc.population import Population
from torchlis.mcmc.samplers import draw_roughly
from torchlis.mcmc.split import SplitPopulation
from torchlis.priors.fixed import free_part
from torchlis.priors.uncertain import refuse_unknown_variogram
from torchlis.reduction.informed import truncate
from torchlis.reduction.reduction import Reduction, as_reduced, assemble
from torchlis.reduction.subspace import checked_basis
from torchlis.runs.batch import Job
from torchlis.runs.renewal import working_problem
from torchlis.runs.runner import Runner
from torchlis.runs.table import RunTable
from torchlis.sampling.delayed import DelayedChains
from torchlis.sampling.diagnostics import Check, diagnose
from torchlis.sampling.draws import Draws
from torchlis.sampling.modes import Sampled, count_modes, pool
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.target import Target
from torchlis.surrogate.training import Effort
from torchlis.surrogate.wide_bases import varying_outputs

_PARTICLES = 32  # for annealing, each of which costs a gradient of the model at every step
_EMULATOR_SHARE = 1 / 3  # of the budget. The model's verdict on each draw makes up for a rougher emulator
_FIRST_WEIGHTS, _ROUGH = 200, 1024  # runs that show whether importance weights will do, and the draws they are among
_MOST_EMULATED_STEPS = 4000  # beyond this, the emulator's own chains mix too slowly to be worth weighing
_WATCHED = 32  # parameters whose convergence is judged beside the informed directions, if there are many
_MOST_DOUBLINGS, _SHARP = 2, 0.85  # of the runs, until importance weights keep this share of the ESS
_WEIGHED_DRAWS = 1.65  # the least runs for each effective draw that is wanted from weights
_SPARE = 1.1  # times that ESS is aimed at, since the weights of all the draws may be less even than those of the first
_LEAST_FOR_GRADIENTS = 50_000  # below this, chains on the model itself would hardly get through their warm-up
# Gradients for a trajectory, beyond which an emulator is tried: an effective draw then takes hundreds of calls.
_COSTLY, _LEAST_EMULATED = 12, 20_000  # and the budget that its doubled runs and its weights need
# A typical gap in the log-weights at which delayed acceptance rejects half of its proposals. Doubling the runs at least
# halves that gap.
_ROUGHEST = 0.6
_MISSED = 7.0  # nats: the emulator would propose such a place a thousand times too seldom
_LEAST_CHAINS, _MOST_CHAINS = 6, 128  # a call of a torch model for the most is no longer mainly overhead
_ESS_OF_A_CHAIN = 25  # at least, so that the sixth of it that is dropped is five times as long as its memory
_STEPS_OF_A_CHAIN = 200  # that the budget must allow, which gives that ESS if every eighth proposal is a fresh draw
_STATES, _LOST = 16, 0.025  # the chains' last states give the reported reduction, which may lose so many nats
_BRIDGE, _FORECAST_RUNS = 1000, 500  # draws at which the model is run again: for the evidence, and for forecasts
_EXACT = Check("exact", "The model itself accepted or weighed every draw, and the chains have converged.")
_SEARCH_FIRST = "Solve without exact=True and with a larger budget first, and then pass those runs as runs=."


class Drawn(NamedTuple):
    """The `chains` of a route, and what it has found on the way."""

    chains: Chains
    reduction: Reduction
    record: dict[str, Tensor]
    likelihood: ReducedLikelihood | None = None
    check: Check = _EXACT


@dataclass(frozen=True)
class ExactSampler:
    """Draws at least `count` states with an ESS of `min_ess`, and never lets the runner exceed `budget`."""

    runner: Runner
    budget: int
    min_ess: int
    count: int
    progress: bool | None

    def solve(self, rounds: Rounds, share: int) -> Job[Posterior]:
        """Choose a route. An emulator's first fit gets `share` runs at most."""
        runner = self.runner
        refuse_unknown_variogram(runner.problem.whitened.prior, "exact=True")
        may_differentiate = rounds.differentiates and rounds.emulator is None
        drawn: Drawn | None
        if may_differentiate and self._left() >= _LEAST_FOR_GRADIENTS and runner.model.has_gradients():
            # As many runs as there are chains are kept for their ends.
            kept = max(_PARTICLES, count_chains(self.min_ess))
            drawn = yield from replace(self, budget=self.budget - kept).with_gradients(rounds, share)
        else:
            drawn = yield from self.by_emulator(rounds, share, None)
        assert drawn is not None
        chains = drawn.chains
        problem = as_reduced(runner.problem, drawn.reduction)
        draws = Draws.of(problem.whitened, len(chains.draws), chains.rows(self.count))
        facts = diagnose(chains, drawn.check, runner.model.calls, runner.model.gradients)
        posterior = Posterior(problem, drawn.reduction, drawn.likelihood, runner.runs, draws, facts, drawn.record)
        if facts.verdict != "exact":
            posterior.record.pop("log_evidence", None)
        if not len(problem.whitened.observations.whitening.unobserved):
            return posterior
        z = problem.whitened.split(chains.rows(min(_FORECAST_RUNS, max(block_size(problem.input_dim), _PARTICLES))))[0]
        z = z[torch.randperm(len(z), generator=runner.generator)]
        taught = yield from runner.ask(z[: max(min(len(z), self._left()) - _PARTICLES, 0)], 1.0, least=0)
        fresh = yield from runner.ask(z[len(taught) :][: max(self._left(), 0)], 1.0, least=0)
        return (yield from with_forecasts(posterior, runner, fresh, z, 0))

    def with_gradients(self, rounds: Rounds, share: int) -> Job[Drawn]:
        """Chains on the model itself, unless their trajectories are long and an emulator does better."""
        population = self._annealed(rounds.reduction)
        # Counts of steps decide, and not the clock, so that the seed still fixes the result.
        if not self._tune(population, _COSTLY if population.basis is None else math.inf):
            if drawn := (yield from self.by_emulator(rounds, share, population.state)):
                return drawn
            self._tune(population, math.inf)
        return (yield from self.by_gradients(population, rounds.reduction))

    def by_gradients(self, population: SplitPopulation, reduction: Reduction | None) -> Job[Drawn]:
        """Split HMC. Without a reduction, one is made from the scores of the draws."""
        runner = self.runner
        problem = self.runner.problem
        size = count_chains(self.min_ess)
        prior = problem.whitened.joint_prior
        generator = runner.generator
        dim = problem.whitened.input_dim
        warm = population.state
        population.state = population.state.take(slice(size))
        chains = run_chains(population, self._goal(population.basis), self.progress)
        record = {}
        if population.basis is None and self._left() > 4 * _BRIDGE and not chains.faults(""):
            density = tempered(prior.log_density, self._log_likelihood, 1.0)
            record["log_evidence"] = log_evidence(density, chains, prior, Estimate(0.0, 0.0), _BRIDGE)
        runs = yield from runner.ask(chains.rows(len(warm.position))[:, :dim], 1.0)
        if reduction is None:
            scores = torch.cat(
                [state.gradient + state.position for state in (warm, *population.history.items[-_STATES:])]
            )
            values, axes = principal_axes(scores[:, :dim] / len(scores) ** 0.5)
            problem = working_problem(problem, runs)
            table = RunTable(problem, runs)
            kept = varying_outputs(table.residuals, torch.ones_like(table.alphas))
            inputs = truncate(values / 2, axes, None, _LOST, generator)
            reduction = assemble(problem, inputs, (kept, torch.full_like(kept[0], torch.nan)), 1.0)
        return Drawn(chains, reduction, record)

    def by_emulator(self, rounds: Rounds, share: int, witnesses: State | None) -> Job[Drawn | None]:
        """Importance sampling if the emulator is good enough for it, or can be made so; else delayed acceptance.

        With `witnesses`, which are chains on the model itself, there is another route. Then an emulator that is too
        poor, or that misses where they are, gives nothing.
        """
        runner = self.runner
        end = runner.spent + min(int(_EMULATOR_SHARE * self._left()), share)
        state = yield from rounds.refine((yield from rounds.begin(end)), end, SETTINGS.precision)
        state, likelihood = rounds.fit(state, Effort())
        weighed = None
        for doublings in range(_MOST_DOUBLINGS * (rounds.emulator is None), -1, -1):
            target = Target(likelihood, runner.generator)
            with progress_bar(self.progress, "annealing the chains", 1):
                modes = target.find_modes()
                population = pool(modes, runner.generator)
            population.warm_up(self.progress)
            with (some_chains := population.first(_ROUGH)).showing(self.progress, "drawing from the emulator"):
                rough = target.lift(draw_roughly(some_chains, _ROUGH))
            if self._left() <= _FIRST_WEIGHTS + 2 * self.min_ess:
                break
            some = torch.randperm(len(rough), generator=runner.generator)[:_FIRST_WEIGHTS]
            log_weights, efficiency = smooth_weights(ratios := (yield from self._ratios(target, rough[some])))
            if witnesses and not typical_gap(log_weights) < _ROUGHEST * 2**doublings:
                return None
            # More runs repair neither the user's reduction nor a model that fails.
            hopeful = doublings and rounds.reduction is None and log_weights.isfinite().all()
            if hopeful and efficiency < _SHARP and self._left() > 3 * runner.count + 2 * self.min_ess:
                with progress_bar(self.progress, "improving the emulator", 2, "part") as bar:
                    state = yield from rounds.run_near(state, likelihood, runner.count)
                    bar.update()
                    effort = replace(state.effort, steps=max(Effort.steps, runner.count // 2))
                    state, likelihood = rounds.fit(state, effort)
                continue
            if witnesses and _misses(target, witnesses, ratios.median()):
                return None
            # Resampling costs about as much ESS again as the weights do.
            if efficiency:
                weighed = yield from self._reweighted(target, population, self.min_ess / efficiency**2)
            break
        chains, kept = weighed or ((yield from self._delayed(target, population, rough)), {})
        likelihood.runs = runner.runs
        found = Assessment(coverage=state.latest_coverage(), modes=count_modes(modes))
        return Drawn(
            chains, likelihood.reduction, state.record() | kept, likelihood, _judge(found, witnesses is not None)
        )

    def _delayed(self, target: Target, population: Population, rough: Tensor) -> Job[Chains]:
        """Delayed acceptance of the emulator's proposals, from some of its `rough` draws."""
        width = self._count_delayed()
        goal = self._goal(target.basis)
        goal.min_ess = max(self.min_ess, _ESS_OF_A_CHAIN * width * (width > _LEAST_CHAINS))
        kernel = DelayedChains(target, population, rough, width, partial(self._asked_likelihood, kept=False))
        return (yield from chain_job(kernel, goal, self.progress))

    def _count_delayed(self) -> int:
        """Each chain makes one run of a batch. They fill whole waves of the workers, if the budget allows."""
        most = min(max(self._left() // _STEPS_OF_A_CHAIN, _LEAST_CHAINS), _ROUGH)
        wave = self.runner.workers or 1
        waves = max(min(count_chains(self.min_ess), most) // wave, math.ceil(_LEAST_CHAINS / wave))
        return min(waves * wave, most)

    def _annealed(self, reduction: Reduction | None) -> SplitPopulation:
        """Chains on the model itself, annealed from the prior."""
        problem = self.runner.problem.whitened
        generator = self.runner.generator
        prior = problem.joint_prior
        dim = problem.input_dim
        start = prior.draw(max(_PARTICLES, count_chains(self.min_ess)), generator)
        basis = start.T[:dim, :0] if reduction is None else checked_basis(reduction.input, "reduction.input").detach()
        basis = torch.block_diag(basis, torch.eye(start.shape[1] - dim, dtype=torch.float64))
        population = SplitPopulation(prior.log_density, start, basis, generator)
        with suppress(BudgetSpent), population.showing(self.progress, "annealing from the prior"):
            anneal(population, prior.log_density, self._log_likelihood, 0.0, 1.0)
        return population

    def _tune(self, population: SplitPopulation, patience: float) -> bool:
        """Warm up. False if trajectories take more steps than that, and the budget has room for an emulator."""
        with suppress(BudgetSpent):
            return population.warm_up(self.progress, patience if self._left() > _LEAST_EMULATED else math.inf)
        return True

    def _reweighted(
        self, target: Target, population: Population, wanted: float
    ) -> Job[tuple[Chains, dict[str, Tensor]] | None]:
        """Run the model on the emulator's draws, all in one batch, and resample them."""
        count = math.ceil(max(_WEIGHED_DRAWS * wanted, self.count))
        emulated = 1 / (1 / (_SPARE * wanted) - 1 / count)  # the chains' own ESS, of which thinning loses a part
        width = min(count_chains(emulated), len(population.position))
        if (count := width * math.ceil(count / width)) > self._left():
            return None
        goal = Goal(count, emulated, _MOST_EMULATED_STEPS)
        found = run_chains(population.first(width), goal, self.progress)
        if found.faults(""):
            return None
        z = target.lift(found.rows(count)).unflatten(0, (-1, width)).transpose(0, 1).flatten(0, 1)
        log_weights, efficiency = smooth_weights(ratios := (yield from self._ratios(target, z)))
        ess = efficiency**2 / (1 / found.convergence.ess + 1 / count)
        if ess < self.min_ess:
            return None
        kept = {"log_evidence": emulated_evidence(target, Sampled(found, []), ratios)}
        draws = z[resample(log_weights, target.generator).sort().values].unflatten(0, (width, -1))
        return Chains(draws, Convergence(ess, found.convergence.r_hat), found.diverged, self._goal(None)), kept

    @torch.no_grad()
    def _ratios(self, target: Target, z: Tensor) -> Job[Tensor]:
        with progress_bar(self.progress, f"weighing {len(z)} draws by the model", 1):
            return (yield from self._asked_likelihood(z)) - target.log_likelihood(target.place(z))

    def _asked_likelihood(self, z: Tensor, *, kept: bool = True) -> Job[Tensor]:
        if len(z) > self._left():
            raise BudgetSpent
        problem = self.runner.problem.whitened
        z, u = problem.split(z)
        runs = yield from self.runner.ask(z, 1.0, least=0, kept=kept, binding=True)
        return problem.observations.log_prob(runs.outputs, u).masked_fill(runs.failed, -torch.inf)

    def _log_likelihood(self, z: Tensor) -> Tensor:
        if len(z) * (1 + z.requires_grad) > self._left():
            raise BudgetSpent
        return self.runner.model.log_likelihood(z)

    def _left(self) -> int:
        return self.budget - self.runner.spent

    def _goal(self, basis: Tensor | None) -> Goal:
        """What has to converge is every parameter, or if there are many, some of them and the informed directions."""

        def watch(z: Tensor) -> Tensor:
            problem = self.runner.problem.whitened
            x = free_part(problem.joint_prior).inv(z)
            if basis is None or len(basis) <= WIDEST:
                return x
            return torch.cat([z @ basis, x[:, :: len(basis) // _WATCHED]], dim=1)

        return Goal(self.count, self.min_ess, watch=watch)


def _judge(found: Assessment, is_witnessed: bool) -> Check:
    """The model corrects an emulator's draws, but adds no mode that the search missed. Its own chains might."""
    if not found.coverage.starts:
        return _EXACT
    fault = "" if is_witnessed else search_fault(found)
    faults = [f"{fault} {_SEARCH_FIRST}"] if fault else []
    return _EXACT._replace(faults=faults, modes=found.modes, starts=found.coverage.starts)


@torch.no_grad()
def _misses(target: Target, witnesses: State, usual: Tensor) -> bool:
    """Whether chains on the model are where the emulator has next to no mass, given its `usual` log-ratio."""
    z = witnesses.position
    ratios = witnesses.log_density - target.prior.log_density(z) - target.log_likelihood(target.place(z))
    return int((ratios - usual > _MISSED).sum()) > 1  # a single chain may not have arrived yet


def count_chains(min_ess: float) -> int:
    """As many as the ESS can feed."""
    return min(max(int(min_ess / _ESS_OF_A_CHAIN), _LEAST_CHAINS), _MOST_CHAINS)
