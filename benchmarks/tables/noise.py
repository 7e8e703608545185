"""The published problems as their authors pose them, with noise that is unknown, correlated or that of counts."""

from benchmarks.catalog import jobs
from benchmarks.catalog.jobs import Job
from benchmarks.renewal.markdown import grid, ranged, values
from benchmarks.renewal.table import Rows, Table, seeded
from benchmarks.tables.small import accuracy, wrong_results

SEEDS = 3
NOISES = {
    Job("lynx_hare", 400): "two unknown sds",
    Job("flu_school", 300): "negative binomial",
    Job("hymod", 350): "unknown sd, AR(1)",
    Job("rv_k2_24", 1500): "unknown jitter",
    Job("crosshole", 300): "unknown sd",
    Job("boehm", 1000): "three unknown sds",
    Job("garch11", 240): "the outputs set the spread",
    Job("soil_carbon", 400): "unknown sd",
    Job("slcp", 1000): "the outputs set a covariance",
}


def trial(job: Job, seed: int) -> dict:
    """With the time over that of the same seed with known noise. Both are taken here, so under the same load."""
    found = jobs.trial(job._replace(version="native"), seed)
    if jobs.load(job.name).sigma is not None:
        found["ratio"] = found["seconds"] / jobs.trial(job, seed)["seconds"]
    return found


def _cells(job: Job, found: list[dict]) -> dict[str, object]:
    ratio = ranged(values(found, "ratio")) if "ratio" in found[0] else ""
    return {"problem": job, "noise": NOISES[job]} | accuracy(job, found) | {"time over that with known noise": ratio}


def describe(rows: Rows) -> str:
    return f"{grid(_cells(job, row['solve']) for job, row in rows.items())}\n\n{wrong_results(rows)}"


TABLE = Table({job: {"solve": seeded(SEEDS, trial, job)} for job in NOISES}, {"noise": describe})
