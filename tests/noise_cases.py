"""Problems of two parameters and one unknown, each with its density written again in SciPy, for quadrature."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import double, limit

TIMES = torch.linspace(0, 3, 24, dtype=torch.float64)
TRUTH = double([[0.4, -0.3]])
LAGS = (torch.arange(24)[:, None] - torch.arange(24)).abs().double()


def decay(x, times=TIMES):
    return 20 * (0.5 * x[:, :1] - (0.5 * x[:, 1:]).exp() * times).exp()


class Case(NamedTuple):
    """`log_density(outputs (n, 24), value)` is the data's, for one value of the unknown that has the `prior`."""

    function: Callable
    prior: object
    data: np.ndarray
    log_density: Callable

    def problem(self, forward=decay):
        noise = tl.ObservationModel(self.function, {"t": self.prior} if self.prior else None)
        return tl.InverseProblem(forward, td.Normal(torch.zeros(2).double(), 1.0), noise, self.data)


def _cases():
    random, clean = np.random.default_rng(0), decay(TRUTH)[0].numpy()
    noisy, counts = clean + 0.7 * random.normal(size=24), random.poisson(clean * 0.3).astype(float)
    wild, times = noisy + 300 * np.isin(np.arange(24), [2, 11, 12]), random.gamma(4, clean / 4)
    series = clean + random.multivariate_normal(np.zeros(24), 0.6 ** LAGS.numpy())
    kept = ~np.isin(np.arange(24), [0, 5, 6, 17])
    spread = random.negative_binomial(5, 5 / (5 + clean)).astype(float)

    def with_gaps(g, t):
        return stats.multivariate_normal(cov=(t ** LAGS.numpy())[kept][:, kept]).logpdf((series - g)[:, kept])

    def censored(g, t):
        limited = [stats.norm.logcdf(5, g[:, noisy <= 5], t), stats.norm.logsf(18, g[:, noisy >= 18], t)]
        measured = stats.norm.logpdf(noisy, g, t)[:, (noisy > 5) & (noisy < 18)]
        return np.hstack([*limited, measured]).sum(1)

    def given_the_last(g, t):
        errors = torch.nn.functional.pad((double(series) - g)[..., :-1], (1, 0))
        return td.Normal(g + t * errors, torch.where(TIMES == 0, 1.0, (1 - t**2).sqrt()))

    return {
        "unknown sd": Case(
            td_normal, stats.loguniform(1e-3, 1e3), noisy, lambda g, t: stats.norm.logpdf(noisy, g, t).sum(1)
        ),
        "outliers": Case(
            lambda g, t: td.StudentT(3.0, g, t),
            stats.halfnorm(scale=5),
            wild,
            lambda g, t: stats.t.logpdf(wild, 3, g, t).sum(1),
        ),
        "counts": Case(
            lambda g: td.Poisson(0.3 * g), None, counts, lambda g, _: stats.poisson.logpmf(counts, 0.3 * g).sum(1)
        ),
        "correlated with gaps": Case(
            lambda g, t: td.MultivariateNormal(g, t[..., None] ** LAGS),
            stats.uniform(0, 0.95),
            np.where(kept, series, np.nan),
            with_gaps,
        ),
        "conditional": Case(
            given_the_last,
            stats.uniform(0, 0.95),
            series,
            lambda g, t: stats.multivariate_normal(cov=t ** LAGS.numpy()).logpdf(series - g),
        ),
        "overdispersed": Case(
            lambda g, t: td.NegativeBinomial(1 / t, logits=(g * t).log()),
            stats.lognorm(1, scale=0.3),
            spread,
            lambda g, t: stats.nbinom.logpmf(spread, 1 / t, 1 / (1 + g * t)).sum(1),
        ),
        "censored": Case(
            lambda g, t: tl.Censored(td.Normal(g, t), low=5, high=18), stats.lognorm(1), noisy.clip(5, 18), censored
        ),
        "waiting times": Case(
            lambda g, t: td.Gamma(t, t / g),
            stats.lognorm(1, scale=3),
            times,
            lambda g, t: stats.gamma.logpdf(times, t, scale=g / t).sum(1),
        ),
    }


def td_normal(g, t):
    return td.Normal(g, t)


CASES = _cases()


class Answer(NamedTuple):
    """The mean, sd and kurtosis of both parameters and of the unknown's normal score; and ln p(y)."""

    mean: np.ndarray
    std: np.ndarray
    kurtosis: np.ndarray
    log_evidence: float


@cache
def quadrature(name):
    """By the midpoint rule, on a grid that is laid again about the mass until it resolves it."""
    case, centre, reach = CASES[name], np.zeros(3), np.full(3, 5.0)
    for _ in range(4):
        axes = [c + r * np.linspace(-1, 1, 45) for c, r in zip(centre, reach, strict=True)]
        axes[2] = axes[2] if case.prior else np.zeros(1)
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        outputs = decay(torch.from_numpy(grid[:, :, 0, :2].reshape(-1, 2))).numpy()
        values = case.prior.ppf(stats.norm.cdf(axes[2])) if case.prior else [None]
        dims, steps = 2 + bool(case.prior), reach / 22
        logs = np.stack([case.log_density(outputs, value) for value in values], -1).ravel()
        logs = np.nan_to_num(logs, nan=-np.inf) + stats.norm.logpdf(points := grid.reshape(-1, 3)[:, :dims]).sum(1)
        mean = (weights := special.softmax(logs)) @ points
        std = np.sqrt(weights @ (points - mean) ** 2)
        centre[:dims], reach[:dims] = mean, np.minimum(8 * np.maximum(std, steps[:dims] / 2), 6)
    kurtosis = weights @ ((points - mean) / std) ** 4
    return Answer(mean, std, kurtosis, special.logsumexp(logs) + np.log(steps[:dims]).sum())


def assert_matches(posterior, name):
    """Means and variances agree with quadrature, within the Monte Carlo error of the draws."""
    import arviz

    answer, case, chains = quadrature(name), CASES[name], posterior.to_arviz().posterior
    draws = chains["x"].to_numpy()
    if case.prior:
        draws = np.concatenate([draws, stats.norm.ppf(case.prior.cdf(chains["t"].to_numpy()))[..., None]], -1)
    white = np.moveaxis((draws - answer.mean) / answer.std, -1, 0)
    for column, kurtosis in zip(white, answer.kurtosis, strict=True):
        for values, variance in (column, 1), (column**2 - 1, kurtosis - 1):
            effective = min(float(arviz.ess(values, method="mean")), posterior.diagnostics.ess)
            assert abs(values.mean()) < limit(2 * len(white)) * (variance / effective) ** 0.5
