"""Exact samples of the tempered posteriors."""

import warnings
from typing import Any

from torchlis.conventions.arguments import as_count
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.design.schedules import read_levels
from torchlis.mcmc.annealing import anneal
from torchlis.mcmc.population import Population
from torchlis.mcmc.samplers import ADVICE, draw
from torchlis.priors.uncertain import refuse_unknown_variogram
from torchlis.problem.problem import InverseProblem
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs

_PARTICLES = 64  # enough for annealing to find each mode, and each costs a gradient of the model at every step


def sample_tempered(
    problem: InverseProblem,
    alphas: Any,
    *,
    num_samples: int = 200,
    seed: int | None = None,
    progress: bool | None = None,
) -> Runs:
    """Sample prior × likelihood^α at each level with Pyro NUTS, using the model's gradients.

    Level 0 is drawn from the prior directly. Chains that do not converge give a warning. The unknowns of an
    `ObservationModel` are sampled too, and left out of the result.

    Args:
        problem: An inverse problem with a differentiable, deterministic model.
        alphas: One or more levels in [0, 1].
        num_samples: Draws at each level.
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        The draws and the model's outputs there, `num_samples` rows for each level.
    """
    generator = make_generator(seed, "sample_tempered")
    runner = Runner(problem, generator)
    levels = read_levels(alphas)
    count = as_count(num_samples, "num_samples")
    refuse_unknown_variogram(problem.whitened.prior, "sample_tempered")
    prior = problem.whitened.joint_prior
    dim = problem.whitened.input_dim
    if levels[-1] > 0:
        runner.model.require_gradients("Use calibrate, which needs none.")

    population = Population(prior.log_density, prior.draw(_PARTICLES, generator), generator)
    reached = 0.0
    for level in levels:
        if level == 0:
            runner.run(prior.draw(count, generator)[:, :dim], level)
            continue
        with borrowed_globals(generator):
            anneal(population, prior.log_density, runner.model.log_likelihood, reached, level)
            chains = draw(population, count, "nuts", progress)
        for sentence in chains.faults(ADVICE):
            warnings.warn(f"At level {level:g}: {sentence}", stacklevel=2)
        runner.run(chains.rows(count)[:, :dim], level)
        reached = level
    runner.warn_of_failures()
    return runner.runs
