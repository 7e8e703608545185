"""How well several modes are weighed: every kind of fold in every dimension from 2 to 10."""

import numpy as np

from benchmarks.catalog.jobs import timed_solve
from benchmarks.fresh.modes import ModalProblem
from benchmarks.renewal.markdown import grid
from benchmarks.renewal.table import Rows, Table, Trial
from benchmarks.tables.verdicts import FIRST_SEED

CASES, RUNS_FOR_A_PARAMETER, MASS = 63, 100, 0.08


def trial(seed: int) -> dict:
    case = ModalProblem(seed)
    posterior, found = timed_solve(case.pose(), budget=RUNS_FOR_A_PARAMETER * case.dim, seed=seed)
    error = float(np.abs(case.shares(posterior.samples.numpy()) - case.masses).max())
    return found | {"modes": len(case.masses), "error": error}


def _cells(modes: int, cases: list[dict]) -> dict[str, object]:
    right = [case["passed"] for case in cases if case["error"] <= MASS]
    return {
        "modes": modes,
        "cases": len(cases),
        f"every mass within {MASS}": len(right),
        "of those, passed": sum(right),
        "others that passed": sum(case["passed"] for case in cases) - sum(right),
    }


def describe(rows: Rows) -> str:
    cases = [row["solve"][0] for row in rows.values()]
    counts = sorted({case["modes"] for case in cases})
    return grid(_cells(count, [case for case in cases if case["modes"] == count]) for count in counts)


TABLE = Table(
    {f"seed {seed}": {"solve": [Trial(trial, (seed,))]} for seed in range(FIRST_SEED, FIRST_SEED + CASES)},
    {"modes": describe},
)
