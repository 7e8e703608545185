"""Forecasts that are better learned as logarithms. Such a y becomes c (1 + ln(y / c)), which is y itself near c."""

import torch
from torch import Tensor

from torchlis.linalg.ridge import fit_ridge

_LEAST_SPREAD = 0.1  # of ln y, below which the logarithm is too nearly linear to matter
_GAIN = 0.8  # the share of the errors that it may leave: a smaller gain from a few dozen runs is chance


def log_scales(inputs: Tensor, runs: Tensor, near: Tensor, taught: Tensor) -> Tensor:
    """c for each output, or NaN where y itself is as easy to learn. Box and Cox's likelihood of a ridge fit decides.

    Args:
        inputs: Coordinates (n, ·) of all runs.
        runs: Their outputs, shape (n, j).
        near: Marks those near the posterior, shape (n,).
        taught: Marks those that the slopes come from, shape (n,).
    """
    scales = runs[near].double().mean(0)
    logs = (runs / scales).log()
    has_one_sign = ((runs * scales.sign() > 0) | runs.isnan()).all(0)
    is_better = has_one_sign & (logs[near].std(0) > _LEAST_SPREAD)
    if is_better.any():
        logs = logs[:, is_better]
        taught = taught & logs.isfinite().all(1) | near
        inputs = inputs[taught]
        logs = logs[taught]
        plain, logged = (fit_ridge(inputs, each).errors.norm(dim=0) for each in (logs.exp(), logs))
        is_better[is_better.clone()] = logged * logs.mean(0).exp() < _GAIN * plain
    return scales.where(is_better, torch.nan)


def to_logs(values: Tensor, scales: Tensor) -> Tensor:
    """Values (n, j), with those columns turned into logarithms whose scale (j,) is not NaN."""
    return values if scales.isnan().all() else values.where(scales.isnan(), scales * (1 + (values / scales).log()))


def from_logs(values: Tensor, scales: Tensor) -> Tensor:
    """The way back."""
    return values if scales.isnan().all() else values.where(scales.isnan(), scales * (values / scales - 1).exp())
