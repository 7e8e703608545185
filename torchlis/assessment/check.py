"""What model runs say about a posterior. Errors are in posterior sd, for a typical direction.

Importance weights are not among them: in many dimensions they collapse even where the answer is good.
"""

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.rows import Rows
from torchlis.linalg.scatter import robust_spread
from torchlis.linalg.sizes import in_blocks
from torchlis.problem.problem import InverseProblem
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable, misfits
from torchlis.surrogate.predictions import jacobians
from torchlis.surrogate.replicates import excess_noise

LEAST_FRESH = 4  # successful runs, for any of these to mean something
_CLEARLY, _SURELY = 2, 4  # standard errors: for an error beyond the noise, and for failures that are not at random
# Gaps in the log-likelihood are cut at so many median gaps and so many nats. A few draws that the model rejects
# outright make a few draws wrong, and no more.
_REJECTED = 6, 2
_MEDIAN_TO_SD = 1.48  # for the sizes of Gaussian values
_MEDIAN_ERROR = 1.25  # the standard error of their median, over that of their mean
# One-sided. Small budgets passed with errors of 0.4 to 1.1 when their 8 runs were taken at face value.
_CONFIDENCE = 0.95
_LATEST = 2000  # runs that are searched for a pattern of failures


@torch.no_grad()
def likelihood_error(likelihood: ReducedLikelihood, fresh: Runs, table: RunTable | None = None) -> float:
    """√(Var δ / r), for the error δ of the log-likelihood at fresh runs, in all inputs and all outputs.

    To first order the mean is off by Cov(x, δ), whose squared length in posterior sd is at most Var δ. A `table`
    that ends in the fresh runs has whitened them, and its repeated runs show how noisy a stochastic model is.
    """
    problem = likelihood.problem
    surrogate = likelihood.surrogate()
    if problem.stochastic:  # δ would be all noise: take what the errors of prediction clearly have beyond it
        squares = compare_outputs(likelihood, fresh).diff(dim=0)[0].square().sum(1)
        variance = squares.mean() - _CLEARLY * squares.std() / len(squares) ** 0.5 - len(surrogate.data)
        variance -= 0 if table is None else excess_noise(table, surrogate.output_basis).sum()
    else:
        whitened = problem.whitened
        outputs = fresh.outputs[~fresh.failed]
        table = RunTable(problem, fresh) if table is None else table
        positions = whitened.with_estimate(table.inputs.last(len(outputs)) @ surrogate.input_basis)
        gaps = whitened.observations.log_prob(outputs) - surrogate.log_likelihood(positions)
        gaps = gaps[~gaps.isnan()]  # both rule these runs out
        gaps = gaps - gaps.median()
        variance = gaps.clamp_min(-_REJECTED[0] * gaps.abs().median() - _REJECTED[1]).var()
    return float(variance.nan_to_num(torch.inf).clamp_min(0) / likelihood.reduction.input.dim) ** 0.5


@torch.no_grad()
def displacement(likelihood: ReducedLikelihood, fresh: Runs, draws: Tensor) -> float:
    """How far the emulator's errors e at fresh runs put the parameters, in the sd of whitened `draws` (n, d_x).

    Each run takes the Gauss–Newton step (I + AᵀA)⁻¹ Aᵀ e, with A the emulator's Jacobian there.
    """
    problem = likelihood.problem
    surrogate = likelihood.surrogate()
    inputs = RunTable(problem, fresh).inputs.dense()
    basis = surrogate.input_basis
    to_user = problem.whitened.free_prior.inv
    errors = compare_outputs(likelihood, fresh).diff(dim=0)[0]
    slopes = jacobians(surrogate.predict, inputs @ basis, errors.shape[1])
    left, singular, right = torch.linalg.svd(slopes.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    steps = ((errors[:, None] @ left) * (singular / (1 + singular.square()))[:, None] @ right)[:, 0]
    shifts = (to_user(inputs + steps @ basis.T) - to_user(inputs)) / robust_spread(to_user(draws))
    if problem.stochastic:  # only the steps' mean is not noise
        squares = shifts.mean(0).square() - shifts.var(0) / len(shifts)
    else:
        squares = (_MEDIAN_TO_SD * shifts.abs().median(0).values).square()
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
    problem = likelihood.problem
    new = _errors(likelihood, fresh)
    pooled = torch.cat([new, _errors(likelihood, runs)])
    variances = torch.linalg.eigvalsh((pooled - pooled.mean(0)) @ (pooled - pooled.mean(0)).T).clamp_min(0).flip(0)
    variances = (variances / variances.sum() * new.var(0).sum()).nan_to_num(0.0)[: len(unprobed), None]
    centre = draws.mean(0, keepdim=True)
    to_user = problem.whitened.free_prior.inv
    shapes = (to_user(centre + unprobed[: len(variances)]) - to_user(centre - unprobed[: len(variances)])) / 2
    shares = (shapes / robust_spread(to_user(draws))).square()
    # A parameter that is mostly one direction may be all of it: the draws are too few to tell.
    squares = (shares * variances / (1 + variances * (shares < 0.5))).sum(0)
    return float(squares.mean().nan_to_num(torch.inf)) ** 0.5


@autograd()
def unknowns_error(likelihood: ReducedLikelihood, fresh: Runs, u: Tensor) -> float:
    """How far off the worst of the unknowns' means is, in the sd of their draws u (n, k).

    To first order the means are off by Cov(u) times the error in the slope ∂/∂u of the log-likelihood. That error is
    the slope at fresh runs, less the slope at runs as the emulator expects them.
    """
    if not u.shape[1]:
        return 0.0
    problem = likelihood.problem
    surrogate = likelihood.surrogate()
    observations = problem.whitened.observations
    points = u.mean(0).repeat(int((~fresh.failed).sum()), 1)
    with torch.no_grad():
        expected = surrogate.scattered(RunTable(problem, fresh).inputs @ surrogate.input_basis)
    gaps = observations.log_prob(fresh.outputs[~fresh.failed], points.requires_grad_())
    gaps = gaps - observations.log_prob(expected, points).mean(0)
    shifts = torch.autograd.grad(gaps.sum(), points)[0][gaps.isfinite()] @ torch.atleast_2d(u.T.cov()) / u.std(0)
    if len(shifts) < 2:  # the model rules out nearly all the draws
        return torch.inf
    # The median, since a draw that fits badly says nothing of those that carry the posterior.
    clear = shifts.quantile(0.5, dim=0).abs() - _CLEARLY * _MEDIAN_ERROR * robust_spread(shifts) / len(shifts) ** 0.5
    return float(clear.nan_to_num(torch.inf).max().clamp_min(0))


def squared_error(likelihood: ReducedLikelihood, fresh: Runs) -> float:
    """The median over the runs of the emulator's squared error in all the outputs, in noise sd. 0 if all failed."""
    return 0.0 if fresh.failed.all() else float(_errors(likelihood, fresh).square().sum(1).median())


@torch.no_grad()
def _errors(likelihood: ReducedLikelihood, runs: Runs) -> Tensor:
    problem = likelihood.problem
    surrogate = likelihood.surrogate()
    table = RunTable(problem, runs, least=0)
    predicted = surrogate.outputs(table.inputs @ surrogate.input_basis)
    return problem.whitened.observations.residuals(predicted) - table.residuals.dense()


def upper_limit(count: int) -> float:
    """The factor by which a spread may exceed that of so many runs: 1.8 for 8 of them, and 1.13 for 100."""
    from scipy.special import chdtri

    return float((count - 1) / chdtri(count - 1, _CONFIDENCE)) ** 0.5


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
    table = RunTable(likelihood.problem, runs, least=1)
    surrogate = likelihood.surrogate()
    return torch.stack([table.outputs(surrogate.output_basis), surrogate.predict(table.inputs @ surrogate.input_basis)])


def failures_cluster(problem: InverseProblem, runs: Runs) -> bool:
    """Whether the inputs of the latest runs foretell a failure, by a linear fit or by the nearest other run."""
    whitened = in_blocks(lambda x: problem.whitened.prior(x.double()).to(x), runs.inputs[-_LATEST:])
    z = Rows(problem.whitened.input_dim, whitened).span().coordinates
    failed = runs.failed[-_LATEST:].double()
    nearest = torch.cdist(z, z).fill_diagonal_(torch.inf).argmin(1)
    forecasts = torch.stack([failed, failed - fit_ridge(z, failed[:, None]).errors[:, 0], failed[nearest]])
    return bool((forecasts.corrcoef()[0, 1:] * len(z) ** 0.5 > _SURELY).any())
