"""Generous bases to fit a first emulator in, before it is known which directions matter."""

import torch
from torch import Generator, Tensor

from torchlis.linalg.bases import extend, orthonormalize, principal_axes, reject
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.rows import Rows
from torchlis.mcmc.ellipse import WIDEST
from torchlis.surrogate.training import Training

MOST_AXES = 128  # from runs or gradients. A few thousand runs cannot teach an emulator more
_NEGLIGIBLE = 1e-3  # variance of the log-likelihood that the outputs left out may carry


def varying_outputs(residuals: Rows, weights: Tensor) -> Tensor:
    """The directions (d_y, s) in which whitened residuals (n, d_y) vary enough to move the likelihood."""
    span = residuals.span()
    share = weights / weights.sum()
    mean = share @ span.coordinates
    values, axes = principal_axes(share.sqrt()[:, None] * (span.coordinates - mean))
    tails = values.flip(0).cumsum(0).flip(0)
    kept = axes[:, : min(max(int((tails > _NEGLIGIBLE).sum()), 1), MOST_AXES)]
    # A direction that hardly varies still matters if the data lie far off along it.
    rest = reject(mean, kept)
    if share @ ((span.coordinates - mean) @ rest).square() > _NEGLIGIBLE and kept.shape[1] < len(mean):
        kept = orthonormalize(torch.cat([kept, rest[:, None]], dim=1))
    return span.basis(kept)


def wide_outputs(training: Training, weights: Tensor) -> Tensor:
    """The directions of the trend, if there is one, and those in which the runs vary beside them."""
    if training.trend is None:
        return varying_outputs(training.table.residuals, weights)
    known = training.trend.outputs
    rest = reject(training.table.residuals.dense(), known)
    if rest.var(0).sum() < _NEGLIGIBLE:
        return known
    return orthonormalize(torch.cat([known, varying_outputs(Rows(len(known), rest), weights)], dim=1))


def known_inputs(training: Training, generator: Generator) -> Tensor | None:
    """The directions of the trend and of the gradients, if there are any. A small space is taken whole."""
    trend = training.trend
    directions = training.directions
    dim = training.table.problem.whitened.input_dim
    if trend is None:
        return directions
    if dim <= WIDEST:
        return extend(trend.inputs, dim, generator)
    if directions is None:
        return trend.inputs
    values, axes = principal_axes(reject(directions.T, trend.inputs))
    return orthonormalize(torch.cat([trend.inputs, axes[:, values > _NEGLIGIBLE]], dim=1))


def regressed_inputs(inputs: Rows, outputs: Tensor, weights: Tensor, taught: Tensor, generator: Generator) -> Tensor:
    """The axes (d_x, k) of a regression's slope on the runs that `taught` marks. A small space is taken whole."""
    span = inputs.span()
    axes = principal_axes(fit_ridge(span.coordinates[taught], outputs[taught], weights=weights[taught]).slope.T)[1]
    return span.basis(extend(axes, inputs.width, generator) if inputs.width <= WIDEST else axes)
