"""What model runs say about a posterior. Errors are in posterior sd, for a typical direction.

Importance weights are not among them: in many dimensions they collapse even where the answer is good.
"""

import torch
from torch import Tensor

from torchlis.emulation.predictions import jacobians
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.rows import Rows
from torchlis.linalg.scatter import robust_spread
from torchlis.linalg.sizes import in_blocks
from torchlis.problem.problem import InverseProblem
from torchlis.running.runs import Runs
from torchlis.running.table import RunTable, misfits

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
        squares = (outputs @ reduction.output.basis.double() - likelihood._predict(reduced)).square().sum(1)
        variance = squares.mean() - 2 * squares.std() / len(squares) ** 0.5 - reduction.output.dim
    else:
        gaps = problem.whitened.observations.log_prob(fresh.outputs[~fresh.failed]) - likelihood(reduced)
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
    basis, to_user = reduction.input.basis.double(), problem.whitened.prior.inv
    errors = likelihood._predict(inputs @ basis) - outputs @ reduction.output.basis.double()
    slopes = jacobians(likelihood._predict, inputs @ basis, errors.shape[1])
    left, singular, right = torch.linalg.svd(slopes.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    steps = ((errors[:, None] @ left) * (singular / (1 + singular.square()))[:, None] @ right)[:, 0]
    shifts = (to_user(inputs + steps @ basis.T) - to_user(inputs)) / robust_spread(to_user(draws))
    if problem.stochastic:  # only the steps' mean is not noise
        squares = shifts.mean(0).square() - shifts.var(0) / len(shifts)
    else:
        squares = (1.48 * shifts.abs().median(0).values).square()
    return float(squares.nan_to_num(torch.inf).mean().clamp_min(0)) ** 0.5


@torch.no_grad()
def unseen(likelihood: ReducedLikelihood, fresh: Runs, runs: Runs, unprobed: Tensor, draws: Tensor) -> float:
    """How far off the means are if the emulator's errors come from the worst of the directions never probed.

    An error of variance σ² that one such direction causes would, if that were known, take the share σ² / (1 + σ²)
    of its variance. The mean is then off by as much, beside the variance that remains.

    Args:
        runs: Earlier draws, which help the fresh ones to show over how many directions the errors are spread.
        unprobed: Steps (m, d_x) in z of one posterior sd, the most harmful first.
        draws: Whitened draws (n, d_x).
    """
    problem, reduction = likelihood.problem, likelihood.reduction

    def errors(some: Runs) -> Tensor:
        inputs, outputs, _ = whiten_runs(problem, some, least=0)
        predicted = likelihood._predict(inputs @ reduction.input.basis.double()) @ reduction.output.basis.double().T
        return outputs - predicted

    new = errors(fresh)
    pooled = torch.cat([new, errors(runs)])
    variances = torch.linalg.eigvalsh((pooled - pooled.mean(0)) @ (pooled - pooled.mean(0)).T).clamp_min(0).flip(0)
    variances = (variances / variances.sum() * new.var(0).sum()).nan_to_num(0.0)[: len(unprobed), None]
    centre, to_user = draws.mean(0, keepdim=True), problem.whitened.prior.inv
    shapes = (to_user(centre + unprobed[: len(variances)]) - to_user(centre - unprobed[: len(variances)])) / 2
    shares = (shapes / robust_spread(to_user(draws))).square()
    # A parameter that is mostly one direction may be all of it: the draws are too few to tell.
    squares = (shares * variances / (1 + variances * (shares < 0.5))).sum(0)
    return float(squares.mean().nan_to_num(torch.inf)) ** 0.5


def movement(before: Tensor, after: Tensor, effective: float) -> float:
    """The RMS change in the means between two sets of draws (n, r), beyond that of so many effective draws."""
    shifts = (before.mean(0) - after.mean(0)) / after.std(0)
    return max(float(shifts.square().mean()) - 1 / effective, 0.0) ** 0.5


def misfit(problem: InverseProblem, fresh: Runs) -> float:
    """The median over the runs of the RMS residual, in noise sd."""
    return float(misfits(problem, fresh.outputs)[~fresh.failed].median())


@torch.no_grad()
def compare_outputs(likelihood: ReducedLikelihood, runs: Runs) -> Tensor:
    """The reduced outputs of runs, and what the emulator predicts for them; shape (2, n, s)."""
    table, reduction = RunTable(likelihood.problem, runs, least=1), likelihood.reduction
    predicted = likelihood._predict(table.inputs @ reduction.input.basis.double())
    return torch.stack([table.outputs(reduction.output.basis.double()), predicted])


def failures_cluster(problem: InverseProblem, runs: Runs) -> bool:
    """Whether the inputs of the latest runs foretell a failure, by a linear fit or by the nearest other run."""
    whitened = in_blocks(lambda x: problem.whitened.prior(x.double()).to(x), runs.inputs[-2000:])
    z, failed = Rows(problem.input_dim, whitened).span().coordinates, runs.failed[-2000:].double()
    nearest = torch.cdist(z, z).fill_diagonal_(torch.inf).argmin(1)
    forecasts = torch.stack([failed, failed - fit_ridge(z, failed[:, None]).errors[:, 0], failed[nearest]])
    return bool((forecasts.corrcoef()[0, 1:] * len(z) ** 0.5 > 4).any())


def whiten_runs(problem: InverseProblem, runs: Runs, least: int = 2) -> tuple[Tensor, Tensor, Tensor]:
    table = RunTable(problem, runs, least=least)
    return table.inputs.dense(), problem.whitened.data - table.residuals.dense(), table.alphas
