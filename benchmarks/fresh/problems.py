"""A problem for each seed: a model, priors, a kind of noise, flaws in the runs, data and a budget."""

import zlib
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtr
from torch.distributions import HalfNormal, Normal, Poisson, StudentT

import torchlis as tl
from benchmarks.fresh import reference
from benchmarks.fresh.models import AWKWARD, FAMILIES, log_uniform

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


class Menu(NamedTuple):
    """Families of models, kinds of noise with their shares, and the share of problems that have forecasts."""

    families: tuple = FAMILIES
    noises: dict[str, float] = NOISES
    forecasts: float = 0.0


PLAIN = Menu()
FULL = Menu(FAMILIES + AWKWARD, NOISES | {"known": 0.5, "spread": 0.1}, 0.25)


class FreshProblem:
    """The truth is a draw from the prior, so the problem is posed correctly.

    Under the noise "spread", the model's last output scales the sd of the others' errors. Forecasts are a lognormal
    amount, its excess over a threshold, and whether there is any.
    """

    def __init__(self, seed: int, menu: Menu = PLAIN) -> None:
        self.seed, rng = seed, np.random.default_rng([seed, 0])
        family = menu.families[seed % len(menu.families)]
        self.family, (self.dim, self._model) = family.__name__, family(rng)
        self.width, kinds = log_uniform(rng, 0.5, 3), rng.choice(list(PRIORS), rng.integers(1, 3))
        self.priors, logs = zip(*(PRIORS[kind](self.width) for kind in rng.choice(kinds, self.dim)), strict=True)
        self.noise = str(rng.choice(list(menu.noises), p=list(menu.noises.values())))
        self.sd = log_uniform(rng, 0.01, 0.3)
        self._logs, self._unknown = np.array(logs), [stats.halfnorm(0, 2 * self.sd)] * (self.noise == "unknown")
        self._quantiles = [prior.ppf(ndtr(_GRID)) for prior in (*self.priors, *self._unknown)]
        self.digits, self.failing = rng.choice([0, 4, 6], p=[0.8, 0.1, 0.1]), rng.choice([0, 0.1], p=[0.8, 0.2])
        self.budget = int(np.clip(self.dim * log_uniform(rng, 5, 100), 30, 500))
        truth = self.to_user(rng.normal(size=(1, self.dim)))
        self.data = self._observe(self.outputs(truth)[0], rng)
        self.has_forecasts = rng.uniform() < menu.forecasts and self.noise not in ("spread", "stochastic")
        self._lever = rng.normal(size=(self.dim, 1)) / self.dim**0.5 / self.width
        self._threshold = self._amount(truth)  # so that the posterior lies on both sides of it

    def to_user(self, z: np.ndarray) -> np.ndarray:
        """The parameters, and the unknown sd if z has a column for it."""
        places = (np.clip(z, _GRID[0], _GRID[-2]) - _GRID[0]) / (_GRID[1] - _GRID[0])
        below, table, columns = places.astype(int), np.array(self._quantiles), np.arange(z.shape[1])
        return table[columns, below] + (places - below) * (table[columns, below + 1] - table[columns, below])

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """Of the flawless model, (n, d) -> (n, outputs). For counts they are the rates."""
        outputs = self._model(self._plain(x))
        if self.noise == "spread":
            return np.hstack([outputs, np.exp(np.tanh(self._plain(x)[:, :1] / 2))])
        return np.logaddexp(0, outputs) / self.sd**2 / 4 + 0.1 if self.noise == "counts" else outputs

    def forecasts(self, x: np.ndarray) -> np.ndarray:
        """(n, d) -> (n, 3), or (n, 0) if it has none."""
        amount = self._amount(x)
        values = np.hstack([amount, np.maximum(amount - self._threshold, 0), amount > self._threshold])
        return values[:, : 3 * self.has_forecasts]

    def pose(self) -> tl.InverseProblem:
        """With a model that may print few digits, lose runs, or add noise of its own."""
        rng = np.random.default_rng([self.seed, 1])

        def simulate(x: np.ndarray) -> np.ndarray:
            outputs = self.outputs(x)
            outputs = outputs + self.sd * rng.normal(size=outputs.shape) * (self.noise == "stochastic")
            outputs = np.hstack([outputs, self.forecasts(x)])
            if self.digits:
                outputs = np.char.mod(f"%.{self.digits}g", outputs).astype(float)
            outputs[[zlib.crc32(row.tobytes()) < self.failing * 2**32 for row in x]] = np.nan
            return outputs

        noise = {
            "unknown": tl.ObservationModel(lambda g, sd: Normal(g, sd), {"sd": HalfNormal(2 * self.sd)}),
            "heavy": tl.ObservationModel(lambda g: StudentT(_DEGREES, g, self.sd)),
            "counts": tl.ObservationModel(Poisson),
            "spread": tl.ObservationModel(
                lambda g: Normal(g[..., :-1], self.sd * g[..., -1:]), outputs=len(self.data) + 1
            ),
        }.get(self.noise, Normal(0.0, self.sd))
        prior, model = {f"x{i}": prior for i, prior in enumerate(self.priors)}, tl.Simulator(simulate, batched=True)
        data = torch.tensor(np.r_[self.data, [np.nan] * 3 * self.has_forecasts])
        return tl.InverseProblem(model, prior, noise, data, stochastic=self.noise == "stochastic")

    def moments(self) -> dict:
        """The reference, over the parameters, the unknown and the forecasts."""
        rng = np.random.default_rng([self.seed, 2])
        return reference.moments(self.log_likelihood, self._scored, len(self._quantiles), rng)

    def _scored(self, z: np.ndarray) -> np.ndarray:
        x = self.to_user(z)
        return np.hstack([x, self.forecasts(x[:, : self.dim])])

    def _plain(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logs, np.log(np.abs(x) + 1e-300), x)

    def _amount(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._plain(x) @ self._lever)

    def _observe(self, outputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.noise == "counts":
            return rng.poisson(outputs).astype(float)
        if self.noise == "spread":
            return rng.normal(outputs[:-1], self.sd * outputs[-1])
        errors = rng.standard_t(_DEGREES, len(outputs)) if self.noise == "heavy" else rng.normal(size=len(outputs))
        return outputs + self.sd * errors

    def log_likelihood(self, z: np.ndarray) -> np.ndarray:
        x = self.to_user(z)
        outputs, sd = self.outputs(x[:, : self.dim]), x[:, self.dim :] if self._unknown else self.sd
        if self.noise == "counts":
            return (self.data * np.log(outputs) - outputs).sum(1)
        if self.noise == "spread":
            outputs, sd = outputs[:, :-1], sd * outputs[:, -1:]
        squares = ((outputs - self.data) / sd) ** 2
        terms = (_DEGREES + 1) * np.log1p(squares / _DEGREES) if self.noise == "heavy" else squares + 2 * np.log(sd)
        return -terms.sum(1) / 2
