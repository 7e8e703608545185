"""Running and remembering the cases of the budget benchmark."""

import argparse
import json
import resource
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median

import torch
from torch.autograd.functional import jacobian

import torchlis as tl
from benchmarks.problems import PROBLEMS, measure, without_gradients


def solve_case(name: str, budget: int, seed: int) -> tuple[tl.Posterior, dict]:
    """`solve` with no gradients and no other setting; its errors, verdict and costs."""
    problem = PROBLEMS[name](seed=seed)
    blind, start = without_gradients(problem), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the verdict is recorded
        posterior = tl.solve(blind, budget=budget, seed=seed, progress=False)
    seconds, facts = time.perf_counter() - start - blind.forward.function.seconds, posterior.diagnostics
    return posterior, measure(name, problem, seed, posterior.samples) | {
        "verdict": facts.verdict,
        "estimate": facts.estimated_error,
        "runs": facts.model_runs,
        "dims": [posterior.reduction.input.dim, posterior.reduction.output.dim],
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,  # the process's peak so far
    }


def redraw_case(seed: int) -> dict:
    """KL(posterior ‖ reduced posterior) at r = 32 from 14 levels of 50 noisy runs, on Darcy linearised at its mode."""
    noisy = PROBLEMS["darcy-noisy"](seed=seed)
    model, mode = noisy.forward.model, torch.zeros(64, dtype=torch.float64)
    for _ in range(30):  # damped Gauss–Newton
        slope = jacobian(model, mode)
        scaled, residual = slope / noisy.noise.stddev[:, None], (noisy.observation - model(mode)) / noisy.noise.stddev
        mode = mode + 0.5 * torch.linalg.solve(scaled.T @ scaled + torch.eye(64), scaled.T @ residual - mode)
    linear = tl.InverseProblem(
        lambda x: model(mode) + (x - mode) @ slope.T, noisy.prior, noisy.noise, noisy.observation
    )
    levels, results = [0.001, 0.01, 0.03, *(tenth / 10 for tenth in range(1, 11))], {}
    for method, recipe in ("redraw", {}), ("etki", {"quadrature": "equal", "ridge": "nugget", "pool": False}):
        runs = tl.calibrate(noisy, ensemble_size=50, method=method, alphas=levels, schedule="fixed", seed=seed)
        reduction = tl.reduce(noisy, runs, input_dim=32, output_dim=49, **recipe)
        posteriors = tl.metrics.linear_posterior(linear), tl.metrics.linear_posterior(linear, reduction)
        results[method] = float(tl.metrics.gaussian_kl(*posteriors))
    return results


class Results:
    """Each case is run once. With a `path`, results are kept there, and a later call goes on from them."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.known = path, {}

    def solve(self, name: str, budget: int, seed: int) -> dict:
        return self.get(f"solve {name} {budget} {seed}", lambda: solve_case(name, budget, seed)[1])

    def solve_medians(self, name: str, budget: int, seeds: int) -> dict:
        cases = [self.solve(name, budget, seed) for seed in range(seeds)]
        return {key: median(case[key] for case in cases) for key in cases[0] if key not in ("verdict", "dims")}

    def peer(self, peer: str, name: str, budget: int, seeds: int, measure: str = "error") -> dict:
        from benchmarks.peers import best_peer

        key = f"{peer} {name} {budget} {seeds}" + f" {measure}" * (measure != "error")
        return self.get(key, lambda: best_peer(peer, name, budget, range(seeds), measure))

    def redraw(self, seed: int) -> dict:
        return self.get(f"redraw {seed}", lambda: redraw_case(seed))

    def get(self, key: str, compute) -> dict:
        """The result under this key, computed if it is not known."""
        if self.path and self.path.exists():
            self.known.update(map(json.loads, self.path.read_text().splitlines()))
        if key not in self.known:
            self.known[key] = compute()
            if self.path:
                with self.path.open("a") as file:
                    print(json.dumps([key, self.known[key]]), file=file)
        return self.known[key]


def run_resumable_parts(description: str, *parts: Callable[[Results], None]) -> None:
    """Call the functions that the command line names, with the results that it says to keep."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="+", choices=by_name)
    parser.add_argument("--resume", type=Path, help="keep each result in this file, and reuse those already there")
    arguments = parser.parse_args()
    for name in arguments.parts:
        by_name[name](Results(arguments.resume))
