"""The integral of a density, from its draws and those of a Gaussian near it.

This is the optimal bridge of Meng and Wong, "Simulating ratios of normalizing constants via a simple identity", with
the error of Frühwirth-Schnatter, "Estimating marginal likelihoods for mixture and Markov switching models using bridge
sampling techniques".
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.mcmc.moves import LogDensity
from torchlis.mcmc.population import Population

_ITERATIONS = 50  # of a fixed point that settles within ten if the two overlap
_SHAPE, _BATCH = 256, 128  # draws, beyond the dimension, that the Gaussian is fitted to; and rows evaluated at once


class Estimate(NamedTuple):
    """A number and its standard error."""

    estimate: float = math.nan
    error: float = math.nan


def log_integral(log_density: LogDensity, draws: Tensor, effective: float, generator: Generator) -> Estimate:
    """ln ∫ exp(log_density), from draws (n, d) of it with this effective size. It takes at most 2 n values."""
    dim = draws.shape[1]
    fitted = min(draws.shape[1] + _SHAPE, len(draws) // 2)
    population = Population(log_density, draws[:fitted], generator)
    for _ in range(2):  # the second takes out most of the first one's pull towards the identity
        population.precondition(population.state)
    gaussian = population.split()
    volume = torch.linalg.slogdet(gaussian.root).logabsdet + dim * math.log(2 * math.pi) / 2

    @torch.no_grad()
    def log_ratios(rows: Tensor) -> Tensor:
        values = torch.cat([log_density(part) for part in rows.split(_BATCH)]).nan_to_num(-torch.inf, neginf=-torch.inf)
        return values + gaussian.enter(rows).square().sum(1) / 2 + volume

    own = log_ratios(draws[fitted:])
    other = log_ratios(gaussian.leave(normal(generator, len(own), dim)))
    effective = min(effective / len(draws), 1) * len(own)
    estimate = own.median()
    odds = math.log(effective / len(other))
    for _ in range(_ITERATIONS):
        up = (other - estimate + odds).sigmoid()
        down = (estimate - own - odds).sigmoid()
        estimate = estimate + (up.mean() / down.mean()).log() - odds
    variance = up.var() / up.mean() ** 2 / len(other) + down.var() / down.mean() ** 2 / effective
    return Estimate(float(estimate), float(variance.sqrt()))
