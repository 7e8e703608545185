"""How the verdict holds on made-up problems, whether its advice mends them, and how well several modes are weighed.

The thresholds of the verdict and the search were set on seeds below 30,000. Those that are reported here set nothing.

python -m benchmarks.fresh verdicts advice modes --resume results.jsonl
"""

import re
import warnings
from functools import partial
from itertools import count, islice

import numpy as np
from matplotlib.figure import Figure

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.fresh import reference
from benchmarks.fresh.modes import ModalProblem
from benchmarks.fresh.problems import FULL, FreshProblem
from benchmarks.problems import FIGURES

FIRST_SEED, CASES, MENDED, MODAL_CASES = 30_000, 300, 40, 63
GOOD, WRONG, MASS = 0.15, 0.35, 0.08
RARE = 0.2  # the sd of an event of 4%. The chance of a rarer one is not judged in its own sd


def true_error(case: FreshProblem, posterior: tl.Posterior, truth: dict) -> float:
    """The largest of the mean error and the spread error, of the parameters and of the forecasts."""
    draws = np.column_stack([posterior.samples, *posterior.unknowns.values()])
    means, sds = (np.split(np.array(truth[key]), [draws.shape[1]]) for key in ("mean", "sd"))
    errors = reference.errors(draws, means[0], sds[0])
    if case.has_forecasts:
        forecasts = np.asarray(posterior.predict())[:, len(case.data) :]
        errors += reference.errors(forecasts, means[1], sds[1], RARE * np.array([0, sds[1][0], 1]))
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def trial(seed: int, truth: dict, **options) -> dict:
    """`solve` on a problem with its own budget, or with these options."""
    case = FreshProblem(seed, FULL)
    with warnings.catch_warnings(action="ignore"):
        posterior = tl.solve(case.pose(), seed=seed, **{"budget": case.budget} | options)
    facts = posterior.diagnostics
    error = true_error(case, posterior, truth)
    passed, reason = facts.verdict == "approximate", facts.reasons[0]
    return {"seed": seed, "error": error, "estimate": facts.estimated_error, "passed": passed, "reason": reason}


def truth_of(results: Results, seed: int) -> dict:
    return results.get(f"fresh reference {seed}", lambda: FreshProblem(seed, FULL).moments())


def trials(results: Results) -> list[dict]:
    """Of the first problems that have a reference."""
    seeds = islice((seed for seed in count(FIRST_SEED) if truth_of(results, seed)), CASES)
    return [results.get(f"fresh {seed}", partial(trial, seed, truth_of(results, seed))) for seed in seeds]


def verdicts(results: Results) -> None:
    """The verdict against the larger of the two true errors."""
    cases = trials(results)
    print(f"{cases[-1]['seed'] + 1 - FIRST_SEED - len(cases)} problems were skipped for want of a reference.\n")
    print('| true error | cases | "approximate" | "unreliable" |\n| --- | --- | --- | --- |')
    for low, high in (0, GOOD), (GOOD, WRONG), (WRONG, np.inf):
        passes = [case["passed"] for case in cases if low < case["error"] <= high]
        print(f"| {low} to {high} | {len(passes)} | {sum(passes)} | {len(passes) - sum(passes)} |")
    print("Passed but wrong:", [(c["seed"], round(c["error"], 2)) for c in cases if c["passed"] and c["error"] > WRONG])
    _plot(cases)


def advice(results: Results) -> None:
    """Do what the first reason says, for the first cases that were called unreliable."""
    after = []
    for case in [case for case in trials(results) if not case["passed"]][:MENDED]:
        if budget := re.search(r"budget to about (\d+)", case["reason"]):
            options = {"budget": int(budget[1])}
        else:
            options = {"num_samples": 8000} if "more samples" in case["reason"] else {}
        run = partial(trial, case["seed"], truth_of(results, case["seed"]), **options)
        after.append(results.get(f"fresh {case['seed']} {options}", run) if options else case)
    right, mended = ([c for c in after if c["error"] <= WRONG and c["passed"] >= least] for least in (False, True))
    print(f"Of {len(after)}, the advice left {len(right)} within {WRONG}, and {len(mended)} of those passed.")
    print(f"Passed but wrong: {sum(case['passed'] for case in after) - len(mended)}")


def modal_trial(seed: int) -> dict:
    case = ModalProblem(seed)
    with warnings.catch_warnings(action="ignore"):
        posterior = tl.solve(case.pose(), budget=100 * case.dim, seed=seed)
    error = float(np.abs(case.shares(posterior.samples.numpy()) - case.masses).max())
    return {"modes": len(case.masses), "error": error, "passed": posterior.diagnostics.verdict == "approximate"}


def modes(results: Results) -> None:
    """Every kind of fold in every dimension from 2 to 10, with 100 runs for each dimension."""
    seeds = range(FIRST_SEED, FIRST_SEED + MODAL_CASES)
    cases = [results.get(f"modal {seed}", partial(modal_trial, seed)) for seed in seeds]
    print(f"| modes | cases | all masses within {MASS} | of those, passed | others that passed | median worst mass |")
    print("| --- " * 6 + "|")
    for number in sorted({case["modes"] for case in cases}):
        some = [case for case in cases if case["modes"] == number]
        right, wrong = ([c["passed"] for c in some if (c["error"] <= MASS) == kind] for kind in (True, False))
        worst = np.median([case["error"] for case in some])
        print(f"| {number} | {len(some)} | {len(right)} | {sum(right)} | {sum(wrong)} | {worst:.3f} |")


def _plot(cases: list[dict]) -> None:
    axes = (figure := Figure(figsize=(6, 5), layout="constrained")).subplots()
    for passed, label, style in (True, "approximate", "o"), (False, "unreliable", "x"):
        points = np.array([(c["error"], c["estimate"]) for c in cases if c["passed"] == passed]).reshape(-1, 2)
        colour = "#0072B2" if passed else "#D55E00"
        axes.loglog(*np.nan_to_num(points, nan=30).clip(0.01, 30).T, style, color=colour, ms=4, alpha=0.7, label=label)
    axes.plot([0.01, 30], [0.01, 30], color="0.6", lw=0.8)
    for line in axes.axhline, axes.axvline:
        line(WRONG, color="0.3", ls=":", lw=1)
    axes.set(xlabel="true error: the larger of the mean's and the spread's", ylabel="estimated error")
    axes.legend(title="verdict", loc="upper left")
    figure.savefig(FIGURES / "verdict.png", dpi=100)


if __name__ == "__main__":
    run_resumable_parts(__doc__, verdicts, advice, modes)
