"""Problems with two to four separated modes of unequal mass, which quadrature gives exactly.

Two hidden coordinates t fold the model. It is linear in all the others, and they are mixed by a random rotation. So
given t the posterior is Gaussian, and what is left is an integral over a plane.
"""

from itertools import count

import numpy as np
import torch
from scipy import ndimage, stats
from scipy.special import softmax
from torch.distributions import Normal

import torchlis as tl
from benchmarks.fresh.models import log_uniform

_AXIS = np.linspace(-4, 4, 801)
_PLANE = np.stack(np.meshgrid(_AXIS, _AXIS, indexing="ij"), -1).reshape(-1, 2)
_GAP, _LEAST_MASS = 12, 0.05  # nats of log-density that part two modes; and the mass of the least of them


def _square(a, b, c):
    return np.stack([(a - c[0]) ** 2, b + c[1] * a], 1)


def _two_folds(a, b, c):
    return np.stack([np.sqrt(0.05 + (a - c[0]) ** 2), (b - c[1]) ** 2], 1)


def _cubic(a, b, c):
    return np.stack([(a - c[0]) ** 3 / 2 - (a - c[0]) * (1 + c[1]), b + c[2] * a**2], 1)


def _wave(a, b, c):
    return np.stack([np.sin((2 + c[0]) * a + 4 * c[1]), b + c[2] * a], 1)


def _complex_cube(a, b, c):
    cube = (a - c[0] + 1j * (b - c[1])) ** 3 / 2
    return np.stack([cube.real, cube.imag], 1)


def _ranges(a, b, c):
    return np.stack([np.hypot(a - 1.5, b - c[0]), np.hypot(a + 1.5, b - c[1])], 1)


def _swapped_rates(a, b, c):
    return sum(np.exp(-np.exp(rate[:, None]) * [0.4, 2.5]) for rate in (a + c[0], b - c[1]))


FOLDS = _square, _two_folds, _cubic, _wave, _complex_cube, _ranges, _swapped_rates


class ModalProblem:
    """G = [fold(t), rest + a bend in t] M, for [t, rest] = x Q and a standard normal prior on x.

    Attributes:
        masses: Those of the modes, shape (k,).
    """

    def __init__(self, seed: int) -> None:
        self.fold, self.dim = FOLDS[seed % len(FOLDS)], 2 + seed % 9
        for attempt in count():
            self._draw(np.random.default_rng([seed, attempt]))
            if 2 <= len(self.masses) <= 4 and self.masses.sum() > 0.99 and np.ptp(self.masses) > 0.1:
                return

    def outputs(self, x: np.ndarray) -> np.ndarray:
        t, rest = np.split(x @ self._rotation, [2], axis=1)
        return self._nonlinear(t) + rest @ self._mixing[2:]

    def pose(self) -> tl.InverseProblem:
        prior = Normal(torch.zeros(self.dim, dtype=torch.float64), 1.0)
        return tl.InverseProblem(tl.Simulator(self.outputs, batched=True), prior, Normal(0.0, 1.0), self.data)

    def shares(self, draws: np.ndarray) -> np.ndarray:
        """Of draws (n, d) that lie in each mode, or just beside it."""
        cells = np.searchsorted(_AXIS[:-1], (draws @ self._rotation)[:, :2])
        return (self._labels[tuple(cells.T)][:, None] == self._kept).mean(0)

    def _nonlinear(self, t: np.ndarray) -> np.ndarray:
        return self.fold(*t.T, self._shape) @ self._mixing[:2] + np.sin(t) @ self._bend @ self._mixing[2:]

    def _draw(self, rng: np.random.Generator) -> None:
        dim, outputs = self.dim, self.dim + rng.integers(0, 6)
        self._rotation, self._shape = stats.ortho_group.rvs(dim, random_state=rng), rng.uniform(-0.5, 0.5, 3)
        sharpness = np.r_[[log_uniform(rng, 10, 60)] * 2, [log_uniform(rng, 0.5, 30) for _ in range(dim - 2)]]
        self._mixing = sharpness[:, None] * stats.ortho_group.rvs(outputs, random_state=rng)[:dim]
        self._bend = rng.normal(size=(2, dim - 2)) / 3
        self.data = self.outputs(rng.normal(size=(1, dim)))[0] + rng.normal(size=outputs)
        linear = self._mixing[2:]
        whitener = np.linalg.inv(np.linalg.cholesky(np.eye(outputs) + linear.T @ linear)).T
        density = -((((self.data - self._nonlinear(_PLANE)) @ whitener) ** 2).sum(1) + (_PLANE**2).sum(1)) / 2
        labels, found = ndimage.label((density > density.max() - _GAP).reshape(len(_AXIS), -1), np.ones((3, 3)))
        masses = np.bincount(labels.ravel(), softmax(density), found + 1)
        self._labels, self._kept = ndimage.grey_dilation(labels, 5), 1 + np.flatnonzero(masses[1:] > _LEAST_MASS)
        self.masses = masses[self._kept]
