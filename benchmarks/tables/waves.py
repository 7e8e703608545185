"""How busy a job keeps its workers when a few runs are very slow."""

import heapq
import zlib
from collections import deque
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import torch

import torchlis as tl
from benchmarks.catalog.jobs import WRONG, Job, pose
from benchmarks.renewal.markdown import grid, ranged, tally, values
from benchmarks.renewal.table import Rows, Table, seeded

WORKERS, SEEDS = 16, 3
JOBS = Job("bruno", 750), Job("tomography", 600), Job("coompana", 3000)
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
        with patch("time.monotonic", lambda: self.now):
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


def trial(job: Job, asynchronous: bool, seed: int) -> dict:
    problem, errors = pose(job, seed)
    cluster = Cluster(problem.forward, uneven, WORKERS)
    posterior = cluster.solve(problem, budget=job.budget, asynchronous=asynchronous, seed=seed)
    passed = posterior.diagnostics.verdict != "unreliable"
    return {"error": float(errors(posterior)[0]), "busy": cluster.busy, "passed": passed}


def describe(rows: Rows) -> str:
    wrong = [found for row in rows.values() for found in row["plain"] + row["asynchronous"] if found["error"] > WRONG]
    table = grid(
        {
            "problem": job,
            "busy, plain": ranged(values(row["plain"], "busy"), "{:.0%}".format),
            "busy, asynchronous": ranged(values(row["asynchronous"], "busy"), "{:.0%}".format),
            "mean error, plain": ranged(values(row["plain"], "error")),
            "mean error, asynchronous": ranged(values(row["asynchronous"], "error")),
        }
        for job, row in rows.items()
    )
    return f"{table}\n\nOf the results that were off by more than {WRONG}, {tally(wrong)} passed."


TABLE = Table(
    {job: {"plain": seeded(SEEDS, trial, job, False), "asynchronous": seeded(SEEDS, trial, job, True)} for job in JOBS},
    {"waves": describe},
)
