"""Fitting the working Gaussian of an `ObservationModel` to the runs so far. Known noise needs none of this."""

import torch
from torch import Tensor

from torchlis.linalg.sizes import block_size, blocks
from torchlis.noise.modelled import ModelledObservations
from torchlis.problem.problem import InverseProblem
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable

MOST_ROWS = 16  # of outputs, which show the spread of a posterior's residuals well enough
_LEAST_DRAWS = 4  # with fewer, runs of every kind are searched
_LATEST = 256  # runs that are searched for those that fit well
_MOST_RENEWALS = 5  # each may change which runs fit well
_TYPICAL = 10  # a draw's log-likelihood is below the best by less than this and the number of informed directions


def fitted_to(table: RunTable, u: Tensor | None = None) -> InverseProblem:
    """The table's problem, with the working Gaussian of those runs that could be draws of the posterior.

    Unknowns u (k,) from a sampler are better than those of the runs, which blame the noise for an emulator's errors.
    """
    problem = table.problem
    observations = table.problem.whitened.observations
    if not isinstance(observations, ModelledObservations) or not len(table):
        return problem
    drawn = ~table.designed & (table.alphas != 0)
    rows = (drawn | (drawn.sum() < _LEAST_DRAWS)).nonzero()[:, 0]
    misfits = torch.cat([table.residuals[rows[block]].norm(dim=1) for block in blocks(len(rows), problem.output_dim)])
    rows = rows[misfits.argsort(stable=True)[: min(_LATEST, block_size(problem.output_dim))].sort().values]
    outputs = observations.outputs(table.residuals[rows])
    for _ in range(_MOST_RENEWALS):
        values = observations.log_prob(observations.density.clamp(outputs))
        near = outputs[values >= values.max() - _TYPICAL - min(table.inputs.width, table.residuals.width)]
        earlier = observations
        observations = observations.renewed(near[-MOST_ROWS:], u=u)
        if observations is earlier:
            break
    return problem.with_observations(observations)


def working_problem(problem: InverseProblem, runs: Runs) -> InverseProblem:
    """The same for the user's runs."""
    is_modelled = isinstance(problem, InverseProblem) and problem.whitened.observations.is_modelled
    return fitted_to(RunTable(problem, runs)) if is_modelled else problem
