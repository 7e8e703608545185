"""Fields whose sd and length are unknown: against quadrature for a linear model, and by coverage on an aquifer."""

from functools import partial

import numpy as np
import torch
from scipy import stats
from scipy.spatial.distance import cdist
from torch.distributions import Normal

import torchlis as tl
from benchmarks.catalog.jobs import load, squared_residuals, timed_solve
from benchmarks.renewal.markdown import middle, number, paragraph, ranged, tally, values
from benchmarks.renewal.table import Rows, Table, seeded

POINTS, DATA, NOISE = 700, 45, 0.1
SEEDS, TRUTHS = 3, 20
STD, LENGTH = stats.lognorm(0.5), stats.lognorm(0.5, scale=0.25)


def matern(distances, length):
    """The correlation of smoothness 3/2."""
    scaled = 3**0.5 * distances / length
    return (1 + scaled) * np.exp(-scaled)


def quadrature(points, rows, data, noise, nodes=61):
    """The means and sds of the sd, the length and the field, if data = rows @ field + N(0, noise²)."""
    steps = np.linspace(-4.5, 4.5, nodes)
    distances = cdist(points, points)
    logs, firsts, seconds = [], [], []
    for v, length in zip(steps, LENGTH.ppf(stats.norm.cdf(steps)), strict=True):
        cross = rows @ matern(distances, length)
        values, axes = np.linalg.eigh(cross @ rows.T)
        cross = axes.T @ cross
        for u, std in zip(steps, STD.ppf(stats.norm.cdf(steps)), strict=True):
            variances = std**2 * values + noise**2
            logs.append(-(u**2 + v**2 + np.sum((data @ axes) ** 2 / variances + np.log(variances))) / 2)
            mean = std**2 * (data @ axes / variances) @ cross
            firsts.append([std, length, *mean])
            seconds.append([std**2, length**2, *(mean**2 + std**2 - std**4 / variances @ cross**2)])
    weights = np.exp(logs - np.max(logs))
    mean, second = (np.average(each, 0, weights) for each in (firsts, seconds))
    return mean, np.sqrt(second - mean**2)


def linear_trial(budget: int, seed: int) -> dict:
    """Each datum is an average about a place. The truth has an sd and a length from their priors."""
    random = np.random.default_rng(seed)
    points = random.uniform(size=(POINTS, 2))
    rows = np.exp(-(cdist(points[:DATA], points) ** 2) / (2 * 0.03**2))
    rows /= rows.sum(1, keepdims=True)
    root = np.linalg.cholesky(matern(cdist(points, points), LENGTH.rvs(random_state=random)) + 1e-9 * np.eye(POINTS))
    data = STD.rvs(random_state=random) * rows @ root @ random.normal(size=POINTS) + NOISE * random.normal(size=DATA)
    prior = tl.FieldPrior.on_points(points, std=STD, length_scale=LENGTH)
    problem = tl.InverseProblem(tl.Simulator(lambda x: rows @ x), prior, Normal(0.0, NOISE), data)
    posterior, found = timed_solve(problem, budget=budget, seed=seed)
    draws = np.column_stack([*posterior.unknowns.values(), posterior.samples])
    mean, sd = quadrature(points, rows, data, NOISE)
    gaps = np.stack([(draws.mean(0) - mean) / sd, np.log(draws.std(0) / sd)])
    return found | {
        "std": abs(gaps[:, 0]).max(),
        "length_scale": abs(gaps[:, 1]).max(),
        "cells": np.sqrt((gaps[:, 2:] ** 2).mean(1)).max(),
    }


def coverage_trial(budget: int, seed: int) -> dict:
    """Whether the 90% intervals hold a truth that was drawn from the prior."""
    case = load("aquifer")
    side = round(len(case.names) ** 0.5)
    field = partial(tl.FieldPrior, (side, side), mean=float(np.log(10)), smoothness=0.5, spacing=100)
    random = np.random.default_rng(seed)
    priors = {"std": stats.lognorm(0.4), "length_scale": stats.lognorm(0.5, scale=1000)}
    truth = {name: prior.rvs(random_state=random) for name, prior in priors.items()}
    torch.manual_seed(seed)
    cells = field(**truth).sample().double().numpy()
    data = case.forward(cells) + case.sigma * random.normal(size=len(case.sigma))
    problem = tl.InverseProblem(
        tl.Simulator(case.forward), field(**priors), Normal(0.0, torch.tensor(case.sigma)), data
    )
    posterior, found = timed_solve(problem, budget=budget, seed=seed)

    def covered(draws, value) -> float:
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        return float(np.mean((low < value) & (value < high)))

    found |= {name: covered(posterior.unknowns[name], value) for name, value in truth.items()}
    found["cells"] = covered(posterior.samples, cells)
    found["chi2"] = float(squared_residuals(problem, posterior.realizations.outputs).mean(1).median())
    return found


def describe_linear(found: list[dict]) -> str:
    worst = max(max(values(found, key)) for key in ("std", "length_scale", "cells"))
    return (
        f"On the linear model, the larger of the two errors is {middle(found, 'std')} for the sd, "
        f"{middle(found, 'length_scale')} for the length and {middle(found, 'cells')} for the field. "
        f"The worst of any seed is {number(worst)}, and {tally(found)} jobs passed."
    )


def describe_coverage(found: list[dict]) -> str:
    return (
        f"On the aquifer, the 90% intervals held the true sd in {tally(found, 'std')} cases, the true length in "
        f"{tally(found, 'length_scale')}, and {np.mean(values(found, 'cells')):.0%} of the cells. The realizations had "
        f"a χ² of {ranged(values(found, 'chi2'))}, and {tally(found)} jobs passed."
    )


def describe(rows: Rows) -> str:
    describers = {"linear": describe_linear, "aquifer": describe_coverage}
    return "\n\n".join(paragraph(describers[name](row["solve"])) for name, row in rows.items())


TABLE = Table(
    {"linear": {"solve": seeded(SEEDS, linear_trial, 450)}, "aquifer": {"solve": seeded(TRUTHS, coverage_trial, 400)}},
    {"variograms": describe},
)
