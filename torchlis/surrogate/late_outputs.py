"""Outputs that were added to a model late, so that only a few of its runs have them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlis.linalg.ridge import fit_ridge
from torchlis.surrogate.forecaster import Forecaster
from torchlis.surrogate.shapes import fit_shapes
from torchlis.surrogate.training import LEAST_RUNS

_BALANCES = 0.0, 0.5, 1.0  # the inputs' share of the features' variance: old outputs alone, both, and inputs alone


def with_late_outputs(
    forecaster: Forecaster, z: Tensor, outputs: Tensor, is_draw: Tensor, is_late: Tensor
) -> Forecaster:
    """The forecaster with some late outputs, from runs near the posterior.

    Each is fitted as a + x V + g W + e to the runs that have it, for the forecaster's inputs x and its other outputs g.
    So it gains from what all the runs have taught of those. One that fewer than 6 draws have stays NaN.

    Args:
        z: The whitened inputs of the runs, shape (n, d_x).
        outputs: Theirs, as logarithms where the forecaster's are, and with NaN where they lack one; shape (n, d_y).
        is_draw: Marks those that are draws, shape (n,). The others are steps, which show slopes but not the errors.
        is_late: Marks the outputs, shape (d_y,).
    """
    inputs = z @ forecaster.input_basis
    is_old = forecaster.centre.isfinite()
    old = outputs.where(outputs.isfinite(), forecaster.mean(z))[:, is_old]
    count = inputs.shape[1]
    centre = forecaster.centre.clone()
    basis = torch.cat([forecaster.output_basis, centre.new_zeros(count, len(centre))])
    errors = forecaster.errors.clone()
    shapes = list(forecaster.shapes)

    patterns, kinds = outputs[:, is_late].isfinite().T.unique(dim=0, return_inverse=True)
    for kind, rows in enumerate(patterns):
        if is_draw[rows].sum() < LEAST_RUNS:
            continue
        columns = is_late.nonzero()[kinds == kind, 0]
        offset, slopes, misses = _regress(inputs[rows], old[rows], outputs[rows][:, columns], is_draw[rows])
        weights = slopes[count:]
        centre[columns] = offset + forecaster.centre[is_old] @ weights
        basis[:, columns] = torch.cat([forecaster.output_basis[:, is_old] @ weights, slopes[:count]])
        inherited = forecaster.errors[:, is_old] @ weights
        own = _as_sample(misses, forecaster.shares)
        errors[:, columns] = inherited + own
        values = outputs[rows][:, columns]
        shapes += fit_shapes(columns, values, values[is_draw[rows]], misses, own, forecaster.shares, own[0] * torch.nan)
    trend = torch.cat([forecaster.trend, torch.eye(count, dtype=torch.float64)], dim=1)
    return replace(forecaster, centre=centre, trend=trend, output_basis=basis, errors=errors, shapes=shapes)


def _regress(inputs: Tensor, old: Tensor, late: Tensor, is_draw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best fit to each late output (n, l) from the inputs (n, k) and the old outputs (n, j).

    Returns:
        The offsets (l,), the slopes (k + j, l), and the leave-one-out errors at the draws (·, l).
    """
    features = torch.cat([inputs, old], dim=1)
    input_scales = inputs.var(0).sum().rsqrt().expand(inputs.shape[1])
    old_scales = (old.var(0) * old.shape[1]).rsqrt()
    offsets = []
    slopes = []
    errors = []
    for share in _BALANCES:
        scales = torch.cat([share**0.5 * input_scales, (1 - share) ** 0.5 * old_scales]).nan_to_num(0.0, 0.0)
        fit = fit_ridge(features * scales, late)
        slopes.append(scales[:, None] * fit.slope)
        offsets.append((late - features @ slopes[-1])[is_draw].mean(0))
        errors.append(fit.errors[is_draw])
    best = torch.stack(errors).square().sum(1).argmin(0)
    columns = torch.arange(len(best))
    return (
        torch.stack(offsets)[best, columns],
        torch.stack(slopes)[best, :, columns].T,
        torch.stack(errors)[best, :, columns].T,
    )


def _as_sample(errors: Tensor, shares: Tensor) -> Tensor:
    """One of the errors (n, l) for each of the `shares` (h,), in turn. They keep their size, and have the mean 0."""
    sample = errors[torch.arange(len(shares)) % len(errors)]
    sample = sample - shares @ sample
    return sample * (errors.square().mean(0) / (shares @ sample.square())).sqrt().nan_to_num(0.0, 0.0)
