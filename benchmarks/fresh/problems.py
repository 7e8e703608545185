"""A problem for each seed: a model, priors, a kind of noise, flaws in the runs, data and a budget."""

import zlib

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtr
from torch.distributions import HalfNormal, Normal, Poisson, StudentT

import torchlis as tl
from benchmarks.fresh import reference
from benchmarks.fresh.models import FAMILIES, log_uniform

NOISES = {"known": 0.6, "unknown": 0.12, "heavy": 0.08, "counts": 0.08, "stochastic": 0.12}  # and their shares
# Each is a prior of about this width for a parameter of the model, or for its exponential.
PRIORS = {
    "normal": lambda width: (stats.norm(0, width), False),
    "uniform": lambda width: (stats.uniform(-2 * width, 4 * width), False),
    "laplace": lambda width: (stats.laplace(0, 0.7 * width), False),
    "gamma": lambda width: (stats.gamma(4, -2 * width, width / 2), False),
    "lognormal": lambda width: (stats.lognorm(min(width, 0.7)), True),
    "loguniform": lambda width: (stats.loguniform(np.exp(-2 * min(width, 1)), np.exp(2 * min(width, 1))), True),
}
_GRID = np.linspace(-7, 7, 5601)  # of z, for the priors' quantiles
_DEGREES = 4  # of freedom of the heavy-tailed noise


class FreshProblem:
    """The truth is a draw from the prior, so the problem is posed correctly."""

    def __init__(self, seed: int) -> None:
        self.seed, rng = seed, np.random.default_rng([seed, 0])
        family = FAMILIES[seed % len(FAMILIES)]
        self.family, (self.dim, self._model) = family.__name__, family(rng)
        self.width, kinds = log_uniform(rng, 0.5, 3), rng.choice(list(PRIORS), rng.integers(1, 3))
        self.priors, logs = zip(*(PRIORS[kind](self.width) for kind in rng.choice(kinds, self.dim)), strict=True)
        self.noise, self.sd = str(rng.choice(list(NOISES), p=list(NOISES.values()))), log_uniform(rng, 0.01, 0.3)
        self._logs, self._unknown = np.array(logs), [stats.halfnorm(0, 2 * self.sd)] * (self.noise == "unknown")
        self._quantiles = [prior.ppf(ndtr(_GRID)) for prior in (*self.priors, *self._unknown)]
        self.digits, self.failing = rng.choice([0, 4, 6], p=[0.8, 0.1, 0.1]), rng.choice([0, 0.1], p=[0.8, 0.2])
        self.budget = int(np.clip(self.dim * log_uniform(rng, 5, 100), 30, 500))
        self.data = self._observe(self.outputs(self.to_user(rng.normal(size=(1, self.dim))))[0], rng)

    def to_user(self, z: np.ndarray) -> np.ndarray:
        """The parameters, and the unknown sd if z has a column for it."""
        places = (np.clip(z, _GRID[0], _GRID[-2]) - _GRID[0]) / (_GRID[1] - _GRID[0])
        below, table, columns = places.astype(int), np.array(self._quantiles), np.arange(z.shape[1])
        return table[columns, below] + (places - below) * (table[columns, below + 1] - table[columns, below])

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """Of the flawless model, (n, d) -> (n, outputs). For counts they are the rates."""
        outputs = self._model(np.where(self._logs, np.log(np.abs(x) + 1e-300), x))
        return np.logaddexp(0, outputs) / self.sd**2 / 4 + 0.1 if self.noise == "counts" else outputs

    def pose(self) -> tl.InverseProblem:
        """With a model that may print few digits, lose runs, or add noise of its own."""
        rng = np.random.default_rng([self.seed, 1])

        def simulate(x: np.ndarray) -> np.ndarray:
            outputs = self.outputs(x)
            outputs = outputs + self.sd * rng.normal(size=outputs.shape) * (self.noise == "stochastic")
            if self.digits:
                outputs = np.char.mod(f"%.{self.digits}g", outputs).astype(float)
            outputs[[zlib.crc32(row.tobytes()) < self.failing * 2**32 for row in x]] = np.nan
            return outputs

        noise = {
            "unknown": tl.ObservationModel(lambda g, sd: Normal(g, sd), {"sd": HalfNormal(2 * self.sd)}),
            "heavy": tl.ObservationModel(lambda g: StudentT(_DEGREES, g, self.sd)),
            "counts": tl.ObservationModel(Poisson),
        }.get(self.noise, Normal(0.0, self.sd))
        prior, model = {f"x{i}": prior for i, prior in enumerate(self.priors)}, tl.Simulator(simulate, batched=True)
        return tl.InverseProblem(model, prior, noise, torch.tensor(self.data), stochastic=self.noise == "stochastic")

    def moments(self) -> dict:
        """The reference, over the parameters and the unknown."""
        rng = np.random.default_rng([self.seed, 2])
        return reference.moments(self.log_likelihood, self.to_user, len(self._quantiles), rng)

    def _observe(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.noise == "counts":
            return rng.poisson(outputs).astype(float)
        errors = rng.standard_t(_DEGREES, len(outputs)) if self.noise == "heavy" else rng.normal(size=len(outputs))
        return outputs + self.sd * errors

    def log_likelihood(self, z: np.ndarray) -> np.ndarray:
        x = self.to_user(z)
        outputs, sd = self.outputs(x[:, : self.dim]), x[:, self.dim :] if self._unknown else self.sd
        if self.noise == "counts":
            return (self.data * np.log(outputs) - outputs).sum(1)
        squares = ((outputs - self.data) / sd) ** 2
        terms = (_DEGREES + 1) * np.log1p(squares / _DEGREES) if self.noise == "heavy" else squares + 2 * np.log(sd)
        return -terms.sum(1) / 2
