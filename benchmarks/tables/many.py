"""`solve_many` on the surveys of `benchmarks.surveys`, against `exact=True` on ten rows of each."""

import time
from statistics import median

import torchlis as tl
from benchmarks.renewal.markdown import grid, middle, number, whole
from benchmarks.renewal.table import Rows, Table, seeded
from benchmarks.surveys import JUDGED, ROWS, SURVEYS, references, simulate

SEEDS, BUDGET = 3, 6000


def trial(name: str, gradients: bool, seed: int) -> dict:
    """The errors and the verdicts of the judged rows, and the CPU seconds, which include the model's."""
    problem = SURVEYS[name]()
    rows = simulate(problem)
    start = time.process_time()
    results = tl.solve_many(problem, rows, budget=BUDGET, gradients=gradients, seed=seed, progress=False)
    shared = time.process_time() - start
    judged = results[:JUDGED]
    return {
        "shared": shared,
        "each": (time.process_time() - start - shared) / JUDGED,
        "errors": [known.errors(found.samples)[0] for known, found in zip(references(name), judged, strict=True)],
        "passes": [posterior.diagnostics.verdict == "approximate" for posterior in judged],
    }


def _cells(survey: str, found: list[dict]) -> dict[str, object]:
    """Medians over the seeds, but for the rows that pass, which are counted over all of them."""
    passed = [error for one in found for error, passes in zip(one["errors"], one["passes"], strict=True) if passes]
    return {
        "survey": survey,
        "median error": number(median(median(one["errors"]) for one in found)),
        "rows that pass": f"{len(passed)} of {JUDGED * len(found)}",
        "worst that passes": number(max(passed)) if passed else "none",
        "shared seconds": middle(found, "shared", form=whole),
        "seconds for a result": middle(found, "each"),
        "in all, for a row": number(median(one["shared"] / ROWS + one["each"] for one in found)),
    }


def describe(rows: Rows) -> str:
    return grid(_cells(survey, row["solve"]) for survey, row in rows.items())


TABLE = Table(
    {
        name + ", with gradients" * gradients: {"solve": seeded(SEEDS, trial, name, gradients)}
        for name in SURVEYS
        for gradients in (False, True)
    },
    {"many": describe},
)
