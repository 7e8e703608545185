"""How many waves of runs a job takes when it is told of its workers, and how busy it keeps them.

python -m benchmarks.waves table busy slow --resume results.jsonl
"""

import heapq
import math
import time
import warnings
import zlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
import torch

import torchlis as tl
from benchmarks.cases import Results, run_resumable_parts
from benchmarks.suite import Row, available, middle, pose

WORKERS, THREADS, SEEDS = 64, 16, range(3)
ROWS = Row("bruno", 750, 0.2), Row("crosshole", 300, 0.2), Row("coompana", 3000, 0.2)
SLEEP = 0.1  # seconds for a typical run. Each takes from half of that to one and a half times
SLOW_ROWS = Row("bruno", 750, 0.2), Row("tomography", 600, 0.2), Row("coompana", 3000, 0.2)
RARITY, SLOWNESS = 20, 30  # one run in so many takes so many times as long
POLL = 0.1  # of a typical run's time, after which a cluster asks again


class Cluster:
    """Workers with one queue, on a simulated clock that stands still while the job computes.

    So the figures are those of runs that cost far more than a fit, and the load of the machine does not change them.
    """

    def __init__(self, model: Callable, duration: Callable[[np.ndarray], float], workers: int) -> None:
        self.model = model
        self.duration = duration
        self.workers = workers
        self.now = 0.0
        self.work = 0.0
        self.started: set[int] = set()
        self.queue: deque = deque()
        self.running: list = []

    @property
    def busy(self) -> float:
        return self.work / self.now / self.workers

    def serve(self, job: tl.Inversion, until: Callable[[], bool] = lambda: False) -> None:
        with patch("torchlis.runs.stragglers.monotonic", lambda: self.now):
            while not job.done and not until():
                self._start(*job.ask())
                self.now = min(self.running[0][0], self.now + POLL)
                while self.running and self.running[0][0] <= self.now:
                    _, id, x = heapq.heappop(self.running)
                    job.tell([id], self.model(x[None]))

    def solve(self, problem: tl.InverseProblem, **options) -> tl.Posterior:
        with tl.Inversion(problem, workers=self.workers, **options) as job:
            self.serve(job)
            return job.posterior()

    def _start(self, ids: torch.Tensor, inputs: torch.Tensor) -> None:
        self.queue.extend((id, inputs[row]) for row, id in enumerate(ids.tolist()) if id not in self.started)
        self.started.update(ids.tolist())
        while self.queue and len(self.running) < self.workers:
            id, x = self.queue.popleft()
            self.work += (duration := self.duration(x.numpy()))
            heapq.heappush(self.running, (self.now + duration, id, x))


def uneven(x: np.ndarray) -> float:
    """The time of a run, in that of a typical one."""
    chance = np.random.default_rng(zlib.crc32(x.tobytes()))
    return chance.uniform(0.5, 1.5) * (SLOWNESS if chance.integers(RARITY) == 0 else 1)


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


def with_slow_runs(row: Row, asynchronous: bool, seed: int) -> dict:
    problem, errors = pose(row, seed)
    cluster = Cluster(problem.forward, uneven, THREADS)
    with warnings.catch_warnings(action="ignore"):
        posterior = cluster.solve(problem, budget=row.budget, asynchronous=asynchronous, seed=seed)
    error, spread = map(float, errors(posterior))
    verdict = posterior.diagnostics.verdict
    return {"error": error, "spread": spread, "busy": cluster.busy, "time": cluster.now, "verdict": verdict}


def _spread(values: list[float], form: str) -> str:
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def table(results: Results) -> None:
    print("| problem | runs | waves | limit | mean error, spread error |\n" + "| --- " * 5 + "|")
    for row in available(ROWS):
        trials = [results.get(f"waves {row} {seed}", partial(count_waves, row, seed)) for seed in SEEDS]
        waves, limit = _spread([trial["waves"] for trial in trials], "d"), int(1.5 * row.budget / WORKERS + 4)
        print(f"| {row} | {row.budget} | {waves} | {limit} | {middle(trials)} |", flush=True)


def busy(results: Results) -> None:
    print(f"| problem | `workers={THREADS}` | `workers=None` |\n" + "| --- " * 3 + "|")
    for row in available([*ROWS, Row("lynx_hare", 400, 0.2)]):
        cells = (
            [results.get(f"busy {row} {workers} {seed}", partial(busy_share, row, workers, seed)) for seed in SEEDS]
            for workers in (THREADS, None)
        )
        print(f"| {row} |", " | ".join(_spread([t["busy"] for t in cell], ".0%") for cell in cells), "|", flush=True)


def slow(results: Results) -> None:
    print("| problem | asynchronous | busy | time, in typical runs | mean error, spread error |\n" + "| --- " * 5 + "|")
    for row in available(SLOW_ROWS):
        for flag in False, True:
            trials = [results.get(f"slow {row} {flag} {s}", partial(with_slow_runs, row, flag, s)) for s in SEEDS]
            busy, taken = (_spread([t[key] for t in trials], form) for key, form in (("busy", ".0%"), ("time", ".0f")))
            print(f"| {row} | {flag} | {busy} | {taken} | {middle(trials)} |", flush=True)


if __name__ == "__main__":
    run_resumable_parts(__doc__, table, busy, slow)
