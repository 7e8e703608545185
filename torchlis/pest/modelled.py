"""The noise of a case that has inequalities, or whose groups have unknown factors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal

from torchlis.noise.censored import Binned, Censored
from torchlis.noise.interleaved import Interleaved
from torchlis.noise.observation_model import ObservationModel

# Weights that balance groups are often off by a factor of 10, and seldom by more than 100.
FACTOR_SPREAD = math.log(10)
FACTORS_OPTION = "--noise-factors, or noise_factors=True"


def modelled_noise(stds: np.ndarray, ranges: np.ndarray, groups: list[str] | None) -> ObservationModel:
    """Independent errors with these sds (d_y,), of data in these `ranges` (2, d_y). Both are NaN for a forecast.

    If `groups` names that of each datum, the sds of each group's measured values share an unknown factor. An
    inequality keeps its sd, since any factor would excuse a violation and none is told by a limit that is kept.
    """
    is_measured = ranges[0] == ranges[1]
    scaled = {index: f"noise_factor_{groups[index]}" for index in np.flatnonzero(is_measured)} if groups else {}
    columns = {name: column for column, name in enumerate(dict.fromkeys(scaled.values()), 1)}
    places = torch.tensor([columns.get(scaled.get(index, ""), 0) for index in range(len(stds))])
    prior = LogNormal(*torch.tensor([0, FACTOR_SPREAD], dtype=torch.float64))
    noise = _Noise(torch.from_numpy(stds), torch.from_numpy(ranges), list(columns), places)
    return ObservationModel(noise, dict.fromkeys(columns, prior))


class _Noise:
    """`places` (d_y,) has the place of each datum's factor among the `names`, counted from 1; or 0 if it has none."""

    def __init__(self, stds: Tensor, ranges: Tensor, names: list[str], places: Tensor) -> None:
        self._stds = stds
        self._names = names
        self._places = places
        self._ranges = ranges
        is_open = ranges.isinf().any(0)
        is_closed = (ranges[0] < ranges[1]) & ~is_open
        masks = {_measured: ranges[0] == ranges[1], _limited: is_open, Binned: is_closed, _Unobserved: stds.isnan()}
        self._kinds: dict[Any, Tensor] = {kind: mask.nonzero()[:, 0] for kind, mask in masks.items() if mask.any()}

    def __call__(self, outputs: Tensor, /, **unknowns: Tensor) -> Distribution:
        columns = torch.broadcast_tensors(outputs.new_ones(1), *(unknowns[name] for name in self._names))
        factors = torch.cat(columns, dim=-1)
        parts = []
        for kind, entries in self._kinds.items():
            stds = factors[..., self._places[entries]] * self._stds[entries].nan_to_num(1.0)
            parts.append(kind(Normal(outputs[..., entries], stds), *self._ranges[:, entries]))
        return Interleaved(parts, list(self._kinds.values()), outputs.shape)


def _measured(normal: Normal, bottom: Tensor, top: Tensor) -> Distribution:
    return normal


def _limited(normal: Normal, bottom: Tensor, top: Tensor) -> Distribution:
    """What is known to lie below `top` is censored at a low limit, and what lies above `bottom` at a high one."""
    return Censored(normal, low=top.where(top.isfinite(), torch.nan), high=bottom.where(bottom.isfinite(), torch.nan))


class _Unobserved(Normal):
    """A forecast has no noise, so there are no draws of its data."""

    def __init__(self, normal: Normal, bottom: Tensor, top: Tensor) -> None:
        super().__init__(normal.loc, normal.scale)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return super().sample(sample_shape) * torch.nan
