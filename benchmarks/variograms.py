"""Fields whose sd and length scale are unknown: against quadrature for a linear model, and by coverage on an aquifer.

python -m benchmarks.variograms linear coverage --resume results.jsonl
"""

import time
import warnings
from functools import partial
from statistics import median

import numpy as np
import torch
from scipy import stats
from scipy.spatial.distance import cdist
from torch.distributions import Normal

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.suite import SEEDS, Row, load

POINTS, DATA, NOISE, TRUTHS = 700, 45, 0.1, 20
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


def linear_trial(seed: int) -> dict:
    """Each datum is an average about a place. The truth has an sd and a length from their priors."""
    random = np.random.default_rng(seed)
    points = random.uniform(size=(POINTS, 2))
    rows = np.exp(-(cdist(points[:DATA], points) ** 2) / (2 * 0.03**2))
    rows /= rows.sum(1, keepdims=True)
    root = np.linalg.cholesky(matern(cdist(points, points), LENGTH.rvs(random_state=random)) + 1e-9 * np.eye(POINTS))
    data = STD.rvs(random_state=random) * rows @ root @ random.normal(size=POINTS) + NOISE * random.normal(size=DATA)
    prior = tl.FieldPrior.on_points(points, std=STD, length_scale=LENGTH)
    problem = tl.InverseProblem(tl.Simulator(lambda x: rows @ x), prior, Normal(0.0, NOISE), data)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        posterior = tl.solve(problem, budget=450, seed=seed)
    seconds = time.process_time() - start
    draws = np.column_stack([*posterior.unknowns.values(), posterior.samples])
    mean, sd = quadrature(points, rows, data, NOISE)
    gaps = np.stack([(draws.mean(0) - mean) / sd, np.log(draws.std(0) / sd)])
    errors = {
        "std": abs(gaps[:, 0]).max(),
        "length": abs(gaps[:, 1]).max(),
        "cells": np.sqrt((gaps[:, 2:] ** 2).mean(1)).max(),
    }
    return errors | {"passed": posterior.diagnostics.verdict == "approximate", "seconds": seconds}


def coverage_trial(seed: int) -> dict:
    case = load(Row("aquifer", 400, None))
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
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        posterior = tl.solve(problem, budget=400, seed=seed)

    def covered(draws, value) -> float:
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        return float(np.mean((low < value) & (value < high)))

    return {name: covered(posterior.unknowns[name], value) for name, value in truth.items()} | {
        "cells": covered(posterior.samples, cells),
        "chi2": float(np.median((((posterior.realizations.outputs.numpy() - data) / case.sigma) ** 2).mean(1))),
        "passed": posterior.diagnostics.verdict == "approximate",
        "seconds": time.process_time() - start,
    }


def linear(results: Results) -> None:
    """The larger of the mean error and the spread error: the median and the worst of the seeds."""
    trials = [results.get(f"variogram linear {seed}", partial(linear_trial, seed)) for seed in SEEDS]
    for key in "std", "length", "cells", "seconds":
        print(f"{key}: {median(each[key] for each in trials):.3g}, at worst {max(each[key] for each in trials):.3g}")
    print(f"Passed: {sum(each['passed'] for each in trials)} of {len(trials)}")


def coverage(results: Results) -> None:
    """How often the 90% intervals hold a truth that was drawn from the prior."""
    trials = [results.get(f"variogram aquifer {seed}", partial(coverage_trial, seed)) for seed in range(TRUTHS)]
    for key in "std", "length_scale", "cells", "passed":
        print(f"{key}: {sum(each[key] for each in trials):.1f} of {TRUTHS}")
    for key in "chi2", "seconds":
        print(f"{key}: {median(each[key] for each in trials):.3g}, at worst {max(each[key] for each in trials):.3g}")


if __name__ == "__main__":
    run_resumable_parts(__doc__, linear, coverage)
