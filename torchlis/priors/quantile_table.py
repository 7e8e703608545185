"""A distribution's map x = F⁻¹(Φ(z)), tabulated from its density.

The density is integrated from each end inwards, so a tail keeps its relative accuracy however small it is. The table
joins z to a coordinate u that stretches the support over the whole line, in which even heavy tails are smooth.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FARTHEST = 30.0  # Φ(−30) = 5e-198, so that even a Cauchy quantile stays finite
_RESOLUTION = 4 * np.finfo(float).eps  # numbers closer than this, relative to their size, differ only by rounding
_TOLERANCE = 1e-8  # in z, of a spline through every other knot; that through all of them is some 16 times closer
_MOST_KNOTS = 20_000  # SciPy's smooth densities need under 2,000; this ends the refinement of one that is noisy
_MOST_ROUNDS = 50  # of halving, after which a cell is as narrow as float64 resolves
_WIDEST = 690.0  # of u: exp(690) = 1e300 leaves room for a scale
_FIRST_KNOTS = 100  # a finer first grid saves few rounds
_STEEPEST = 1e6  # a slope over its cell's secant, which is infinite or zero where the density is
_LOST_MASS = 1e-4  # SciPy's densities that are themselves integrals, such as levy_stable's, are no better
# Lobatto's rule of 7 points is good to 1e-9 where the density falls by e⁴ across a cell. Unlike Gauss's, it includes
# the ends, so it sees a peak or a jump that lies just inside one.
_LEGENDRE = np.polynomial.Legendre.basis(6)
_NODES = np.r_[-1, _LEGENDRE.deriv().roots().real, 1]  # NumPy 2.5 gives even real roots as complex numbers
_WEIGHTS = 2 / (7 * 6 * _LEGENDRE(_NODES) ** 2)


class Stretch(NamedTuple):
    """A bijection from the line onto (low, high): a logistic, an exponential, or sinh."""

    low: np.ndarray
    high: np.ndarray

    def to_support(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and log dx/du."""
        span, small = self.high - self.low, np.exp(-np.abs(u))
        gap = span * small / (1 + small)  # measured from the nearer bound, which keeps its digits
        between = np.where(u < 0, self.low + gap, self.high - gap)
        x = self._choose(between, self.low + np.exp(u), self.high - np.exp(-u), np.sinh(u))
        return x, self._choose(np.log(gap / (1 + small)), u, -u, np.log(np.cosh(u)))

    def to_line(self, x: np.ndarray) -> np.ndarray:
        """u, which is infinite on and beyond the bounds."""
        above, below = np.log(np.maximum(x - self.low, 0)), np.log(np.maximum(self.high - x, 0))
        return self._choose(above - below, above, -below, np.arcsinh(x))

    def _choose(self, both: np.ndarray, lower: np.ndarray, upper: np.ndarray, neither: np.ndarray) -> np.ndarray:
        has_high = np.isfinite(self.high)
        return np.where(np.isfinite(self.low), np.where(has_high, both, lower), np.where(has_high, upper, neither))


class Table(NamedTuple):
    """Knots (3, n), whose rows are z, u and du/dz, and the way from u to x."""

    knots: np.ndarray
    stretch: Stretch


class Tables:
    """Evaluates one table for each column, all at once: column j uses `tables[choice[j]]`."""

    def __init__(self, tables: Sequence[Table], choice: np.ndarray) -> None:
        sizes = np.array([table.knots.shape[1] for table in tables])
        self.knots, self.choice = np.hstack([table.knots for table in tables]), choice
        self.first, self.last = (sizes.cumsum() - sizes)[choice], sizes.cumsum()[choice] - 1
        self.stretch = Stretch(*np.array([table.stretch for table in tables])[choice].T)
        # Complex numbers sort by their real part first, so one search serves all tables.
        self.keys = np.repeat(np.arange(len(tables)), sizes) + 1j * self.knots[:2]

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and dx/dz."""
        u, slope = spline(*self._locate(z.clip(-FARTHEST, FARTHEST), 0))
        x, log_slope = self.stretch.to_support(u)
        return x, slope * np.exp(log_slope)

    def to_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z and dz/dx."""
        u, left, right = self._locate(self.stretch.to_line(x), 1)
        z = spline_inverse(u, left, right)
        slope = spline(z, left, right)[1] * np.exp(self.stretch.to_support(u)[1])
        return z.clip(-FARTHEST, FARTHEST), np.where(right[0] > left[0], 1 / slope, 0.0)

    def _locate(self, values: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, brought within their tables, and the knots on either side of them."""
        values = values.clip(self.knots[row, self.first], self.knots[row, self.last])
        index = self.keys[row].searchsorted(self.choice + 1j * values).clip(self.first + 1, self.last)
        return values, self.knots[:, index - 1], self.knots[:, index]


def tabulate(log_density: Callable, quantile: Callable, low: float, high: float) -> Table:
    """The table of a density on (low, high). `quantile` may be slow or rough: it only helps to find narrow modes."""
    stretch = Stretch(np.array(low, dtype=float), np.array(high, dtype=float))

    def log_height(u: np.ndarray) -> np.ndarray:
        x, log_slope = stretch.to_support(u)
        return np.nan_to_num(log_density(x) + log_slope, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    grid = _first_knots(stretch)
    grid = grid[_until_decay(log_height(grid))]
    knots, total = _refine(grid, log_height, stretch)
    if not abs(total - 1) < _LOST_MASS:
        deciles = stretch.to_line(quantile(np.linspace(0.1, 0.9, 9))).clip(grid[0], grid[-1])
        knots, total = _refine(np.union1d(grid, deciles[np.isfinite(deciles)]), log_height, stretch)
    if not abs(total - 1) < _LOST_MASS:
        raise ValueError(f"its density integrates to {total:.6g} over ({low:g}, {high:g}), not to 1")
    start, stop = knots[0].searchsorted([-FARTHEST, FARTHEST])
    return Table(knots[:, max(start - 1, 0) : stop + 1], stretch)


def _refine(u: np.ndarray, log_height: Callable, stretch: Stretch) -> tuple[np.ndarray, float]:
    """Halve the cells between the points u until the spline is accurate. Returns the knots and the total mass."""
    heights, beyond = log_height(u), _log_mass_beyond(u[[0, -1]], log_height)
    masses, cells = np.empty(len(u) - 1), np.arange(len(u) - 1)
    for _ in range(_MOST_ROUNDS):
        middles, radii = (u[cells] + u[cells + 1]) / 2, (u[cells + 1] - u[cells]) / 4
        found = log_height(middles + radii * np.stack([_NODES - 1, _NODES + 1])[..., None])
        masses[cells], upper_halves = np.logaddexp.reduce(found + np.log(radii * _WEIGHTS[:, None]), axis=1)
        masses = np.insert(masses, cells + 1, upper_halves)
        u, heights = np.insert(u, cells + 1, middles), np.insert(heights, cells + 1, found[1, 0])
        knots, total = _knots(u, heights, np.r_[beyond[0], masses, beyond[1]])
        cells = np.flatnonzero(_is_rough(knots, stretch).repeat(2))
        if not 0 < len(cells) < _MOST_KNOTS - len(u):
            break
    return knots, total


def _first_knots(stretch: Stretch) -> np.ndarray:
    """A grid that widens away from u = 0, up to where x overflows or can no longer be told from a bound."""
    bounds = np.array(stretch)
    edges = np.where(np.isfinite(bounds), bounds + _RESOLUTION * np.abs(bounds) * [1, -1], bounds)
    start, stop = np.arcsinh(stretch.to_line(edges).clip(-_WIDEST, _WIDEST))
    return np.sinh(np.linspace(start, stop, _FIRST_KNOTS))


def _until_decay(log_heights: np.ndarray) -> slice:
    """Leave out ends that rise outwards. No density does, so its formula has overflowed there, as jf_skew_t's does."""
    start, stop = (np.argmin(heights[:-1] > heights[1:]) for heights in (log_heights, log_heights[::-1]))
    return slice(start, len(log_heights) - stop)


def _log_mass_beyond(ends: np.ndarray, log_height: Callable) -> np.ndarray:
    """The mass outside the two ends, if the density goes on as a power of x, or of the distance to the bound."""
    heights = log_height(ends)
    decay = log_height(ends + np.array([1, -1])) - heights
    return np.where(decay > 0, heights - np.log(decay), -np.inf)


def _knots(u: np.ndarray, log_heights: np.ndarray, log_masses: np.ndarray) -> tuple[np.ndarray, float]:
    """The knots, and the total mass, from the masses before, between and after the points u."""
    from scipy.special import ndtri_exp

    below, above = np.logaddexp.accumulate(log_masses), np.logaddexp.accumulate(log_masses[::-1])[::-1]
    total, below, above = below[-1], below[:-1], above[1:]
    z = np.sign(above - below) * ndtri_exp(np.minimum(below, above) - total)
    z = np.maximum.accumulate(z.clip(-2 * FARTHEST, 2 * FARTHEST))
    return np.stack([z, u, np.exp(total - log_heights - 0.5 * (z**2 + np.log(2 * np.pi)))]), np.exp(total)


def _is_rough(knots: np.ndarray, stretch: Stretch) -> np.ndarray:
    """For each pair of cells, whether the spline over both misses the value or the slope of the knot between them."""
    left, (z, u, slope), right = knots[:, :-2:2], knots[:, 1::2], knots[:, 2::2]
    guess, step = spline_inverse(u, left, right), right[0] - left[0]
    error = np.abs(guess - z) + step / 4 * np.fmin(np.abs(np.log(spline(guess, left, right)[1] / slope)), 1)
    x, log_slope = stretch.to_support(u)
    blur = _RESOLUTION * (np.abs(x) / np.exp(log_slope) + np.abs(u)) * step / (right[1] - left[1])
    return (error > _TOLERANCE * (1 + np.abs(z)) + blur) & (left[0] < FARTHEST) & (right[0] > -FARTHEST)


def spline(z: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """u and du/dz on the rational quadratic between two knots, which rises whatever their slopes."""
    step, rise, start, end = _cell(left, right)
    t = np.where(step > 0, (z - left[0]) / step, 0 * z)
    mixed = t * (1 - t)
    denominator = 1 + (start + end - 2) * mixed
    slope = (end * t**2 + 2 * mixed + start * (1 - t) ** 2) / denominator**2
    return left[1] + rise * (t**2 + start * mixed) / denominator, np.where(step > 0, slope * rise / step, 0.0)


def spline_inverse(u: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The z at which `spline` is u."""
    step, rise, start, end = _cell(left, right)
    share = (u - left[1]) / rise
    tilt = start * (1 - share) - end * share
    return left[0] + step * 2 * share / (2 * share + tilt + np.sqrt(tilt**2 + 4 * share * (1 - share)))


def _cell(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, ...]:
    """A cell's extent in z and in u, and the slopes at its ends over that of its secant."""
    step, rise = right[0] - left[0], right[1] - left[1]
    return step, rise, *(np.fmin(knot[2] * step / rise, _STEEPEST).clip(1 / _STEEPEST) for knot in (left, right))
