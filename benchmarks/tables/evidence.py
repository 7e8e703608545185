"""`log_evidence` against importance sampling on the model itself."""

import numpy as np
import torch
from scipy import special, stats

from benchmarks.catalog import jobs, score
from benchmarks.catalog.case import Case
from benchmarks.catalog.jobs import Job
from benchmarks.renewal.markdown import grid, number
from benchmarks.renewal.table import Rows, Table, Trial, seeded

JOBS = (
    Job("flu_school", 300, version="native"),
    Job("lynx_hare", 400),
    Job("lynx_hare", 400, version="native"),
    Job("bruno", 750),
    Job("hymod", 350),
)
SEEDS, PROPOSALS = 10, 40_000
ADAPTATIONS = 3  # of the reference's proposal, which starts with no correlations


def truth(job: Job, proposals: int) -> dict:
    """In the priors' normal scores, from a Student t that starts at the reference posterior and adapts."""
    case = jobs.load(job.name)
    unknowns = case.unknowns if job.version == "native" else {}
    priors = [*case.prior, *unknowns.values()]
    random = np.random.default_rng(0)
    draws = random.normal(*score.moments(case, job.version, [*case.names, *unknowns]), (proposals, len(priors)))
    z = stats.norm.ppf(np.column_stack([prior.cdf(column) for prior, column in zip(priors, draws.T, strict=True)]))
    z = z[np.isfinite(z).all(1)]
    weights = np.ones(len(z))
    for count in [proposals // 4] * ADAPTATIONS + [proposals]:
        proposal = stats.multivariate_t(np.average(z, 0, weights), np.cov(z.T, aweights=weights), 4, seed=random)
        z = proposal.rvs(count)
        x = np.column_stack([prior.ppf(stats.norm.cdf(c.clip(-8, 8))) for prior, c in zip(priors, z.T, strict=True)])
        logs = np.array([_log_likelihood(case, job.version, point) for point in x])
        logs = np.nan_to_num(logs, nan=-np.inf) + stats.norm.logpdf(z).sum(1) - proposal.logpdf(z)
        weights = count * special.softmax(logs)
    return {"value": special.logsumexp(logs) - np.log(count), "error": weights.std() / count**0.5}


def _log_likelihood(case: Case, version: str, point: np.ndarray) -> float:
    outputs = case.forward(point[: len(case.names)])
    if version == "known":
        return float(np.sum(-0.5 * ((case.y - outputs) / case.sigma) ** 2 - np.log(case.sigma * (2 * np.pi) ** 0.5)))
    unknowns = dict(zip(case.unknowns, torch.tensor(point[len(case.names) :, None]), strict=True))
    try:
        return float(case.observe(torch.tensor(outputs), **unknowns).log_prob(torch.tensor(case.y)).sum())
    except ValueError:  # the density is not defined there
        return -np.inf


def trial(job: Job, seed: int) -> dict:
    return {key: float(value) for key, value in jobs.solve_job(job, seed)[1].log_evidence._asdict().items()}


def _cells(job: Job, found: list[dict], true: dict) -> dict[str, object]:
    given = [each for each in found if np.isfinite(each["estimate"])]
    gaps = np.array([abs(each["estimate"] - true["value"]) for each in given])
    errors = np.array([each["error"] for each in given])
    return {
        "problem": job.name + ", unknown noise" * (job.version == "native"),
        "ln p(y)": "{value:.3f} ± {error:.3f}".format(**true).replace("-", "−"),
        "estimates": f"{len(given)} of {len(found)}",
        "median error": number(np.median(gaps)) if given else "",
        "largest": number(gaps.max()) if given else "",
        "covered": (gaps < 2 * np.hypot(errors, true["error"])).sum(),
    }


def describe(rows: Rows) -> str:
    return grid(_cells(job, row["solve"], row["reference"][0]) for job, row in rows.items())


TABLE = Table(
    {
        job: {"reference": [Trial(truth, (job, PROPOSALS), lasting=True)], "solve": seeded(SEEDS, trial, job)}
        for job in JOBS
    },
    {"evidence": describe},
)
