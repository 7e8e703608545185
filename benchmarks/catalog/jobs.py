"""`solve` on a problem that has a reference posterior, with its defaults, and what is measured of that."""

import resource
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Normal

import torchlis as tl
from benchmarks.catalog import score
from benchmarks.catalog.case import Case
from benchmarks.catalog.normal_scores import NormalScores
from benchmarks.problems import Moments, coompana, exact_moments, reference, without_gradients

DRAWS = 4000
FEWER_DRAWS = 1000  # of the blur, whose draws would fill the memory
WRONG = 0.35  # the error above which the verdict should fail a result
DIGITS, LOST = 5, 0.1  # what a rough model prints, and the share of its runs that fail

# The problems that are written in torch. For a seed, each gives the problem and the function that finds its reference.
EXAMPLES: dict[str, tuple[Callable[[int], tl.InverseProblem], Callable[[tl.InverseProblem, int], Moments]]] = {
    "coompana": (lambda seed: coompana(), lambda problem, seed: reference("coompana", seed)),
    "darcy": (lambda seed: tl.examples.darcy(noisy=True, seed=seed), lambda problem, seed: reference("darcy", seed)),
    "blur": (
        lambda seed: tl.examples.blur(side=317, nonlinearity=0, seed=seed),
        lambda problem, seed: exact_moments(problem),
    ),
}


class Job(NamedTuple):
    """A problem of the catalog or of `EXAMPLES`, a budget, and for the former how it is posed."""

    name: str
    budget: int
    rough: bool = False
    version: str = "known"
    forecasts: bool = False
    gradients: bool = False

    def __str__(self) -> str:
        return self.name + ", rough" * self.rough


@cache
def load(name: str, rough: bool = False) -> Case:
    """A case of the catalog. Its model is compiled here, so that no job pays for that."""
    case = score.load(name)
    case.forward(NormalScores(case).to_user(np.zeros((1, len(case.names))))[0])
    return score.roughen(case, DIGITS, LOST) if rough else case


def all_draws(posterior: tl.Posterior) -> np.ndarray:
    """Of the parameters, and then of the unknowns."""
    return np.column_stack([posterior.samples, *posterior.unknowns.values()])


def pose(job: Job, seed: int) -> tuple[tl.InverseProblem, Callable[[tl.Posterior], tuple[float, float]]]:
    """The problem, and the function that gives a posterior's mean error and spread error."""
    if job.name in EXAMPLES:
        make, truth = EXAMPLES[job.name]
        problem = make(seed)
        return without_gradients(problem), lambda posterior: truth(problem, seed).gaps(posterior.mean, posterior.std)
    case = load(job.name, job.rough)

    def errors(posterior: tl.Posterior) -> tuple[float, float]:
        return score.errors(case, job.version, [*case.names, *posterior.unknowns], all_draws(posterior))

    return score.pose(case, job.version, job.forecasts, job.gradients), errors


@cache
def _warm_up() -> None:
    """Import what `solve` imports on demand, so that the first job of a process takes no longer than the others."""
    problem = tl.InverseProblem(torch.sinh, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 1.0), [0.5, 0.5])
    tl.solve(problem, budget=40, num_samples=100, seed=0).summary()


def timed_solve(problem: tl.InverseProblem, **options: Any) -> tuple[tl.Posterior, dict]:
    """The posterior, its verdict, the CPU seconds that it took, and the peak memory of the process."""
    with warnings.catch_warnings(action="ignore"):
        _warm_up()
        start = time.process_time()
        posterior = tl.solve(problem, **options)
    facts = posterior.diagnostics
    return posterior, {
        "seconds": time.process_time() - start,
        "gigabytes": peak_gigabytes(),
        "passed": facts.verdict != "unreliable",
        "estimate": facts.estimated_error,
        "runs": facts.model_runs,
        "gradients": facts.model_gradients,
    }


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def solve_job(job: Job, seed: int) -> tuple[tl.InverseProblem, tl.Posterior, dict]:
    """The problem, its posterior, and the figures of `timed_solve` with the two errors."""
    problem, errors = pose(job, seed)
    draws = FEWER_DRAWS if job.name == "blur" else DRAWS
    posterior, found = timed_solve(problem, budget=job.budget, num_samples=draws, seed=seed)
    error, spread = map(float, errors(posterior))
    return problem, posterior, found | {"error": error, "spread": spread, "worst": max(error, spread)}


def trial(job: Job, seed: int) -> dict:
    return solve_job(job, seed)[2]


def squared_residuals(problem: tl.InverseProblem, outputs: torch.Tensor) -> torch.Tensor:
    """Of the observed outputs, under independent Gaussian noise; (n, d_y) -> (n, data)."""
    return ((outputs - problem.observation) / problem.noise.stddev)[:, ~problem.observation.isnan()].square()
