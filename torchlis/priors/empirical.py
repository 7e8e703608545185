"""Marginals that follow the quantiles of a sample."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlis.priors.marginals import Elementwise, quietly
from torchlis.priors.quantile_table import FARTHEST, spline, spline_inverse
from torchlis.priors.whitening import Diagonal, Whitening

_FALSE_ALARMS = 0.01  # the expected share of Gaussian columns among those that are found not to be
_FEWEST_TESTED = 5  # members, below which Royston's formula does not hold
_MOST_KNOTS = 100  # between which lies at most a sixtieth of the mass
_TIE = 1e-3  # of a column's least step: the slope given to equal members, so that the map has an inverse
_OUT_OF_REACH = 8.0  # sd, beyond which a Gaussian is never drawn


class Empirical(Whitening):
    """Entry j rises smoothly through `quantiles[:, j]`, at the rising `scores` (k,).

    Beyond them it is straight, so its tails are Gaussian. A tail that heads for 0 decays, so that it keeps its sign.
    """

    scores: Tensor
    quantiles: Tensor

    def __init__(self, scores: Tensor, quantiles: Tensor) -> None:
        super().__init__()
        self.size = quantiles.shape[1]
        self.register_buffer("scores", scores)
        self.register_buffer("quantiles", quantiles)

    def forward(self, x: Tensor) -> Tensor:
        return Elementwise.apply(x, self.quantiles, self._to_normal)[0]

    def inv(self, z: Tensor) -> Tensor:
        return Elementwise.apply(z, self.quantiles, self._from_normal)[0]

    def bounds(self) -> Tensor:
        has_wall = torch.stack([self.quantiles[0] > 0, self.quantiles[-1] < 0]).cpu()
        return super().bounds().masked_fill(has_wall, 0)

    def _from_normal(self, z: np.ndarray, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = z.clip(float(self.scores[0]), float(self.scores[-1]))
        x, slope = spline(inside, *self._knots_around(inside, quantiles, 0))
        step = slope * (z - inside)
        decays = (z != inside) & np.where(z < inside, quantiles[0] > 0, quantiles[-1] < 0)
        factor = np.exp(np.where(decays, step / x, 0))
        return np.where(decays, x * factor, x + step), slope * factor

    def _to_normal(self, x: np.ndarray, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = x.clip(quantiles[0], quantiles[-1])
        knots = self._knots_around(inside, quantiles, 1)
        z = spline_inverse(inside, *knots)
        slope = spline(z, *knots)[1]
        decays = (x != inside) & np.where(x < inside, quantiles[0] > 0, quantiles[-1] < 0)
        factor = np.where(decays, x / inside, 1)
        step = np.where(decays, inside * np.log(factor), x - inside)
        return (z + step / slope).clip(-FARTHEST, FARTHEST), 1 / (slope * factor)

    def _knots_around(self, values: np.ndarray, quantiles: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """z, x and dx/dz on either side of these values, which are of z if `row` is 0 and of x if it is 1."""
        scores = self.scores.cpu().double().numpy()[:, None]
        roots = np.pad(np.diff(quantiles, axis=0) / np.diff(scores, axis=0), [(1, 1), (0, 0)], "edge") ** 0.5
        knots = np.stack(np.broadcast_arrays(scores, quantiles, roots[:-1] * roots[1:]))
        cells = np.zeros(values.shape, dtype=int)
        for edge in knots[row, 1:-1]:
            cells += values > edge
        columns = np.arange(self.size)
        return knots[:, cells, columns], knots[:, cells + 1, columns]


def fit_marginals(members: Tensor) -> tuple[Whitening, Tensor]:
    """The map of each column of members (n, d), and their normal scores (n, d).

    A column is Gaussian unless the members show otherwise, since a straight map costs the fewest runs.
    """
    from scipy import special, stats

    count = len(members)
    ranked = members.sort(dim=0).values.numpy()
    expected = special.ndtri(_blom(np.arange(1, count + 1), count))
    mean = members.mean(0)
    std = members.std(0)
    is_one_signed = (ranked[0] >= 0) | (ranked[-1] <= 0)
    distances = np.where(is_one_signed, (mean.abs() / std).numpy(), np.inf)  # to a sign that no member has
    is_gaussian = _seem_gaussian(ranked, expected) & (distances > expected[-1])
    scores = (members - mean) / std
    if is_gaussian.all() and distances.min() > _OUT_OF_REACH:
        return Diagonal(mean, std), scores
    grid = special.ndtri(_levels(count))
    places = np.interp(grid, expected, np.linspace(0, 1, count))
    quantiles = _rising(np.quantile(ranked, places, axis=0))
    quantiles[:, is_gaussian] = (mean.numpy() + grid[:, None] * std.numpy())[:, is_gaussian]
    ranks = stats.rankdata(members.numpy()[:, ~is_gaussian], axis=0)
    scores[:, ~is_gaussian] = torch.from_numpy(special.ndtri(_blom(ranks, count)))
    return Empirical(torch.from_numpy(grid), torch.from_numpy(quantiles)), scores


def _levels(count: int) -> np.ndarray:
    """Probabilities from the least member's to the greatest's, about three of their standard errors apart."""
    low, high = np.arcsin(_blom(np.array([1, count]), count) ** 0.5)  # on this scale, each errs by 1 / (2 √n)
    return np.sin(np.linspace(low, high, min(math.isqrt(count) + 2, _MOST_KNOTS))) ** 2


def _blom(ranks: np.ndarray, count: int) -> np.ndarray:
    """The probabilities at which a normal's order statistics are expected."""
    return (ranks - 0.375) / (count + 0.25)


def _seem_gaussian(ranked: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Shapiro and Francia's test of sorted columns, by Royston's formula, corrected for their number."""
    from scipy import stats

    fits = (expected @ stats.zscore(ranked)) ** 2 / (len(ranked) * (expected @ expected))
    size = math.log(max(len(ranked), _FEWEST_TESTED))
    centre = -1.2725 + 1.0521 * (math.log(size) - size)
    spread = 1.0308 - 0.26758 * (math.log(size) + 2 / size)
    with quietly():
        chances = stats.norm.sf(np.log((1 - fits).clip(0)), centre, spread)
    return stats.false_discovery_control(chances) > _FALSE_ALARMS


def _rising(quantiles: np.ndarray) -> np.ndarray:
    """Quantiles (k, d) with their ties parted, and with an end at 0 moved inside, so that 0 is a bound."""
    steps = np.diff(quantiles, axis=0)
    tie = _TIE * np.where(steps > 0, steps, np.inf).min(0) / len(quantiles)
    rising = quantiles + tie * np.cumsum(np.vstack([quantiles[0] == 0, steps <= 0]), axis=0)
    return rising - np.where(quantiles[-1] == 0, rising[-1] + tie, 0)
