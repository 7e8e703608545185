"""What model runs say about a posterior. Errors are in posterior sd, for a typical direction.

Importance weights are not among them: in many dimensions they collapse even where the answer is good.
"""

import torch
from torch import Tensor

from torchlis.emulation.laws import jacobians, predicted_mean
from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.linalg.ridge import fit_ridge
from torchlis.problem.problem import InverseProblem, succeeded, whiten_runs
from torchlis.problem.runs import Runs

LEAST_FRESH = 4  # successful runs, for any of these to mean something


@torch.no_grad()
def likelihood_error(likelihood: ReducedLikelihood, fresh: Runs) -> float:
    """√(Var δ / r), for the error δ of the log-likelihood at fresh runs, in all inputs and all outputs.

    To first order the mean is off by Cov(x, δ), whose squared length in posterior sd is at most Var δ.
    """
    problem, reduction = likelihood.problem, likelihood.reduction
    inputs, outputs, _ = whiten_runs(problem, fresh)
    reduced = inputs @ reduction.input.basis.double()
    if problem.stochastic:  # δ would be all noise: take what the errors of prediction clearly have beyond it
        squares = (outputs @ reduction.output.basis.double() - _predict(likelihood, reduced)).square().sum(1)
        variance = squares.mean() - 2 * squares.std() / len(squares) ** 0.5 - reduction.output.dim
    else:
        gaps = problem._log_likelihood(outputs) - likelihood(reduced)
        gaps = gaps - gaps.median()
        # A few draws that the model rejects outright make a few draws wrong, and no more.
        variance = gaps.clamp_min(-6 * gaps.abs().median() - 2).var()
    return float(variance.nan_to_num(torch.inf).clamp_min(0) / reduction.input.dim) ** 0.5


@torch.no_grad()
def displacement(likelihood: ReducedLikelihood, fresh: Runs, draws: Tensor) -> float:
    """How far the emulator's errors e at fresh runs put the parameters, in the sd of whitened `draws` (n, d_x).

    Each run takes the Gauss–Newton step (I + AᵀA)⁻¹ Aᵀ e, with A the emulator's Jacobian there.
    """
    problem, reduction = likelihood.problem, likelihood.reduction
    inputs, outputs, _ = whiten_runs(problem, fresh)
    basis, to_user = reduction.input.basis.double(), problem._input_map.inv
    errors = _predict(likelihood, inputs @ basis) - outputs @ reduction.output.basis.double()
    slopes = jacobians(lambda rows: _predict(likelihood, rows), inputs @ basis, errors.shape[1])
    left, singular, right = torch.linalg.svd(slopes.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    steps = ((errors[:, None] @ left) * (singular / (1 + singular.square()))[:, None] @ right)[:, 0]
    shifts = (to_user(inputs + steps @ basis.T) - to_user(inputs)) / _spread(to_user(draws))
    if problem.stochastic:  # only the steps' mean is not noise
        squares = shifts.mean(0).square() - shifts.var(0) / len(shifts)
    else:
        squares = (1.48 * shifts.abs().median(0).values).square()
    return float(squares.nan_to_num(torch.inf).mean().clamp_min(0)) ** 0.5


def movement(before: Tensor, after: Tensor, effective: float) -> float:
    """The RMS change in the means between two sets of draws (n, r), beyond that of so many effective draws."""
    shifts = (before.mean(0) - after.mean(0)) / after.std(0)
    return max(float(shifts.square().mean()) - 1 / effective, 0.0) ** 0.5


def misfit(likelihood: ReducedLikelihood, fresh: Runs) -> float:
    """The median over the runs of the RMS residual, in noise sd."""
    problem = likelihood.problem
    return float((problem._target - whiten_runs(problem, fresh).outputs).square().mean(1).median()) ** 0.5


def failures_cluster(problem: InverseProblem, runs: Runs) -> bool:
    """Whether the inputs of the latest runs foretell a failure, by a linear fit or by the nearest other run."""
    z, failed = problem._input_map(runs.inputs[-2000:].double()), (~succeeded(problem, runs.outputs[-2000:])).double()
    nearest = torch.cdist(z, z).fill_diagonal_(torch.inf).argmin(1)
    forecasts = torch.stack([failed, failed - fit_ridge(z, failed[:, None]).errors[:, 0], failed[nearest]])
    return bool((forecasts.corrcoef()[0, 1:] * len(z) ** 0.5 > 4).any())


def _predict(likelihood: ReducedLikelihood, reduced: Tensor) -> Tensor:
    assert likelihood.emulator is not None
    return predicted_mean(
        likelihood.emulator(likelihood._cast(reduced)), (len(reduced), likelihood.reduction.output.dim)
    )


def _spread(rows: Tensor) -> Tensor:
    """Each column's sd if it is Gaussian, and still finite under heavy tails."""
    ordered = rows.sort(0).values
    return ((ordered[int(0.84 * len(rows))] - ordered[int(0.16 * len(rows))]) / 2).clamp_min(1e-300)
