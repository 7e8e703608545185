"""`solve` on the native versions of the published problems, whose noise is unknown, correlated or that of counts.

python -m benchmarks.noise --resume results.jsonl
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import torchlis as tl
from benchmarks.cases import Results
from benchmarks.suite import DRAWS, SEEDS, WRONG, Row, available, load, middle, suite, worst

ROWS = [
    Row("lynx_hare", 400, 0.10),
    Row("flu_school", 300, 0.10),
    Row("hymod", 350, 0.10),
    Row("rv_k2_24", 1500, 0.10),
    Row("crosshole", 300, 0.20),
    Row("boehm", 1000, 0.3),
    Row("garch11", 240, 0.08),
    Row("soil_carbon", 400, 0.15),
    Row("slcp", 1000, 0.15),
]


def timed(row: Row, version: str, seed: int):
    problem, start = suite("score").pose(load(row), version), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return tl.solve(problem, budget=row.budget, num_samples=DRAWS, seed=seed), time.process_time() - start


def trial(row: Row, seed: int) -> dict:
    """The errors over the parameters and the unknowns, and the time over that of the same seed with known noise."""
    case, (posterior, seconds) = load(row), timed(row, "native", seed)
    draws = np.column_stack([posterior.samples, *posterior.unknowns.values()])
    error, spread = suite("score").errors(case, "native", [*case.names, *posterior.unknowns], draws)
    known = timed(row, "known", seed)[1] if case.sigma is not None else None
    passed = posterior.diagnostics.verdict == "approximate"
    found = {"error": error, "spread": spread, "passed": passed, "seconds": seconds, "known": known}
    if row.name == "slcp":  # its four modes differ in two signs, and have equal masses
        masses = np.bincount((draws[:, 2:4] > 0) @ [1, 2], minlength=4) / len(draws)
        found["mass"] = float(np.abs(masses - 1 / 4).max())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", type=Path, help="keep each result in this file, and reuse those already there")
    results, wrong = Results(parser.parse_args().resume), []
    print(
        "| problem | runs | limit | `solve` | worst seed | passed | seconds | over known noise |\n" + "| --- " * 8 + "|"
    )
    for row in available(ROWS):
        trials = [results.get(f"native {row} {seed}", partial(trial, row, seed)) for seed in SEEDS]
        wrong += [each["passed"] for each in trials if worst(each) > WRONG]
        ratio = f"{median(each['seconds'] / each['known'] for each in trials):.1f}" if trials[0]["known"] else ""
        passed, seconds = sum(each["passed"] for each in trials), round(median(each["seconds"] for each in trials))
        cells = (
            row,
            row.budget,
            row.limit or "",
            middle(trials),
            f"{max(map(worst, trials)):.3f}",
            passed,
            seconds,
            ratio,
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        if gaps := [round(each["mass"], 3) for each in trials if "mass" in each]:
            print(f"The largest error of a mode's mass, for each seed: {gaps}")
    print(f"Passed: {sum(wrong)} of {len(wrong)} that are off by over {WRONG}")


if __name__ == "__main__":
    main()
