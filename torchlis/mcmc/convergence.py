"""Whether chains have converged, by ArviZ's rank-normalised R-hat and effective sample sizes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.libraries import is_arviz_0, load_arviz

_GROUPS = 4  # of chains, as many as R-hat's usual limit was meant for
_TAILS = 0.05, 0.95  # the quantiles whose ESS is judged
_BLOM = 3 / 8  # the offset of the ranks in normal scores, as Vehtari and others define them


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
    """Judge draws of shape (chains, draws, d). A coordinate that never moved counts as the worst.

    ArviZ's methods "bulk", "tail" and "rank" spend most of their time on ranking the same draws over again. So its
    plain estimators are given the normal scores and the tails' indicators, which is how those methods are defined.
    """
    count = draws.shape[:2].numel()
    sizes = []
    r_hats = []
    ranks = torch.arange(2 * count + 1, dtype=torch.float64) / 2  # ties have halves
    table = torch.special.ndtri((ranks - _BLOM) / (count + 1 - 2 * _BLOM)).numpy()
    with _plain_arviz() as arviz:
        # Plain arrays keep clear of xarray, whose first use imports Dask if that is installed.
        for column in draws.double().permute(2, 0, 1).contiguous().numpy():
            twice, ordered = _doubled_ranks(column)
            middle = (ordered[count // 2] + ordered[(count - 1) // 2]) / 2
            bulk = table[twice]
            folded = table[_doubled_ranks(abs(column - middle))[0]]
            tails = [(column <= ordered[int(share * (count - 1))]).astype(float) for share in _TAILS]
            sizes += [arviz.ess(values, method="mean") for values in (bulk, *tails)]
            r_hats += [arviz.rhat(_pooled(values), method="split") for values in (bulk, folded)]
    return Convergence(float(np.nan_to_num(sizes, nan=0).min()), float(np.nan_to_num(r_hats, nan=np.inf).max()))


@contextmanager
def _plain_arviz() -> Iterator[ModuleType]:
    """ArviZ with no warnings, and without Numba, with which version 0 takes half a second to compile a variance."""
    arviz = load_arviz()
    compiles = is_arviz_0() and arviz.Numba.numba_flag
    try:
        if compiles:
            arviz.Numba.disable_numba()
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield arviz
    finally:
        if compiles:
            arviz.Numba.enable_numba()


def _doubled_ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice the rank of each entry, where ties share their mean rank; and the entries in order."""
    order = values.argsort(axis=None)
    ordered = values.take(order)
    twice = np.empty_like(order)
    edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    twice[order] = np.repeat(edges[:-1] + edges[1:] + 1, np.diff(edges))
    return twice.reshape(values.shape), ordered


def _pooled(column: np.ndarray) -> np.ndarray:
    """Chains (c, n) in a few equal groups, each in the order of time. So one limit suits many short chains too."""
    groups = next((count for count in range(_GROUPS, len(column)) if len(column) % count == 0), len(column))
    return column.reshape(groups, -1, column.shape[1]).transpose(0, 2, 1).reshape(groups, -1)
