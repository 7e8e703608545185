"""How the verdict holds on made-up problems. Its thresholds, and those of the search, were set on other seeds."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.catalog.jobs import WRONG, all_draws, timed_solve
from benchmarks.fresh import reference
from benchmarks.fresh.problems import FULL, FreshProblem
from benchmarks.renewal.markdown import grid, number, paragraph
from benchmarks.renewal.table import Rows, Table, Trial

FIRST_SEED, CASES = 30_000, 302
GOOD = 0.15
RARE = 0.2  # the sd of an event of 4%. The chance of a rarer one is not judged in its own sd
SHOWN = 0.01, 30  # the range to which the picture holds the errors


def truth(seed: int) -> dict:
    return FreshProblem(seed, FULL).moments()


def trial(seed: int) -> dict:
    """With the moments of the parameters, the unknown and the forecasts."""
    case = FreshProblem(seed, FULL)
    posterior, found = timed_solve(case.pose(), budget=case.budget, seed=seed)
    parts = [all_draws(posterior)]
    if case.has_forecasts:
        parts.append(np.asarray(posterior.predict(seed=0))[:, len(case.data) :])
    mean = np.concatenate([part.mean(0) for part in parts])
    sd = np.concatenate([part.std(0) for part in parts])
    return found | {"mean": mean.tolist(), "sd": sd.tolist(), "parameters": parts[0].shape[1]}


def true_error(found: dict, true: dict) -> float:
    """The largest of the mean error and the spread error, of the parameters and of the forecasts."""
    moments = np.array([found["mean"], found["sd"], true["mean"], true["sd"]])
    parameters, forecasts = np.split(moments, [found["parameters"]], axis=1)
    errors = reference.gaps(*parameters)
    if forecasts.size:
        errors += reference.gaps(*forecasts, RARE * np.array([0, forecasts[-1, 0], 1]))
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def judged(rows: Rows) -> list[dict]:
    """The results that have a reference, with their true errors."""
    pairs = ((row["solve"][0], row["reference"][0]) for row in rows.values())
    return [found | {"error": true_error(found, true)} for found, true in pairs if true]


def describe(rows: Rows) -> str:
    cases = judged(rows)
    bands = {f"up to {GOOD}": (-np.inf, GOOD), f"{GOOD} to {WRONG}": (GOOD, WRONG), f"above {WRONG}": (WRONG, np.inf)}
    cells = []
    for name, (low, high) in bands.items():
        passes = [case["passed"] for case in cases if low < case["error"] <= high]
        failed = passes.count(False)
        cells.append(
            {"true error": name, "cases": len(passes), '`"approximate"`': sum(passes), '`"unreliable"`': failed}
        )
    worst = max((case["error"] for case in cases if case["passed"]), default=0)
    text = f"The worst result that passed was off by {number(worst)}. "
    text += f"Another {len(rows) - len(cases)} problems have no reference, and are left out."
    return f"{grid(cells)}\n\n{paragraph(text)}"


def headline(rows: Rows) -> str:
    cases = judged(rows)
    wrong = [case["passed"] for case in cases if case["error"] > WRONG]
    good = [case["passed"] for case in cases if case["error"] <= GOOD]
    return paragraph(
        f"On {len(cases)} made-up problems, many with too small a budget, the check caught {wrong.count(False)} of the "
        f"{len(wrong)} results that were off by more than {WRONG} sd. It passed {sum(good)} of the {len(good)} that "
        f"were within {GOOD} sd."
    )


def draw(rows: Rows) -> Figure:
    cases = judged(rows)
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for passed, label, style, colour in (True, "approximate", "o", "#0072B2"), (False, "unreliable", "x", "#D55E00"):
        points = np.array([(c["error"], c["estimate"]) for c in cases if c["passed"] == passed], float).reshape(-1, 2)
        points = np.nan_to_num(points, nan=np.inf).clip(*SHOWN)
        axes.loglog(*points.T, style, color=colour, ms=4, alpha=0.7, label=label)
    axes.plot(SHOWN, SHOWN, color="0.6", lw=0.8)
    for line in axes.axhline, axes.axvline:
        line(WRONG, color="0.3", ls=":", lw=1)
    axes.set(xlabel="true error: the larger of the mean's and the spread's", ylabel="estimated error")
    axes.legend(title="verdict", loc="upper left")
    return figure


TABLE = Table(
    {
        f"seed {seed}": {"reference": [Trial(truth, (seed,), lasting=True)], "solve": [Trial(trial, (seed,))]}
        for seed in range(FIRST_SEED, FIRST_SEED + CASES)
    },
    {"verdicts": describe, "verdicts-headline": headline},
    {"verdict.png": draw},
)
