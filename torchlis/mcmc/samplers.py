"""Drawing from a density that is cheap to evaluate: the choice of kernel, and how long it runs."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchlis.mcmc.chains import Chains, Goal, run_chains
from torchlis.mcmc.densities import ClosedForm
from torchlis.mcmc.nuts import Nuts
from torchlis.mcmc.population import Population

SAMPLERS = ("auto", "nuts", "hmc")
ADVICE = "Ask for more samples, which lengthens the chains."
# A step's overhead is as much as the work on the fewest of these chains. More are run if each still gives enough draws.
_CHAINS, _LEAST_DRAWS = (20, 40, 50), 50
_LEAST_ESS, _STEPS = 400, 1500  # and one more step for each two draws that are asked for
# Where chains mix slowly, as on a curved ridge, many more of them cost far less than as many more steps.
_MANY_CHAINS, _FIRST_STEPS, _LATER_STEPS = 125, 100, 300  # the steps of the few and of the many, and more for draws
_LONG = 24  # leapfrog steps in a trajectory, from which the many are run at once
_MOST_DIVERGED = 0.25  # an emulator has walls where its runs end, and meeting one does no harm
_ROUGH_MOVES, _ROUGH_STEPS = 4, 32  # of tuning and again of drawing, and the leapfrog steps in each


def draw(population: Population, count: int, sampler: str, progress: bool | None, tolerated: float = 0.0) -> Chains:
    """Tune a population that is near its target, and draw at least `count` samples with some of its chains.

    Slow chains are left unconverged if their Monte Carlo error, in posterior sd, is one that is `tolerated`.
    """
    population.warm_up(progress)
    chains = population.first(max(width for width in _CHAINS if width <= max(count / _LEAST_DRAWS, _CHAINS[0])))
    # One tree suits all chains only near a Gaussian. On an exact one HMC's motion has no error, and NUTS is slower.
    # So it is where the gradient has a closed form, since that costs less than Pyro's work for each step.
    is_quick = isinstance(chains.log_density, ClosedForm) and not chains.log_density.is_partial
    suits_nuts = chains.is_nearly_gaussian and chains.gaussian is None and not is_quick
    is_nuts = sampler == "nuts" or (sampler == "auto" and suits_nuts)
    goal = Goal(count, _LEAST_ESS, _STEPS + count // 2, _MOST_DIVERGED, tolerated=tolerated)
    if is_nuts:
        return run_chains(Nuts(chains), goal, progress)
    if chains.duration < _LONG * chains.step_size:
        first = run_chains(chains, replace(goal, most_steps=_FIRST_STEPS + 2 * count // len(chains.position)), progress)
        if first.has_converged or goal.tolerates(first.convergence):
            return first
    goal = replace(goal, most_steps=_LATER_STEPS + count // _CHAINS[0])
    return run_chains(population.resized(_MANY_CHAINS), goal, progress)


def distinct(draws: Tensor, generator: Generator) -> Tensor:
    """Each of the draws (n, d) once, since a rejected move repeats one, and in random order."""
    draws = draws.unique(dim=0) if len(draws) else draws
    return draws[torch.randperm(len(draws), generator=generator)]


def draw_roughly(population: Population, count: int) -> Tensor:
    """At least `count` positions (n, d), the latest first. They only place runs, so they need not have converged."""
    population.most_steps, count = _ROUGH_STEPS, max(count, (_ROUGH_MOVES - 1) * len(population.position))
    population.adapt(_ROUGH_MOVES)
    return run_chains(population, Goal(count, min_ess=0), False).draws.flip(1).transpose(0, 1).flatten(0, 1)
