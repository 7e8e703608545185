"""Whether chains have converged, by ArviZ's rank-normalised R-hat and effective sample sizes."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.libraries import load_arviz

_GROUPS = 4  # of chains, as many as R-hat's usual limit was meant for
_TAILS = 0.05, 0.95  # the quantiles whose ESS is judged


class Convergence(NamedTuple):
    """The least bulk or tail ESS and the largest R-hat over all coordinates."""

    ess: float
    r_hat: float


def slowest(draws: Tensor, count: int) -> Tensor:
    """The `count` coordinates of draws (chains, draws, d) whose means or spreads differ most between half-chains."""
    halves = torch.cat(draws[:, draws.shape[1] % 2 :].chunk(2, dim=1))
    measures = halves, (halves - halves.mean((0, 1))).abs()
    ratios = torch.stack([values.mean(1).var(0) / values.var((0, 1)) for values in measures]).amax(0)
    return draws[..., ratios.nan_to_num(torch.inf).argsort(descending=True)[:count]]


def measure_convergence(draws: Tensor) -> Convergence:
    """Judge draws of shape (chains, draws, d). A coordinate that never moved counts as the worst."""
    arviz = load_arviz()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        # Plain arrays keep clear of xarray, whose first use imports Dask if that is installed.
        columns = draws.double().permute(2, 0, 1).contiguous().numpy()
        sizes = [[arviz.ess(c, method="bulk"), arviz.ess(c, method="tail", prob=_TAILS)] for c in columns]
        r_hats = [arviz.rhat(_pooled(column)) for column in columns]
    return Convergence(float(np.nan_to_num(sizes, nan=0).min()), float(np.nan_to_num(r_hats, nan=np.inf).max()))


def _pooled(column: np.ndarray) -> np.ndarray:
    """Chains (c, n) in a few equal groups, each in the order of time. So one limit suits many short chains too."""
    groups = next((count for count in range(_GROUPS, len(column)) if len(column) % count == 0), len(column))
    return column.reshape(groups, -1, column.shape[1]).transpose(0, 2, 1).reshape(groups, -1)
