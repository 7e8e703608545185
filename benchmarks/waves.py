"""How many waves of runs a job takes when it is told of its workers, and how busy it keeps them.

python -m benchmarks.waves table busy --resume results.jsonl
"""

import math
import time
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

import numpy as np

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.suite import Row, middle, pose

WORKERS, THREADS, SEEDS = 64, 16, range(3)
ROWS = Row("bruno", 750, 0.2), Row("crosshole", 300, 0.2), Row("coompana", 3000, 0.2)
SLEEP = 0.1  # seconds for a typical run. Each takes from half of that to one and a half times


def drive(problem: tl.InverseProblem, run, **options) -> tl.Posterior:
    """The job, with each batch of inputs given to `run`."""
    with warnings.catch_warnings(action="ignore"), tl.Inversion(problem, **options) as job:
        while not job.done:
            ids, inputs = job.ask()
            job.tell(ids, run(inputs))
        return job.posterior()


def count_waves(row: Row, seed: int) -> dict:
    (problem, errors), waves = pose(row, seed), []

    def run(inputs):
        waves.append(math.ceil(len(inputs) / WORKERS))
        return problem.forward(inputs)

    posterior = drive(problem, run, budget=row.budget, workers=WORKERS, seed=seed)
    return dict(zip(("error", "spread"), map(float, errors(posterior)), strict=True)) | {"waves": sum(waves)}


def busy_share(row: Row, workers: int | None, seed: int) -> dict:
    """The time that runs sleep, over that which the threads have while a batch is out."""
    (problem, _), slept, waited = pose(row, seed), [], []

    def sleep(x: np.ndarray) -> None:
        slept.append(seconds := SLEEP * (0.5 + zlib.crc32(x.tobytes()) / 2**32))
        time.sleep(seconds)

    def run(inputs):
        start = time.perf_counter()
        list(pool.map(sleep, inputs.numpy()))
        waited.append(time.perf_counter() - start)
        return problem.forward(inputs)

    with ThreadPoolExecutor(THREADS) as pool:
        drive(problem, run, budget=row.budget, workers=workers, seed=seed)
    return {"busy": sum(slept) / sum(waited) / THREADS}


def _spread(values: list[float], form: str) -> str:
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def table(results: Results) -> None:
    print("| problem | runs | waves | limit | mean error, spread error |\n" + "| --- " * 5 + "|")
    for row in ROWS:
        trials = [results.get(f"waves {row} {seed}", partial(count_waves, row, seed)) for seed in SEEDS]
        waves, limit = _spread([trial["waves"] for trial in trials], "d"), int(1.5 * row.budget / WORKERS + 4)
        print(f"| {row} | {row.budget} | {waves} | {limit} | {middle(trials)} |", flush=True)


def busy(results: Results) -> None:
    print(f"| problem | `workers={THREADS}` | `workers=None` |\n" + "| --- " * 3 + "|")
    for row in *ROWS, Row("lynx_hare", 400, 0.2):
        cells = (
            [results.get(f"busy {row} {workers} {seed}", partial(busy_share, row, workers, seed)) for seed in SEEDS]
            for workers in (THREADS, None)
        )
        print(f"| {row} |", " | ".join(_spread([t["busy"] for t in cell], ".0%") for cell in cells), "|", flush=True)


if __name__ == "__main__":
    run_resumable_parts(__doc__, table, busy)
