"""What else the runs of a job can answer: forecasts, the evidence, and new data.

python -m benchmarks.reuse forecasts evidence update speed --resume results.jsonl
"""

import time
import warnings
from functools import partial
from statistics import median

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Normal

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.suite import DRAWS, SEEDS, Row, available, load, middle, suite

EVIDENCE = [
    (Row("flu_school", 300, None), "native"),
    (Row("lynx_hare", 400, None), "known"),
    (Row("lynx_hare", 400, None), "native"),
    (Row("bruno", 750, None), "known"),
    (Row("hymod", 350, None), "known"),
]
PROPOSALS = 40_000


def solve(problem, **options) -> tl.Posterior:
    with warnings.catch_warnings(action="ignore"):
        return tl.solve(problem, num_samples=DRAWS, **options)


def forecasts(results: Results) -> None:
    """The suite's own score, with the forecasts as outputs that are not observed."""
    print("| problem | runs | limit | forecasts | parameters | passed |\n" + "| --- " * 6 + "|")
    for row in available([Row("lynx_hare", 400, 0.10), Row("aquifer", 300, 0.20)]):
        score = partial(suite("score").solve, load(row), "known", row.budget, forecasts=True)
        trials = [results.get(f"forecasts {row} {seed}", partial(score, seed)) for seed in SEEDS]
        pairs = (
            ", ".join(f"{median(each[prefix + key] for each in trials):.3f}" for key in ("mean", "spread"))
            for prefix in ("forecast ", "")
        )
        passed = sum(each["verdict"] == "approximate" for each in trials)
        print("|", " | ".join(map(str, [row, row.budget, row.limit, *pairs, passed])), "|", flush=True)


def true_evidence(row: Row, version: str) -> dict:
    """Importance sampling on the model itself, in the priors' normal scores, from a Student t that adapts twice."""
    case = load(row)
    priors = [*case.prior, *case.unknowns.values()] if version == "native" else case.prior
    posterior, random = solve(suite("score").pose(case, version), budget=row.budget, seed=100), np.random.default_rng(0)
    draws = np.column_stack([posterior.samples, *posterior.unknowns.values()])
    z = stats.norm.ppf(np.column_stack([prior.cdf(column) for prior, column in zip(priors, draws.T, strict=True)]))
    weights = np.ones(len(z))
    for count in PROPOSALS // 4, PROPOSALS // 4, PROPOSALS:
        proposal = stats.multivariate_t(np.average(z, 0, weights), np.cov(z.T, aweights=weights), 4, seed=random)
        z = proposal.rvs(count)
        x = np.column_stack([prior.ppf(stats.norm.cdf(c.clip(-8, 8))) for prior, c in zip(priors, z.T, strict=True)])
        logs = np.array([_log_likelihood(case, version, point) for point in x])
        logs = np.nan_to_num(logs, nan=-np.inf) + stats.norm.logpdf(z).sum(1) - proposal.logpdf(z)
        weights = count * special.softmax(logs)
    return {"value": special.logsumexp(logs) - np.log(count), "error": weights.std() / count**0.5}


def _log_likelihood(case, version: str, point: np.ndarray) -> float:
    outputs = case.forward(point[: len(case.names)])
    if version == "known":
        return float(np.sum(-0.5 * ((case.y - outputs) / case.sigma) ** 2 - np.log(case.sigma * (2 * np.pi) ** 0.5)))
    unknowns = dict(zip(case.unknowns, torch.tensor(point[len(case.names) :, None]), strict=True))
    try:
        return float(case.observe(torch.tensor(outputs), **unknowns).log_prob(torch.tensor(case.y)).sum())
    except ValueError:  # the density is not defined there
        return -np.inf


def evidence(results: Results) -> None:
    """Over 20 seeds: how far the estimates are off, and how often twice their standard error covers that."""
    print(
        "| problem | ln p(y) | given | median error | largest | median standard error | covered |\n"
        + "| --- " * 7
        + "|"
    )
    for row, version in EVIDENCE:

        def estimate(seed: int, row: Row = row, version: str = version) -> dict:
            return solve(suite("score").pose(load(row), version), budget=row.budget, seed=seed).log_evidence._asdict()

        truth = results.get(f"true evidence {row} {version}", partial(true_evidence, row, version))
        trials = [results.get(f"evidence {row} {version} {seed}", partial(estimate, seed)) for seed in range(20)]
        gaps, errors = np.array([(each["estimate"] - truth["value"], each["error"]) for each in trials]).T
        gaps, errors = np.abs(gaps[np.isfinite(gaps)]), errors[np.isfinite(gaps)]
        covered = (gaps < 2 * np.hypot(errors, truth["error"])).sum()
        figures = (f"{figure:.3f}" for figure in (np.median(gaps), gaps.max(initial=0), np.median(errors)))
        cells = f"{row}, {version}", "{value:.3f} ± {error:.3f}".format(**truth), len(gaps), *figures, covered
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def updated(row: Row, series: int, seed: int, reuses: bool) -> dict:
    """All the data on a quarter of the budget, after a job that saw the first two thirds of each series."""
    case, score = load(row), suite("score")
    whole, length = score.pose(case, "known"), len(case.y) // series
    early = np.where(np.arange(len(case.y)) % length < 2 * length // 3, case.y, np.nan)
    first = tl.InverseProblem(whole.forward, whole.prior, whole.noise, early)
    runs = solve(first, budget=row.budget, seed=seed).runs if reuses else None
    posterior = solve(whole, budget=row.budget // 4, runs=runs, seed=seed)
    error, spread = score.errors(case, "known", case.names, posterior.samples)
    return {"error": error, "spread": spread, "passed": posterior.diagnostics.verdict == "approximate"}


def update(results: Results) -> None:
    """With the old runs, and without."""
    print("| problem | new runs | limit | with the old runs | passed | without them |\n" + "| --- " * 6 + "|")
    for row, series in (Row("lynx_hare", 400, 0.10), 2), (Row("hymod", 350, 0.10), 1):
        old, new = (
            [
                results.get(f"update {row} {seed} {reuses}", partial(updated, row, series, seed, reuses))
                for seed in SEEDS
            ]
            for reuses in (True, False)
        )
        cells = row, row.budget // 4, row.limit, middle(old), sum(each["passed"] for each in old), middle(new)
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def speed(_: Results) -> None:
    """4,000 predictions of 1,000 outputs, beside the job that they follow."""
    times = torch.linspace(0, 3, 1000, dtype=torch.float64)

    def model(x):
        return (0.5 * x[:, :1] - (0.3 * x[:, 1:2]).exp() * times).exp() * (x[:, 2:3] + 4 * times).cos() + 0.1 * x[:, 3:]

    for observed in 500, 1000:
        data = model(torch.full((1, 4), 0.5, dtype=torch.float64))[0].where(torch.arange(1000) < observed, torch.nan)
        problem = tl.InverseProblem(model, Normal(torch.zeros(4, dtype=torch.float64), 1.0), Normal(0.0, 0.2), data)
        marks = [time.perf_counter()]
        posterior = solve(problem, budget=300, seed=0)
        for _ in range(2):
            marks.append(time.perf_counter())
            posterior.predict(noise=True)
        job, first, second = np.diff([*marks, time.perf_counter()])
        print(f"{observed} observed: solve {job:.1f} s, the first predict {first:.2f} s, the second {second:.2f} s")


if __name__ == "__main__":
    run_resumable_parts(__doc__, forecasts, evidence, update, speed)
