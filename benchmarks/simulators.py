"""What failed runs cost, and what Dask gains.

python -m benchmarks.simulators failures dask
"""

import time
import warnings
from statistics import median

import numpy as np
import torch

import torchlis as tl
from benchmarks.problems import PROBLEMS, reference
from benchmarks.running import run_parts

GAPS = 0.02  # the share of the outputs that are NaN in the second table


def mean_error(name: str, seed: int, budget: int, failing: float, gaps: float = 0) -> float:
    """With these shares of the runs failing and of the outputs NaN, at random."""
    problem, luck = PROBLEMS[name](seed=seed), np.random.default_rng(seed)

    def run(x: np.ndarray) -> np.ndarray:
        outputs = problem.forward(torch.from_numpy(x)).numpy()
        return np.where((luck.random((len(x), 1)) < failing) | (luck.random(outputs.shape) < gaps), np.nan, outputs)

    parts = problem.prior, problem.noise, problem.observation
    flaky = tl.InverseProblem(tl.Simulator(run, batched=True), *parts, stochastic=problem.stochastic)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        posterior = tl.solve(flaky, budget=budget, seed=seed)
    return reference(name, seed).errors(posterior.samples)[0]


def failures() -> None:
    """Medians of 5 seeds, at about the same number of good runs."""
    print(f"| problem | good runs | no failures | half of twice as many fail | {GAPS:.0%} of the outputs are NaN |")
    print("| --- " * 5 + "|")
    for name, good in ("darcy", 300), ("linear-exponential", 500):
        settings = (good, 0), (2 * good, 0.5), (good, 0, GAPS)
        errors = (median(mean_error(name, seed, *setting) for seed in range(5)) for setting in settings)
        print(f"| {name} | {good} |", " | ".join(f"{error:.3f}" for error in errors), "|", flush=True)


def dask() -> None:
    """A batch of 160 runs that sleep 0.1 s."""
    from distributed import Client

    seconds = {}
    for workers in 1, 8:
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
            simulator = tl.Simulator(lambda x: time.sleep(0.1) or x, executor=client)
            simulator(torch.randn(workers, 2))  # the workers' imports are not part of a batch
            start = time.perf_counter()
            simulator(torch.randn(160, 2))
            seconds[workers] = time.perf_counter() - start
    print(f"1 worker {seconds[1]:.1f} s, 8 workers {seconds[8]:.1f} s: {seconds[1] / seconds[8]:.1f} times sooner")


if __name__ == "__main__":
    run_parts(__doc__, failures, dask)
