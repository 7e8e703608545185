"""Large problems: the means, the forecasts and the realizations, and what gradients or more runs add."""

from benchmarks.catalog import jobs, peers, score
from benchmarks.catalog.jobs import Job
from benchmarks.renewal.markdown import grid, middle, number, paragraph, ranged, tally, values, whole
from benchmarks.renewal.table import Rows, Table, seeded

SEEDS, FEWER_SEEDS = 5, 3
TOMOGRAPHY = Job("tomography", 600, forecasts=True)
TRACER = Job("tracer", 600, forecasts=True)
AQUIFER = Job("aquifer", 300, forecasts=True)
HEADLINES = {
    TOMOGRAPHY: "pumping tests in a rough aquifer",
    TRACER: "flow and transport of a pollutant",
    AQUIFER: "steady water levels",
}


def trial(job: Job, seed: int) -> dict:
    problem, posterior, found = jobs.solve_job(job, seed)
    found["parameters"] = problem.input_dim
    found["chi2"] = float(jobs.squared_residuals(problem, posterior.realizations.outputs).mean(1).median())
    if job.forecasts:
        case = jobs.load(job.name)
        predicted = posterior.predict(seed=0)[:, problem.observation.isnan()]
        found["forecasts"] = float(score.errors(case, "known", case.forecast_names, predicted)[0])
    return found


def describe(rows: Rows) -> str:
    return grid(
        {
            "problem": job,
            "runs": whole(job.budget),
            "mean error": middle(row["solve"], "error"),
            "that of ES-MDA": number(peers.best(row["ES-MDA"])[0]),
            "that of the forecasts": middle(row["solve"], "forecasts") if job.forecasts else "",
            "estimated error": middle(row["solve"], "estimate"),
            "spread error": middle(row["solve"], "spread"),
            "χ²": middle(row["solve"], "chi2"),
            "passed": tally(row["solve"]),
            "seconds": middle(row["solve"], "seconds", form=whole),
        }
        for job, row in rows.items()
    )


def headline(rows: Rows) -> str:
    return grid(
        {
            "problem": HEADLINES[job],
            "parameters": middle(row["solve"], "parameters", form=whole),
            "runs": whole(job.budget),
            "torchlis": middle(row["solve"], "error"),
            "ES-MDA": number(peers.best(row["ES-MDA"])[0]),
            "torchlis's forecasts": middle(row["solve"], "forecasts"),
            "jobs that passed torchlis's check": tally(row["solve"]),
        }
        for job, row in rows.items()
        if job in HEADLINES
    )


TABLE = Table(
    {
        job: {"solve": seeded(SEEDS, trial, job), **peers.trials(SEEDS, job, "ES-MDA")}
        for job in (*HEADLINES, Job("crosshole", 300))
    },
    {"fields": describe, "headline": headline},
)


def describe_more(rows: Rows) -> str:
    cells = (
        {"problem": job} | {way: middle(found, "error") for way, found in row.items()} for job, row in rows.items()
    )
    return f"These are mean errors, as medians of {FEWER_SEEDS} seeds.\n\n{grid(cells)}"


MORE = Table(
    {
        job: {
            "as above": seeded(FEWER_SEEDS, trial, job),
            "with gradients": seeded(FEWER_SEEDS, jobs.trial, Job(job.name, job.budget, gradients=True)),
            "with twice the budget": seeded(FEWER_SEEDS, jobs.trial, Job(job.name, 2 * job.budget)),
        }
        for job in (TOMOGRAPHY, TRACER)
    },
    {"more": describe_more},
)


def describe_blur(rows: Rows) -> str:
    ((job, row),) = rows.items()
    found = row["solve"]
    return paragraph(
        f"With a budget of {job.budget:,} runs, the mean error is {middle(found, 'error')} and the spread error is "
        f"{middle(found, 'spread')}, and {tally(found)} jobs passed. A job takes "
        f"{ranged(values(found, 'seconds'), whole)} seconds and {middle(found, 'gigabytes')} GB."
    )


_BLUR = Job("blur", 1500)
BLUR = Table({_BLUR: {"solve": seeded(FEWER_SEEDS, jobs.trial, _BLUR, alone=True)}}, {"blur": describe_blur})
