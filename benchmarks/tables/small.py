"""Problems with more runs than parameters, and rough models, beside both peers."""

import math

from benchmarks.catalog import jobs, peers
from benchmarks.catalog.jobs import WRONG, Job
from benchmarks.renewal.markdown import grid, middle, number, paragraph, tally, values, whole
from benchmarks.renewal.table import Rows, Table, seeded

SEEDS = {
    Job("bruno", 750): 5,
    Job("lynx_hare", 400): 5,
    Job("hymod", 350): 5,
    Job("rv_k2_24", 1500): 5,
    Job("bruno", 750, rough=True): 5,
    Job("lynx_hare", 400, rough=True): 5,
    Job("hymod", 350, rough=True): 5,
    Job("darcy", 700): 3,
    Job("coompana", 300): 5,
    Job("coompana", 3000): 3,
    Job("boehm", 1000): 5,
    Job("zhao", 3000): 3,
}


def accuracy(job: Job, found: list[dict]) -> dict[str, object]:
    """The first cells of a row."""
    return {
        "problem": job,
        "runs": whole(job.budget),
        "`solve`": middle(found, "error", "spread"),
        "worst seed": number(max(values(found, "worst"))),
        "passed": tally(found),
        "seconds": middle(found, "seconds", form=whole),
    }


def wrong_results(rows: Rows) -> str:
    wrong = [found for row in rows.values() for found in row["solve"] if not found["worst"] <= WRONG]
    return paragraph(f"Of the results that were off by more than {WRONG}, {tally(wrong)} passed.")


def _peer(results: list[dict]) -> str:
    errors = peers.best(results)
    return ", ".join(map(number, errors)) if math.isfinite(errors[0]) else "no result"


def describe(rows: Rows) -> str:
    cells = (
        accuracy(job, row["solve"]) | {peer: _peer(row[peer]) for peer in peers.PEERS} for job, row in rows.items()
    )
    return f"{grid(cells)}\n\n{wrong_results(rows)}"


TABLE = Table(
    {job: {"solve": seeded(seeds, jobs.trial, job), **peers.trials(seeds, job)} for job, seeds in SEEDS.items()},
    {"small": describe},
)
