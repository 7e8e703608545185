"""Long exact sampling in NumPy: sequential Monte Carlo from a standard normal prior, done twice and compared."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

LogLikelihood = Callable[[np.ndarray], np.ndarray]
_EFFORTS = (2000, 12), (4000, 60)  # particles, and moves at each level; the second if the first does not agree
_AGREEMENT = 0.12  # between the two runs, in both errors. Their pooled draws are then good to half of it


def errors(draws: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> tuple[float, float]:
    """The mean error and the spread error of draws (n, d)."""
    return gaps(draws.mean(0), draws.std(0), mean, sd)


def gaps(
    found_mean: np.ndarray, found_sd: np.ndarray, mean: np.ndarray, sd: np.ndarray, floor: np.ndarray | float = 0.0
) -> tuple[float, float]:
    """The same two errors, from moments. The square of a `floor` is added to both variances."""
    sd = np.hypot(sd, floor)
    parts = (found_mean - mean) / sd, np.log(np.hypot(found_sd, floor) / sd + 1e-300)
    return tuple(float(np.sqrt(np.mean(part**2))) for part in parts)


def moments(log_likelihood: LogLikelihood, to_user: Callable, dim: int, rng: Generator) -> dict:
    """The posterior's `mean` and `sd` in the user's units; nothing if no two runs agree."""
    for particles, moves in _EFFORTS:
        first, second = (to_user(sample(log_likelihood, dim, particles, moves, rng)) for _ in range(2))
        both = np.concatenate([first, second])
        if max(errors(first[:, :dim], second.mean(0)[:dim], second.std(0)[:dim])) < _AGREEMENT:
            return {"mean": both.mean(0).tolist(), "sd": both.std(0).tolist()}
    return {}


def sample(log_likelihood: LogLikelihood, dim: int, particles: int, moves: int, rng: Generator) -> np.ndarray:
    """Draws of z. Each level keeps 60% of the effective sample size, and the last gets four times the moves."""
    z, level = rng.normal(size=(particles, dim)), 0.0
    values = log_likelihood(z)
    while level < 1:
        steps = (1 - level) * 0.7 ** np.arange(90)
        step = next((s for s in steps if 1 / np.sum(softmax(s * values) ** 2) > 0.6 * particles), steps[-1])
        rows, level = (
            rng.choice(particles, particles, p=softmax(step * values)),
            1.0 if step == steps[0] else level + step,
        )
        z, values = z[rows], values[rows]
        centre, root = z.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(z.T)) + 1e-14 * np.eye(dim))
        inverse = np.linalg.inv(root)
        for move in range(moves * (4 if level == 1 else 1)):
            sizes = np.minimum(np.exp(rng.uniform(-3, 1, (particles, 1))), 1)
            if move % 2:  # differential evolution, which at full size jumps between modes
                new, odds = z + sizes * (z[rng.permutation(particles)] - z[rng.permutation(particles)]), 0
            else:  # Crank–Nicolson about the particles' Gaussian
                old = (z - centre) @ inverse.T
                mixed = np.sqrt(1 - sizes) * old + np.sqrt(sizes) * rng.normal(size=z.shape)
                new, odds = centre + mixed @ root.T, (mixed**2 - old**2).sum(1) / 2
            fresh = log_likelihood(new)
            taken = -rng.exponential(size=particles) < odds + level * (fresh - values) + (z**2 - new**2).sum(1) / 2
            z[taken], values[taken] = new[taken], fresh[taken]
    return z
