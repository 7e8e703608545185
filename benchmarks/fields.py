"""`solve` on large nonlinear problems: its means, its forecasts and its realizations, and what more knowledge adds.

python -m benchmarks.fields table more --resume results.jsonl
"""

import resource
import tempfile
import time
import warnings
from functools import partial
from statistics import median

import numpy as np

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.problems import coompana, reference, without_gradients
from benchmarks.suite import DRAWS, SEEDS, WRONG, Row, available, best_setting, load, suite

ROWS = [
    Row("tomography", 600, 0.20),
    Row("tracer", 600, 0.33),
    Row("aquifer", 300, 0.10),
    Row("crosshole", 300, 0.05),
    Row("coompana", 1000, 0.30),
]
FREE, STAGES, FEWER_SEEDS = 300, (60, 180, 540), range(3)
COLUMNS = "error", "forecasts", "chi2", "members", "their spread", "estimate", "seconds", "gigabytes"


def pose(row: Row, forecasts: bool, gradients: bool):
    """The problem, and the functions that give the two errors of draws of its parameters and of its forecasts."""
    if row.name == "coompana":
        return without_gradients(coompana()), reference("coompana", 0).errors, None
    case, score = load(row), suite("score")
    of_forecasts = partial(score.errors, case, "known", case.forecast_names)
    problem = score.pose(case, "known", forecasts, gradients)
    return problem, partial(score.errors, case, "known", case.names), of_forecasts if forecasts else None


def prior_runs(row: Row, seed: int) -> tl.Runs:
    case = load(row)
    z = np.random.default_rng(seed).normal(size=(FREE, len(case.names)))
    inputs = suite("normal_scores").NormalScores(case).to_user(z)
    return tl.Runs(inputs, np.array([case.forward(x) for x in inputs]))


def trial(row: Row, seed: int, budgets=(), forecasts=False, gradients=False, free=False) -> dict:
    """One job. With `budgets`, it is finished at each in turn, and extended from its checkpoint."""
    problem, errors, forecast_errors = pose(row, forecasts, gradients)
    runs, start = prior_runs(row, seed) if free else None, time.process_time()
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        for budget in budgets or [row.budget]:
            options = {"runs": runs, "checkpoint": folder if budgets[1:] else None}
            posterior = tl.solve(problem, budget=budget, num_samples=DRAWS, seed=seed, **options)
    members, unseen, facts = posterior.realizations, problem.observation.isnan(), posterior.diagnostics
    found = {
        "seconds": time.process_time() - start,
        "error": float(errors(posterior.samples)[0]),
        "chi2": float(problem.whitened.observations.residuals(members.outputs).square().mean(1).median()),
        "members": len(members),
        "their spread": float(errors(members.inputs)[1]),
        "estimate": facts.estimated_error,
        "passed": facts.verdict == "approximate",
        "reasons": facts.reasons,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,  # the process's peak so far
    }
    if unseen.any():
        found["forecasts"] = float(forecast_errors(posterior.predict(seed=0)[:, unseen])[0])
    return found


def trials(results: Results, row: Row, seeds=SEEDS, **options) -> list[dict]:
    return [results.get(f"field {row} {row.budget} {options} {s}", partial(trial, row, s, **options)) for s in seeds]


def own_trials(results: Results, row: Row, seeds=SEEDS) -> list[dict]:
    return trials(results, row, seeds, forecasts=row.name in ("tomography", "tracer", "aquifer"))


def table(results: Results) -> None:
    """Medians over the seeds, beside the mean error and the spread error of ES-MDA at its best setting."""
    print("| problem | runs | limit | " + " | ".join(COLUMNS) + " | passed | wrong, and passed | ES-MDA |")
    print("| --- " * (len(COLUMNS) + 6) + "|")
    for row in available(ROWS):
        found = own_trials(results, row)
        figures = (f"{median(each[key] for each in found):.3g}" if key in found[0] else "" for key in COLUMNS)
        passed = [each["error"] for each in found if each["passed"]]
        cells = row, row.budget, row.limit, *figures, len(passed), sum(error > WRONG for error in passed)
        print("|", " | ".join(map(str, [*cells, best_setting(results, "esmda", row)])), "|", flush=True)


def more(results: Results) -> None:
    """The median mean error with more knowledge, and for a job that is extended twice."""
    print("| problem | alone | free runs | gradients | twice the budget | 60, 180, 540 | 540 |\n" + "| --- " * 7 + "|")
    for row in ROWS[:3]:
        some = partial(trials, results, row, FEWER_SEEDS)
        columns = [
            own_trials(results, row, FEWER_SEEDS),
            some(free=True),
            some(gradients=True) if load(row).pullback else [],
            some(budgets=(2 * row.budget,)),
            some(budgets=STAGES),
            some(budgets=STAGES[-1:]),
        ]
        cells = (f"{median(each['error'] for each in found):.3f}" if found else "no adjoint" for found in columns)
        print("|", " | ".join([row.name, *cells]), "|", flush=True)


if __name__ == "__main__":
    run_resumable_parts(__doc__, table, more)
