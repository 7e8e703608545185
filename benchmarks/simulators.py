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

FAILING = 0.2


def mean_error(name: str, seed: int, budget: int, failing: float) -> tuple[float, int]:
    """With this share of the runs failing at random; and the number of good runs."""
    problem, luck = PROBLEMS[name](seed=seed), np.random.default_rng(seed)

    def run(x: np.ndarray) -> np.ndarray:
        outputs = problem.forward(torch.from_numpy(x)).numpy()
        return np.where(luck.random((len(x), 1)) < failing, np.nan, outputs)

    parts = problem.prior, problem.noise, problem.observation
    flaky = tl.InverseProblem(tl.Simulator(run, batched=True), *parts, stochastic=problem.stochastic)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        posterior = tl.solve(flaky, budget=budget, seed=seed)
    return reference(name, seed).errors(posterior.samples)[0], int((~posterior.runs.failed).sum())


def failures() -> None:
    """Medians of 5 seeds. The job with no failures gets the other's number of good runs as its budget."""
    for name, budget in ("darcy", 300), ("darcy-noisy", 700), ("linear-exponential", 1000):
        flaky = [mean_error(name, seed, budget, FAILING) for seed in range(5)]
        sound = median(mean_error(name, seed, good, 0)[0] for seed, (_, good) in enumerate(flaky))
        error = median(error for error, _ in flaky)
        print(f"{name}, {budget}: {error:.3f} against {sound:.3f}, {error / sound:.2f} times", flush=True)


def dask() -> None:
    """A batch of 160 runs that sleep 0.1 s."""
    from distributed import Client

    seconds = {}
    for workers in 1, 8:
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
            simulator = tl.Simulator(lambda x: time.sleep(0.1) or x, executor=client.get_executor())
            simulator(torch.randn(workers, 2))  # the workers' imports are not part of a batch
            start = time.perf_counter()
            simulator(torch.randn(160, 2))
            seconds[workers] = time.perf_counter() - start
    print(f"1 worker {seconds[1]:.1f} s, 8 workers {seconds[8]:.1f} s: {seconds[1] / seconds[8]:.1f} times sooner")


if __name__ == "__main__":
    run_parts(__doc__, failures, dask)
