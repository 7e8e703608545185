"""`solve` on the suite's problems, with its defaults and no gradients, beside the peers.

python -m benchmarks.suite table extension --resume results.jsonl

The problems are in `benchmarks.catalog`. One whose published data are absent is skipped, with a line that says so.
"""

import importlib
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import product
from statistics import median
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.large import exact_moments
from benchmarks.problems import coompana, reference, without_gradients
from benchmarks.published import SUITE

SEEDS, DRAWS, WRONG = range(5), 4000, 0.35
LEAST_MEMBERS = 20  # the Monte Carlo error of a smaller ensemble's mean is above 0.22 sd
BROKEN = np.linalg.LinAlgError, ValueError, AssertionError  # how a peer ends if it diverges, or loses all its members


class Row(NamedTuple):
    """A problem, its budget, and the limit on both errors. A rough one prints 5 digits and loses 10% of its runs."""

    name: str
    budget: int
    limit: float | None
    rough: bool = False

    def __str__(self) -> str:
        return self.name + ", rough" * self.rough


ROWS = [
    Row("bruno", 750, 0.06),
    Row("lynx_hare", 400, 0.06),
    Row("hymod", 350, 0.06),
    Row("rv_k2_24", 1500, 0.06),
    Row("crosshole", 300, 0.06),
    Row("aquifer", 300, 0.12),
    Row("bruno", 750, 0.10, rough=True),
    Row("lynx_hare", 400, 0.10, rough=True),
    Row("hymod", 350, 0.10, rough=True),
    Row("crosshole", 300, 0.15, rough=True),
    Row("blur", 1500, 0.3),
    Row("coompana", 300, None),
    Row("boehm", 1000, 0.2),
    Row("zhao", 3000, 0.3),
]


def suite(module: str) -> ModuleType:
    """One of the suite's modules. It is imported on demand, since the models and the peers need an extra."""
    return importlib.import_module(f"benchmarks.catalog.{module}")


@cache
def load(row: Row):
    """The suite's `Case`. Its model is compiled here, so that no trial pays for that."""
    case = suite("score").load(row.name)
    case.forward(suite("normal_scores").NormalScores(case).to_user(np.zeros((1, len(case.names))))[0])
    return suite("score").roughen(case, 5, 0.1) if row.rough else case


def available(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that can be run here. Each of the others is named on standard error, with the reason."""
    for row in rows:
        try:
            if row.name == "coompana":
                coompana()
            elif row.name != "blur":
                suite("score").load(row.name)
        except FileNotFoundError as error:
            print(f"Skipped {row}: {error}", file=sys.stderr)
        else:
            yield row


def pose(row: Row, seed: int):
    """The problem, and the function that gives a posterior's two errors."""
    if row.name in ("blur", "coompana"):
        problem = tl.examples.blur(side=317, nonlinearity=0, seed=seed) if row.name == "blur" else coompana()
        truth = exact_moments(problem)[0] if row.name == "blur" else reference("coompana", 0)
        return without_gradients(problem), lambda posterior: truth.gaps(posterior.mean, posterior.std)
    case, score = load(row), suite("score")
    return score.pose(case, "known"), lambda posterior: score.errors(case, "known", case.names, posterior.samples)


def solve_row(row: Row, seed: int, first: int | None = None) -> dict:
    """One trial. With `first`, a job of that budget is finished and then extended from its checkpoint."""
    problem, errors = pose(row, seed)
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        solve = partial(tl.solve, problem, seed=seed, checkpoint=folder if first else None)
        if first:
            solve(budget=first)
        start = time.process_time()
        posterior = solve(budget=row.budget, num_samples=1000 if row.name == "blur" else DRAWS)
    seconds, facts = time.process_time() - start, posterior.diagnostics
    return dict(zip(("error", "spread"), map(float, errors(posterior)), strict=True)) | {
        "verdict": facts.verdict,
        "estimate": facts.estimated_error,
        "runs": facts.model_runs,
        "dims": [posterior.reduction.input.dim, posterior.reduction.output.dim],
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,  # the process's peak so far
    }


def longer_esmda(case, budget: int, seed: int):
    """ES-MDA's draws with more steps than the suite tries, which pay from a wide prior at the larger budgets."""
    model, is_field = suite("normal_scores").NormalScores(case), case.parameter_xy is not None
    for steps, first, taper in product((16, 32), (None, 1e-3, 1e-6), (0.4, 0.8) if is_field else ("none",)):
        if (members := budget // steps) >= LEAST_MEMBERS:
            with suppress(*BROKEN):
                draws = suite("peers").esmda_draws(model, members, steps, first, taper, seed)
                yield f"{steps} steps, first {first}, taper {taper}", draws


def run_peer(peer: str, row: Row, seed: int) -> dict:
    """The two errors at each of a peer's settings."""
    if row.name == "coompana":
        problem, forms = coompana(), suite("case")
        prior = forms.Gaussian(problem.prior.mean.numpy(), problem.prior.covariance_matrix.numpy())
        data, sd = problem.observation.numpy(), problem.noise.stddev.numpy()
        case = forms.Case(
            [""] * 50, prior, lambda x: problem.forward(torch.tensor(x)[None])[0].numpy(), data, 0, SUITE, sd
        )

        def errors(draws):
            return reference("coompana", 0).errors(torch.from_numpy(draws))
    else:
        case = load(row)
        errors = partial(suite("score").errors, case, "known", case.names)
    found = {}
    for settings in getattr(suite("peers"), peer), *[longer_esmda] * (peer == "esmda"):
        with warnings.catch_warnings(action="ignore"), suppress(*BROKEN):
            for setting, draws in settings(case, row.budget, seed):
                found[setting] = np.nan_to_num(errors(draws), nan=np.inf).tolist()
    return found


def best_setting(results: Results, peer: str, row: Row) -> str:
    """A peer's median errors at the setting whose mean error is least, chosen with hindsight."""
    if row.name == "blur":  # the peers need a dense covariance
        return "too large"
    trials = [results.get(f"{peer} {row} {seed}", partial(run_peer, peer, row, seed)) for seed in SEEDS]
    medians = [np.median([trial.get(setting, [np.inf] * 2) for trial in trials], 0) for setting in set().union(*trials)]
    return "{:.3g}, {:.3g}".format(*min(medians, key=lambda pair: pair[0])) if medians else "no result"


def trials_of(results: Results, row: Row, first: int | None = None) -> list[dict]:
    return [results.get(f"{row} {row.budget} {first} {seed}", partial(solve_row, row, seed, first)) for seed in SEEDS]


def middle(trials: list[dict]) -> str:
    return ", ".join(f"{median(trial[key] for trial in trials):.3f}" for key in ("error", "spread"))


def worst(trial: dict) -> float:
    return max(trial["error"], trial["spread"])


def table(results: Results) -> None:
    """Medians of the mean error and the spread error, and how the verdict held."""
    print("| problem | runs | limit | `solve` | worst seed | passed | seconds | ES-MDA | Gauss–Newton and Laplace |")
    print("| --- " * 9 + "|")
    judged = []
    rows = list(available(ROWS))
    for row in rows:
        trials = trials_of(results, row)
        judged += [(worst(trial), row.limit or 0, trial["verdict"] == "approximate") for trial in trials]
        passed, seconds = sum(case[2] for case in judged[-len(trials) :]), median(t["seconds"] for t in trials)
        cells = (
            row,
            row.budget,
            row.limit or "",
            middle(trials),
            f"{max(map(worst, trials)):.3f}",
            passed,
            round(seconds),
        )
        peers = (best_setting(results, peer, row) for peer in ("esmda", "gauss_newton"))
        print("|", " | ".join(map(str, [*cells, *peers])), "|", flush=True)
    for peer in ("ES-MDA", "ETKI") if any(row.name == "coompana" for row in rows) else ():
        best = results.peer(peer, "coompana", 300, len(SEEDS))
        print("Coompana, 300 runs, {} over a wider search of settings: {error:.3f}, {spread:.3f}".format(peer, **best))
    good, bad = [p for error, limit, p in judged if error <= limit], [p for error, _, p in judged if error > WRONG]
    print(f"Passed: {sum(good)} of {len(good)} within their limit, and {sum(bad)} of {len(bad)} off by over {WRONG}")


def extension(results: Results) -> None:
    """A job of 200 runs that is extended to 400, beside one of 400."""
    print("| problem | 200 runs, then 200 more | 400 runs at once |\n| --- | --- | --- |")
    for row in available([Row("lynx_hare", 400, None), Row("aquifer", 400, None)]):
        print(f"| {row} | {middle(trials_of(results, row, 200))} | {middle(trials_of(results, row))} |", flush=True)


if __name__ == "__main__":
    run_resumable_parts(__doc__, table, extension)
