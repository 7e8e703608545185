"""Judging a posterior by fresh model runs, and by how far the last round moved it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.emulation.laws import predicted_mean
from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.problem.problem import whiten_runs
from torchlis.problem.runs import Runs


class Agreement(NamedTuple):
    """What runs that a likelihood has never seen say about it.

    Attributes:
        error: The RMS shift of the posterior, in its own sd, that its error at those runs can cause.
        misfit: The runs' median RMS residual, in noise sd.
    """

    error: float
    misfit: float


@torch.no_grad()
def compare(likelihood: ReducedLikelihood, fresh: Runs) -> Agreement:
    """Compare with the model, in all inputs and all outputs.

    If the log-likelihood is off by δ(x), the mean moves by Cov(x, δ). In posterior sd its squared length
    is at most Var δ, which is shared out over the reduced directions. Importance weights exp δ would
    collapse in many dimensions even where this shift is small.
    """
    problem, reduction = likelihood.problem, likelihood.reduction
    inputs, outputs, _ = whiten_runs(problem, fresh, least=2)
    reduced, misfits = inputs @ reduction.input.basis.double(), (problem._target - outputs).square().sum(1)
    if problem.stochastic:  # δ would be all noise: take what the errors of prediction have beyond it
        observed = outputs @ reduction.output.basis.double()
        errors = observed - predicted_mean(likelihood.emulator(likelihood._cast(reduced)), observed.shape)
        squares = errors.square().sum(1)
        variance = float(squares.mean() - 2 * squares.std() / len(squares) ** 0.5) - errors.shape[1]
    else:
        gaps = -0.5 * misfits - likelihood(reduced)
        # A few draws that the model rejects outright make a few draws wrong, and no more.
        gaps = gaps - gaps.median()
        variance = float(gaps.clamp_min(-6 * gaps.abs().median() - 2).var())
    error = (max(variance, 0.0) / reduction.input.dim) ** 0.5
    return Agreement(math.inf if math.isnan(variance) else error, float(misfits.median() / outputs.shape[1]) ** 0.5)


def movement(before: Tensor, after: Tensor, effective: float) -> tuple[float, float]:
    """The RMS change of the means, in sd, and of the log sd between two sets of draws (n, d), beyond chance."""
    chance = 1 / len(before) + 1 / effective
    shifts = (before.mean(0) - after.mean(0)) / after.std(0)
    stretches = (before.std(0) / after.std(0)).log()
    return tuple(max(float(c.square().mean()) - noise, 0.0) ** 0.5 for c, noise in ((shifts, chance), (stretches, chance / 2)))
