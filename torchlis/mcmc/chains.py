"""Warming chains up, and running them until their draws can be trusted."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.mcmc.convergence import Convergence, measure_convergence
from torchlis.mcmc.moves import jump_move
from torchlis.mcmc.nuts import Nuts
from torchlis.mcmc.population import Population

SAMPLERS = ("nuts", "hmc")
CHAINS = 20
MOST_STEPS = 64  # leapfrog steps in a typical trajectory
_LEAST_DRAWS = 40  # R-hat is too noisy on shorter chains
_MOST_THINNING = 16
_MOST_DIVERGED = 0.25


class Chains(NamedTuple):
    """Draws (chains, draws, d), their convergence, and the share of moves that diverged."""

    draws: Tensor
    convergence: Convergence
    diverged: float

    def rows(self, count: int) -> Tensor:
        """Evenly spaced draws, shape (count, d); row i belongs to chain i mod chains."""
        chains, length, dim = self.draws.shape
        kept = torch.linspace(length - 1, 0, math.ceil(count / chains)).round().long().flip(0)
        return self.draws[:, kept].transpose(0, 1).reshape(-1, dim)[:count]

    def problems(self) -> list[str]:
        """What is wrong, in sentences that say what to do."""
        divergences = (
            f"{self.diverged:.0%} of the sampler's moves diverged, so it may have missed a narrow part of the "
            "posterior. Look for steps or very steep regions in the model, or rescale its parameters."
        )
        return self.convergence.problems() + [divergences] * (self.diverged > _MOST_DIVERGED)


def warm_up(population: Population) -> None:
    """Tune a population that is already near its target."""
    for moves in (5, 8, 12):
        population.adapt(moves, MOST_STEPS)
    population.adapt(10, MOST_STEPS, precondition=False)


def run_chains(population: Population, count: int, sampler: str, progress: bool | None) -> Chains:
    """Draw at least `count` samples with some chains of a tuned population, which is left as it is.

    While the draws are much correlated, the chains are lengthened and thinned.
    """
    chains = population.first(CHAINS)
    move = Nuts(chains).move if sampler == "nuts" else lambda: chains.move(MOST_STEPS)[1]
    length = max(math.ceil(count / CHAINS), _LEAST_DRAWS)
    longest = _MOST_THINNING * max(_LEAST_DRAWS + 10, length / 2)
    positions: list[Tensor] = []
    diverged, thinning = 0.0, 1
    with progress_bar(progress, "sampling", length) as bar:
        while True:
            while len(positions) < thinning * length:
                diverged += float(move().double().mean())
                chains.state = jump_move(chains.log_density, chains.state, chains.anchors, chains.generator)
                positions.append(chains.state.position)
                bar.update()
            draws = torch.stack(positions[thinning - 1 :: thinning], dim=1)
            convergence = measure_convergence(draws)
            mixed = convergence.r_hat <= 1.05 and convergence.ess >= 0.3 * min(length * CHAINS, 2000)
            thinning += max(thinning // 2, 1)
            if mixed or thinning * length > longest:
                return Chains(draws, convergence, diverged / len(positions))
            bar.total = thinning * length
