"""The questions after a calibration, on problems of the suite.

python -m benchmarks.questions worth blunders later --resume results.jsonl
"""

import csv
import warnings
from dataclasses import replace
from functools import cache, partial
from statistics import median

import numpy as np
import torch
from torch.distributions import Normal

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.suite import Row, available, load, suite

AQUIFER = Row("aquifer", 300, None)
CANDIDATES = {"head_7_20": 0.1, "head_20_31": 0.1, "head_33_8": 0.1, "drawdown_21_19": 0.3, "lnk_20_21": 0.2}  # sds
MEASUREMENTS = 2  # that are simulated for each candidate
BLUNDERED = [Row("bruno", 750, None), Row("lynx_hare", 400, None), Row("hymod", 350, None)]
BLUNDERED += [Row("crosshole", 300, None), AQUIFER]
BLUNDER = 8  # noise sd
SEEDS = range(4)
LATER_RUNS = 40


def solve(problem: tl.InverseProblem, **options) -> tl.Posterior:
    with warnings.catch_warnings(action="ignore"):
        return tl.solve(problem, **options)


def print_table(header: list[str], rows: list[list]) -> None:
    for cells in header, ["---"] * len(header), *rows:
        print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|")


def candidates(log_k: np.ndarray) -> np.ndarray:
    """Three heads, the drawdown in a pumping test at the new well, and the conductivity of a core."""
    aquifer = suite("problems.aquifer")
    pumping = np.zeros_like(aquifer.source)
    pumping[aquifer.NEW_WELL] = aquifer.NEW_RATE
    fields = {
        "head": aquifer.solve(log_k, aquifer.source)[0],
        "drawdown": aquifer.solve(log_k, pumping)[0],
        "lnk": log_k.reshape(pumping.shape),
    }
    places = (name.split("_") for name in CANDIDATES)
    return np.array([fields[kind][int(column), int(row)] for kind, column, row in places])


def with_candidates(measured: dict[str, float]) -> tl.InverseProblem:
    """The aquifer with its forecasts and the candidates as outputs, of which some are `measured`."""
    case = load(AQUIFER)
    data = {"old": case.y} | dict.fromkeys([*case.forecast_names, *CANDIDATES], np.nan) | measured
    stds = np.r_[case.sigma, np.ones(len(case.forecast_names)), list(CANDIDATES.values())]
    model = tl.Simulator(lambda x: np.r_[case.forward(x), case.forecast(x), candidates(x)])
    return tl.InverseProblem(model, suite("score").pose(case, "known").prior, Normal(0.0, torch.tensor(stds)), data)


@cache
def before_measuring() -> tl.Posterior:
    return solve(with_candidates({}), budget=AQUIFER.budget, num_samples=2000, seed=0)


def forecast_variances(posterior: tl.Posterior) -> np.ndarray:
    return posterior.predict(outputs=load(AQUIFER).forecast_names, seed=0).var(0).numpy()


def claimed_worth() -> dict:
    posterior = before_measuring()
    table = tl.analysis.data_worth(posterior, list(CANDIDATES), load(AQUIFER).forecast_names, std=CANDIDATES)
    return {"worth": table.T.to_dict("list"), "variances": forecast_variances(posterior).tolist()}


def variances_after(name: str, seed: int) -> list[float]:
    """Those of the forecasts, after the job has gone on with a simulated measurement of one candidate."""
    before = before_measuring()
    random = np.random.default_rng(seed)
    truth = random.choice(before.realizations.inputs.numpy())
    value = candidates(truth)[list(CANDIDATES).index(name)] + CANDIDATES[name] * random.normal()
    problem = with_candidates({name: value})
    posterior = solve(problem, runs=before.runs, budget=AQUIFER.budget // 3, num_samples=2000, seed=seed)
    return forecast_variances(posterior).tolist()


def worth(results: Results) -> None:
    """`data_worth`, and in brackets the share of the variance that solving again removes."""
    claimed = results.get("worth", claimed_worth)
    rows = []
    for name in CANDIDATES:
        after = [
            results.get(f"worth {name} {seed}", partial(variances_after, name, seed)) for seed in range(MEASUREMENTS)
        ]
        removed = 1 - np.mean(after, axis=0) / claimed["variances"]
        pairs = zip(claimed["worth"][name], removed, strict=True)
        rows.append([name, *(f"{ours:.2f} ({theirs:.2f})" for ours, theirs in pairs)])
    print_table(["candidate", *load(AQUIFER).forecast_names], rows)


def simulated_job(row: Row, seed: int, blunder: float) -> dict:
    """A job on simulated data, one of which is off by so many sd.

    The truth is a draw of the prior for a field. Other priors span decades, so there it is the reference's median.
    """
    case = load(row)
    random = np.random.default_rng(seed)
    if isinstance(case.prior, list):
        with (case.references / "known.csv").open() as file:
            medians = {line["name"]: float(line["q50"]) for line in csv.DictReader(file)}
        truth = np.array([medians[name] for name in case.names])
    else:
        truth = random.multivariate_normal(case.prior.mean, case.prior.cov, method="cholesky")
    errors = random.normal(size=len(case.y))
    place = int(random.integers(len(errors)))
    errors[place] += blunder * random.choice([-1, 1])
    problem = suite("score").pose(replace(case, y=case.forward(truth) + case.sigma * errors), "known")
    table = tl.analysis.residuals(solve(problem, budget=row.budget, seed=seed))
    named = table.index[table["beyond_chance"]].tolist()
    return {"place": place, "named": named, "residual": table["residual"][place]}


def blunders(results: Results) -> None:
    """How often a blunder is named first, and how often clean data are named at all."""
    rows = []
    for row in available(BLUNDERED):
        spoilt, clean = (
            [results.get(f"blunder {row} {seed} {size}", partial(simulated_job, row, seed, size)) for seed in SEEDS]
            for size in (BLUNDER, 0)
        )
        found = sum(job["named"][:1] == [job["place"]] for job in spoilt)
        alarms = sum(bool(job["named"]) for job in clean)
        sizes = ", ".join(f"{abs(job['residual']):.1f}" for job in spoilt)
        rows.append([row, row.budget, f"{found} of {len(spoilt)}", sizes, f"{alarms} of {len(clean)}"])
    print_table(["problem", "runs", "blunders named first", "their residuals", "clean jobs that name any"], rows)


def later_job(seed: int) -> dict:
    """The errors of the aquifer's forecasts, if they are first thought of after the calibration."""
    case = load(AQUIFER)
    errors = partial(suite("score").errors, case, "known", case.forecast_names)
    whole = suite("score").pose(case, "known", forecasts=True)
    first = solve(suite("score").pose(case, "known"), budget=AQUIFER.budget, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        scenario = first.predict(model=tl.Simulator(case.forecast), budget=LATER_RUNS, seed=seed)
    lacking = torch.full((len(first.runs), len(case.forecast_names)), torch.nan)
    runs = first.runs[:]
    runs.outputs = torch.cat([runs.outputs, lacking], dim=1)
    second = solve(whole, runs=runs, budget=LATER_RUNS, seed=seed)
    return {"predict(model=)": errors(scenario), "solve(runs=)": errors(second.predict(seed=seed)[:, len(case.y) :])}


def later(results: Results) -> None:
    """Forecasts from 40 more runs: as a scenario, and as outputs that the old runs lack."""
    jobs = [results.get(f"later {seed}", partial(later_job, seed)) for seed in range(3)]
    rows = []
    for way in jobs[0]:
        means, spreads = zip(*(job[way] for job in jobs), strict=True)
        rows.append([f"`{way}`", median(means), max(means), median(spreads), max(spreads)])
    print_table(["asked by", "mean error", "largest", "spread error", "largest"], rows)


if __name__ == "__main__":
    run_resumable_parts(__doc__, worth, blunders, later)
