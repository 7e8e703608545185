"""Families of small models. Each draws one member: its number of parameters, and a map (n, d) -> (n, outputs).

Parameters are of the order of 1, and so are the outputs.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

Member = tuple[int, Callable[[np.ndarray], np.ndarray]]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _mixing(rng: Generator, rows: int, columns: int) -> np.ndarray:
    """A random matrix whose singular values fall off, so that some directions are hardly informed."""
    left, _, right = np.linalg.svd(rng.normal(size=(rows, columns)), full_matrices=False)
    return left * np.arange(1, len(right) + 1) ** -rng.uniform(0, 2) @ right * (columns / len(right)) ** 0.5


def quadratic(rng: Generator) -> Member:
    dim = round(log_uniform(rng, 2, 40))
    outputs, curvature = rng.integers(max(dim // 2, 2), 2 * dim + 5), log_uniform(rng, 0.003, 0.3)
    slope, first, second = (_mixing(rng, dim, outputs) for _ in range(3))
    return dim, lambda x: x @ slope + curvature * (x @ first) * (x @ second)


def saturating(rng: Generator) -> Member:
    dim, gain = round(log_uniform(rng, 2, 20)), log_uniform(rng, 0.2, 2)
    inner, bias = gain * _mixing(rng, dim, dim + 3), rng.normal(size=dim + 3) / 2
    outer = _mixing(rng, dim + 3, rng.integers(dim, 3 * dim + 5))
    return dim, lambda x: np.tanh(x @ inner + bias) @ outer / gain


def decays(rng: Generator) -> Member:
    count, times = rng.integers(1, 4), np.geomspace(0.02, 20, rng.integers(10, 30))
    rates = np.linspace(-1.5, 1.5, count + 2)[1:-1] * rng.uniform(1, 3)
    return 2 * count, lambda x: sum(
        np.exp(x[:, [2 * k]] / 2 - np.exp(rates[k] + x[:, [2 * k + 1]] / 2) * times) for k in range(count)
    )


def dose_response(rng: Generator) -> Member:
    doses = np.linspace(-3, rng.uniform(0, 3), rng.integers(8, 25))
    return (
        4,
        lambda x: x[:, :1] / 3 + np.exp(x[:, 1:2] / 2) * (1 + np.tanh(np.exp(x[:, 2:3] / 3) * (doses - x[:, 3:]) / 2)),
    )


def oscillator(rng: Generator) -> Member:
    times, pitch = np.sort(rng.uniform(0, rng.uniform(2, 8), rng.integers(15, 40))), log_uniform(rng, 0.05, 0.3)
    return (
        4,
        lambda x: (
            np.exp(x[:, :1] / 3 - 0.2 * np.exp(x[:, 1:2] / 2) * times)
            * np.cos(2 * np.exp(pitch * x[:, 2:3]) * times + x[:, 3:] / 2)
        ),
    )


def peaks(rng: Generator) -> Member:
    count, places = rng.integers(1, 3), np.linspace(-4, 4, rng.integers(20, 40))
    centres = np.linspace(-1, 1, count + 2)[1:-1] * rng.uniform(2, 6)

    def peak(x: np.ndarray, centre: float) -> np.ndarray:
        return np.exp(x[:, :1] / 3 - ((places - centre - x[:, 1:2] / 2) / np.exp(x[:, 2:] / 4)) ** 2)

    return 3 * count + 1, lambda x: x[:, -1:] / 4 + sum(peak(x[:, 3 * k : 3 * k + 3], centres[k]) for k in range(count))


def arrivals(rng: Generator) -> Member:
    """Times at which sensors hear a source. If they lie nearly in a line, its mirror image fits too."""
    sensors = rng.normal(size=(rng.integers(4, 12), 2)) * [2, log_uniform(rng, 0.01, 2)]
    return 4, lambda x: np.linalg.norm(x[:, None, :2] - sensors, axis=2) * np.exp(x[:, 2:3] / 8) + x[:, 3:] / 3


def conduction(rng: Generator) -> Member:
    """Temperatures along a rod, from the cosine modes of its log-resistance."""
    dim, cells = round(log_uniform(rng, 4, 30)), (np.arange(32) + 0.5) / 32
    orders = np.arange(dim)[:, None]
    modes = np.cos(np.pi * orders * cells) * (orders + 1.0) ** -rng.uniform(0.7, 1.5) * rng.uniform(0.2, 0.6)
    before = cells[:, None] < rng.uniform(0.05, 1, rng.integers(5, 20))
    return dim, lambda x: np.exp(x @ modes) @ before / 16


def bananas(rng: Generator) -> Member:
    dim, bend = rng.integers(2, 9), log_uniform(rng, 0.05, 0.7)
    kept = rng.permutation(dim - 1)[: rng.integers(1, dim)]
    return dim, lambda x: (x[:, 1:] - bend * x[:, :-1] ** 2)[:, kept]


def reactions(rng: Generator) -> Member:
    """Rates of steps in series, which the slowest sets. The faster ones are bounded from one side only."""
    dim = rng.integers(2, 9)
    loads = rng.exponential(size=(dim, rng.integers(dim, 3 * dim + 5))) ** 2
    return dim, lambda x: np.log(np.exp(-x) @ loads / dim)


def uptake(rng: Generator) -> Member:
    """Rates that saturate. At low doses only a ratio is known, and each of its two parts has a long tail."""
    count = rng.integers(1, 3)
    doses = np.linspace(0.1, 1, rng.integers(6, 15)) * log_uniform(rng, 0.3, 10)

    def rate(x: np.ndarray) -> np.ndarray:
        return np.exp(x[:, :1] / 2) * doses / (np.exp(x[:, 1:]) + doses)

    return 2 * count, lambda x: np.hstack([rate(x[:, 2 * k : 2 * k + 2]) for k in range(count)])


def echo(rng: Generator) -> Member:
    """A faint pulse on a slope. If it can pass for noise, its place has a plateau as wide as the prior."""
    times = np.linspace(-4, 4, rng.integers(20, 40))
    height = log_uniform(rng, 0.05, 1)
    return 4, lambda x: height * np.exp(x[:, :1] - (times - x[:, 1:2]) ** 2) + x[:, 2:3] / 3 + x[:, 3:] * times / 12


def mirror(rng: Generator) -> Member:
    """One combination is seen through its square, and only weakly by itself. Its mirror image is a faint mode."""
    dim = rng.integers(2, 9)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    hint = log_uniform(rng, 0.01, 0.3)
    centre = rng.normal() / 3
    return dim, lambda x: np.hstack([(x @ turn[:, :1] - centre) ** 2 / 2, hint * x @ turn[:, :1], x @ turn[:, 1:]])


def field(rng: Generator) -> Member:
    """Local power means of a lognormal field on a square, from its cosine modes."""
    side = rng.integers(6, 10)
    orders = np.arange(side)
    cells = (orders + 0.5) / side
    waves = np.cos(np.pi * orders[:, None] * cells)
    sizes = (1 + np.add.outer(orders**2, orders**2).ravel() / rng.uniform(2, 8)) ** -1.0
    modes = np.kron(waves, waves) * sizes[:, None] / np.linalg.norm(sizes) * rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)
    across, down = np.exp(-(((cells - rng.uniform(size=(2, rng.integers(8, 25), 1))) / rng.uniform(0.15, 0.3)) ** 2))
    windows = (across[:, :, None] * down[:, None]).reshape(len(down), -1).T
    return side**2, lambda x: np.log(np.exp(x @ modes) @ windows / windows.sum(0))


FAMILIES = quadratic, saturating, decays, dose_response, oscillator, peaks, arrivals, conduction, bananas, reactions
AWKWARD = uptake, echo, mirror, field
