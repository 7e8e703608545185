"""Sequential Monte Carlo, which brings chains from the prior into every mode in proportion to its mass."""

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal, uniform
from torchlis.linalg.sizes import LARGEST_DENSE
from torchlis.mcmc.densities import tempered
from torchlis.mcmc.ellipse import Ellipse
from torchlis.mcmc.moves import LogDensity, evaluate
from torchlis.mcmc.population import Population

_MOST_STAGES = 150  # a safeguard: the last stage takes all that is left
_KEPT = 0.4  # share of the effective sample size that a stage's weights keep
_MOVES, _LEAPFROGS = 2, 6  # at each stage. They only have to part the copies that resampling makes
_ROUNDING = 1e-10  # relative error within which a gradient counts as linear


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
        population.adapt(_MOVES, _LEAPFROGS)
        if level == end:
            return


def jump_to_gaussian(population: Population, log_density: LogDensity) -> bool:
    """If the density is Gaussian, as under a linear emulator, put the chains on exact draws and say so."""
    positions = population.state.position
    dim = positions.shape[1]
    if dim > LARGEST_DENSE:
        return False
    units = torch.eye(dim + 1, dim, dtype=torch.float64)
    gradients = evaluate(log_density, torch.cat([units, positions])).gradient
    precision = gradients[dim] - gradients[:dim]
    pull = gradients[dim]
    seen = gradients[dim + 1 :]
    tril, failed = torch.linalg.cholesky_ex(precision)
    if failed or not (seen - pull + positions @ precision).norm() < _ROUNDING * seen.norm():
        return False
    population.root = root = torch.linalg.solve_triangular(tril, units[:dim], upper=False).T
    population.gaussian = gaussian = Ellipse(None, pull @ root @ root.T, root)
    population.place(log_density, gaussian.leave(normal(population.generator, *positions.shape)))
    return True


def next_step(log_likelihoods: Tensor, most: float) -> float:
    """The largest step, up to `most`, whose weights keep enough of the effective sample size."""
    values = log_likelihoods[log_likelihoods.isfinite()]
    steps = most * 2 ** -torch.arange(0, 200, 0.125, dtype=torch.float64)
    weights = (steps[:, None] * values).softmax(1)
    enough = 1 / weights.square().sum(1) >= _KEPT * len(values)
    return float(steps[enough.int().argmax() if enough.any() else -1])


def resample(log_weights: Tensor, generator: Generator) -> Tensor:
    """Systematic resampling: the rows to keep, in random order."""
    count = len(log_weights)
    points = (torch.arange(count) + uniform(generator)) / count
    rows = torch.searchsorted(log_weights.softmax(0).cumsum(0), points).clamp_max(count - 1)
    return rows[torch.randperm(count, generator=generator)]
