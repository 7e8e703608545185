"""The Freyberg case of PEST++ on MODFLOW 6, which must be on the path as `mf6`.

python -m benchmarks.freyberg bounds:600 correlated:600 correlated:300 --resume results.jsonl
"""

import argparse
import io
import resource
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch.distributions import MultivariateNormal

import torchlis as tl
from benchmarks.cases import Results
from benchmarks.problems import DATA
from torchlis import cli

CASE = DATA / "freyberg_mf6" / "freyberg6_run.pst"
RERUNS, CELL, LENGTH = 30, 250, 1000  # draws that are run again, and metres


def correlated_prior(problem: tl.InverseProblem) -> MultivariateNormal:
    """The same means and sds, with the correlation exp(−distance / 1 km) within each field."""
    case = problem.forward.function.case
    groups, tril = np.array([name.rsplit("_", 2)[0] for name in case.names]), np.eye(len(case.names))
    for group in {group for group in groups if group.startswith(("npf_", "sto_"))}:
        index = (groups == group).nonzero()[0]
        cells = CELL * np.array([case.names[i].split("_")[-2:] for i in index], dtype=float)
        tril[np.ix_(index, index)] = np.linalg.cholesky(np.exp(-cdist(cells, cells) / LENGTH))
    tril *= np.diff(case.bounds, axis=0).T / 4
    return MultivariateNormal(torch.tensor(case.initial), scale_tril=torch.from_numpy(tril), validate_args=False)


def phi(problem: tl.InverseProblem, outputs: torch.Tensor) -> float:
    return float(problem.whitened.observations.residuals(outputs.double()).square().sum(1).nanmedian())


def by_command(budget: int, seed: int) -> tl.Posterior:
    with tempfile.TemporaryDirectory() as out, redirect_stdout(io.StringIO()):
        cli.main(["solve", str(CASE), "--budget", str(budget), "--seed", str(seed), "--out", out])
        return tl.load(Path(out) / "posterior.safetensors")


def trial(prior: str, budget: int, seed: int, keep: Path | None = None) -> dict:
    with warnings.catch_warnings(action="ignore"):
        problem = tl.read_pest(CASE)
        problem = problem if prior == "bounds" else tl.read_pest(CASE, prior=correlated_prior(problem))
        start = time.process_time()
        posterior = by_command(budget, seed) if prior == "bounds" else tl.solve(problem, budget=budget, seed=seed)
        seconds, predicted = time.process_time() - start, posterior.predict(seed=0)
    if keep:
        tl.save(posterior.runs, keep)
    outputs, unseen = problem.forward(posterior.samples[:RERUNS]), problem.observation.isnan()
    spread = torch.maximum(predicted.std(0), outputs.std(0))
    varies = unseen & (spread > 1e-6 * outputs.abs().mean(0))
    return {
        "phi": phi(problem, posterior.realizations.outputs),
        "samples' phi": phi(problem, outputs),
        "realizations": len(posterior.realizations),
        "mean gap": float(((outputs.mean(0) - predicted.mean(0)) / spread)[varies].square().mean().sqrt()),
        "spread gap": float((outputs.std(0) / predicted.std(0))[varies].log().abs().median()),
        "verdict": posterior.diagnostics.verdict,
        "reasons": posterior.diagnostics.reasons,
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help="bounds or correlated, a colon, and the budget")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--resume", type=Path, help="keep each result in this file, and reuse those already there")
    arguments = parser.parse_args()
    results, keys = (
        Results(arguments.resume),
        ("phi", "realizations", "samples' phi", "mean gap", "spread gap", "seconds", "gigabytes"),
    )
    print("| prior | runs |", " | ".join(keys), "| passed |\n" + "| --- " * (len(keys) + 3) + "|")
    for prior, budget in (case.split(":") for case in arguments.cases):
        trials = [
            results.get(f"freyberg {prior} {budget} {seed}", partial(trial, prior, int(budget), seed))
            for seed in range(arguments.seeds)
        ]
        figures = (f"{median(each[key] for each in trials):.3g}" for key in keys)
        passed = sum(each["verdict"] == "approximate" for each in trials)
        print("|", " | ".join(map(str, [prior, budget, *figures, passed])), "|", flush=True)


if __name__ == "__main__":
    main()
