"""Slow runs: when a job should go on without them, and which it has left behind."""

import math
import time
from statistics import median_low

from torch import Tensor

from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Batch, Finished
from torchlis.runs.table import usable

_PATIENCE = 1.5  # times the wait for a batch's first result. Ordinary runs seldom end so far apart
_FOR_EACH_LEFT = 3  # runs that must have succeeded, so that a step of the method rests on most of what it asked for
_WORTH_SAYING = 60.0  # seconds that each worker has lost


class Stragglers:
    """The runs that a job went on without, until they join its table."""

    def __init__(self) -> None:
        self._rows: dict[Batch, Tensor] = {}

    def __len__(self) -> int:
        return sum(int(rows.sum()) for rows in self._rows.values())

    @property
    def batches(self) -> list[Batch]:
        """Theirs, in order."""
        return list(self._rows)

    @property
    def ids(self) -> set[int]:
        """Theirs."""
        return {batch.first + row for batch, rows in self._rows.items() for row in rows.nonzero()[:, 0].tolist()}

    @property
    def unfinished(self) -> list[Batch]:
        """The batches of those that are still out."""
        return [batch for batch in self._rows if batch.pending.any()]

    def add(self, batch: Batch, rows: Tensor) -> None:
        """Leave behind the rows of a batch that a mask (n,) marks."""
        self._rows[batch] = rows

    def release(self, batch: Batch, left: Tensor) -> Tensor:
        """Give up those of a batch, but for the rows that are `left` (n,). Returns their mask."""
        arrived = self._rows[batch] & ~left
        self._rows[batch] = left
        if not left.any():
            del self._rows[batch]
        return arrived


class Pace:
    """Times a job's batches, to tell when slow runs hold up its `workers`.

    When a run began is not known, since it may have stood in a queue. So the sign is that no result comes for a while.
    """

    def __init__(self, problem: InverseProblem, workers: int | None) -> None:
        self._problem = problem
        self._workers = workers or math.inf
        self._delays: list[float] = []  # until the first result of each batch
        self._patience = 0.0  # runs that an earlier process asked for have had their time
        self._heard = time.monotonic()
        self._began: float | None = None  # until that first result
        self._waited = 0.0
        self._idle = 0.0

    @property
    def idle_share(self) -> float:
        """The share of the workers' time that slow runs have wasted; 0 if that is too little time to mention."""
        return self._idle / self._waited if self._idle > _WORTH_SAYING else 0.0

    def begin(self) -> None:
        """Note that a batch is handed out."""
        self._began = self._heard = time.monotonic()

    def hear(self, batch: Batch, finished: Finished) -> None:
        """Note runs of that batch, before they are put into it."""
        now = time.monotonic()
        self._waited += now - self._heard
        if self._began is None and self._workers < math.inf and self.is_held_up(batch, len(batch.awaited)):
            self._idle += (now - self._heard - self._patience) * (1 - len(batch.awaited) / self._workers)
        if self._began is not None and batch.spare and finished.outputs.isfinite().any():
            self._delays.append(now - self._began)
            self._patience = _PATIENCE * median_low(self._delays)
            self._began = None
        self._heard = now

    def is_held_up(self, batch: Batch, out: int) -> bool:
        """Whether the job could go on without the rest of that batch, and workers are idle with so many runs `out`."""
        if not batch.spare or out >= self._workers or time.monotonic() - self._heard < self._patience:
            return False
        good = int(usable(self._problem, batch.outputs).sum()) if len(batch.outputs) else 0
        return good >= batch.least and len(batch.awaited) <= min(math.ceil(good / _FOR_EACH_LEFT), batch.spare)
