"""Sequential Monte Carlo, which brings chains from the prior into every mode in proportion to its mass."""

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import uniform
from torchlis.mcmc.moves import LogDensity
from torchlis.mcmc.population import Population

_MOST_STAGES = 150


def tempered(log_prior: LogDensity, log_likelihood: LogDensity, alpha: float) -> LogDensity:
    """The density prior × likelihood^α."""
    return lambda z: log_prior(z) + alpha * log_likelihood(z)


def anneal(population: Population, log_prior: LogDensity, log_likelihood: LogDensity, start: float, end: float) -> None:
    """Take a population from level `start` to level `end`, by reweighting, resampling and moving it."""
    level = start
    for stage in range(_MOST_STAGES, 0, -1):
        with torch.no_grad():
            values = log_likelihood(population.state.position).nan_to_num(-torch.inf, neginf=-torch.inf)
        step = next_step(values, end - level) if stage > 1 else end - level
        level = end if step == end - level else level + step
        rows = resample(step * values, population.generator)
        population.place(tempered(log_prior, log_likelihood, level), population.state.position[rows])
        population.precondition(population.state)
        population.adapt(2, 6)
        if level == end:
            return


def next_step(log_likelihoods: Tensor, most: float, *, kept: float = 0.4) -> float:
    """The largest step, up to `most`, whose weights keep the share `kept` of the effective sample size."""
    values = log_likelihoods[log_likelihoods.isfinite()]
    steps = most * 2 ** -torch.arange(0, 200, 0.125, dtype=torch.float64)
    weights = (steps[:, None] * values).softmax(1)
    enough = 1 / weights.square().sum(1) >= kept * len(values)
    return float(steps[enough.int().argmax() if enough.any() else -1])


def resample(log_weights: Tensor, generator: Generator) -> Tensor:
    """Systematic resampling: the rows to keep, in random order."""
    count = len(log_weights)
    points = (torch.arange(count) + uniform(generator)) / count
    rows = torch.searchsorted(log_weights.softmax(0).cumsum(0), points).clamp_max(count - 1)
    return rows[torch.randperm(count, generator=generator)]
