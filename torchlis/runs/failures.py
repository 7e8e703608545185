"""Counting the runs that failed, and telling an outage from bad luck."""

import copy
import logging
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlis.conventions.arguments import listed
from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Batch
from torchlis.runs.table import lacking, output_names, usable

_LEAST_OUTAGE = 24  # failures in a row, which a model that fails half the time makes once in 17 million tries
_LEAST_LAST_OUTAGE = 8  # at the end of a job: as many runs as the smallest check has
_BAD_LUCK = 1e-6  # for a model that fails more often, an outage is a streak as unlikely as this
_ORDINARY = 1e15  # smaller outputs are judged only with their batch, which costs a quick model far less
_NOT_COUNTED = (
    "Those runs are not counted, and a job with a checkpoint makes them again. If the model is right to fail there, "
    "go on with another seed."
)
_LOG = logging.getLogger("torchlis")


class TooManyFailures(ValueError):
    """The model fails too often for the job to go on.

    Attributes:
        lost: The ids of the runs that an outage took, in order. They count as not made.
    """

    def __init__(self, message: str, lost: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.lost = lost


class Failures:
    """A tally over a job's runs, in the order in which they were asked for.

    Its vectors have an entry for each observed output, and a last one for whole runs.
    """

    def __init__(self, problem: InverseProblem) -> None:
        self.problem = problem
        self.runs = 0
        self.incomplete = 0
        zeros = torch.zeros(problem.whitened.output_dim + 1, dtype=torch.long)
        self._totals = zeros
        self._gaps = zeros  # in runs that did not fail
        self._streaks = zeros
        self._streaks_in_time = zeros  # the same in the order of finishing, with the batch that is under way
        self._latest: list[tuple[int, int]] = []  # the longest streak: each run's id, and its place among all runs
        self._asked = 0  # the runs of the batches so far, with those that are still out
        self._cause: Exception | str = ""

    def add(self, batch: Batch, failed: Tensor, *, is_late: bool = False) -> None:
        """Count the finished runs of a batch, of which a mask marks those that failed, and log those.

        Runs that come late are out of their order, so they neither lengthen a streak nor end one.
        """
        self._count(batch, failed, is_late=is_late)
        for row in batch.finished[failed].tolist():
            inputs = batch.inputs[row].double().numpy()
            _LOG.info("Run %d failed: %s. Its inputs: %s", batch.first + row, cause(self.problem, batch, row), inputs)

    def watch(self, batch: Batch, rows: Tensor) -> None:
        """Note rows that have just finished, and raise at an outage while the rest of their batch can be saved.

        The order of finishing only tells when to look. Side by side, the runs that fail would all finish first.
        """
        if not len(rows) or not batch.pending.any():
            return
        outputs = batch.outputs[rows]
        if outputs.abs().max() < _ORDINARY:
            self._streaks_in_time = torch.zeros_like(self._streaks)
            return
        missed = self._missed(outputs, ~usable(self.problem, outputs))
        self._streaks_in_time = _extended(self._streaks_in_time, missed)
        if self._streaks_in_time.max() >= _LEAST_OUTAGE:
            tally = copy.copy(self)
            tally._count(batch, ~usable(self.problem, batch.outputs[batch.finished]))
            tally.refuse_outage()

    def refuse_outage(self, *, is_last: bool = False) -> None:
        """Raise if the latest runs all failed, or all lack one output, and the earlier ones make that no bad luck.

        If this `is_last` look at a job, no longer streak can follow, so a shorter one of whole runs counts.
        """
        least = torch.full_like(self._streaks, _LEAST_OUTAGE)
        least[-1] = _LEAST_LAST_OUTAGE if is_last else _LEAST_OUTAGE
        if (self._streaks < least).all():
            return
        rates = (self._totals - self._streaks + 1) / (self.runs - self._streaks + 2)
        is_out = self._unbroken()[self._streaks] >= (math.log(_BAD_LUCK) / rates.log()).maximum(least)
        if not is_out.any():
            return
        count = int(self._streaks[is_out].min())
        lost = [run for run, _ in self._latest[-count:]]
        if self._streaks[:-1].min() < _LEAST_OUTAGE and is_out[:-1].any():
            raise TooManyFailures(
                f"the output {listed(output_names(self.problem, is_out[:-1]))} was NaN or Inf in each of the last "
                f"{count} model runs, which leaves too few to go on. Fix the model, or leave that output out by making "
                f"its observation NaN. {_NOT_COUNTED}",
                lost,
            )
        self.give_up(f"none of the last {count} model runs succeeded", lost)

    def give_up(self, count: str, lost: Sequence[int] = ()) -> None:
        """Raise the error that ends a job, with a phrase that says how few runs succeeded."""
        message = (
            f"{count}, too few to go on. The last failure: {describe_error(self._cause).rstrip('.')}. "
            "Fix the model, or narrow the prior to where it works."
        )
        reason = self._cause if isinstance(self._cause, Exception) else None
        raise TooManyFailures(f"{message} {_NOT_COUNTED}" if lost else message, lost) from reason

    def warn(self, stacklevel: int) -> None:
        """Say how many runs failed, and how many lacked outputs, if any did."""
        if failed := int(self._totals[-1]):
            last = describe_error(self._cause).rstrip(".")
            warnings.warn(
                f"{failed} of {self.runs} model runs failed, and were left out. The last: {last}.",
                stacklevel=stacklevel + 1,
            )
        if self.incomplete:
            most = self._gaps[:-1].max()
            warnings.warn(
                f"{self.incomplete} of {self.runs} model runs had NaN for a few outputs, which were estimated from the "
                f"other runs. Most often, in {int(most)} runs, that was the output "
                f"{listed(output_names(self.problem, self._gaps[:-1] == most))}.",
                stacklevel=stacklevel + 1,
            )

    def _count(self, batch: Batch, failed: Tensor, *, is_late: bool = False) -> None:
        rows = batch.finished
        missed = self._missed(batch.outputs[rows] if batch.pending.any() else batch.outputs, failed)
        self.runs += len(rows)
        if not is_late:
            latest = self._latest + [(batch.first + row, self._asked + row) for row in rows.tolist()]
            self._asked += len(batch.inputs)
            self._streaks = self._streaks_in_time = _extended(self._streaks, missed)
            self._latest = latest[len(latest) - int(self._streaks.max()) :]
        if missed.any():
            self._totals = self._totals + missed.sum(0)
            self._gaps = self._gaps + missed[~failed].sum(0)
            self.incomplete += int(missed[~failed].any(1).sum())
        if failed.any():
            last = int(rows[failed][-1])
            self._cause = batch.errors.get(last) or cause(self.problem, batch, last)

    def _missed(self, outputs: Tensor, failed: Tensor) -> Tensor:
        return torch.cat([lacking(self.problem, outputs), failed[:, None]], dim=1)

    def _unbroken(self) -> Tensor:
        """For each k from 0, the most runs in a row among the last k. One that is still out breaks a row."""
        longest = [0]
        length = 0
        later = None
        for _, place in reversed(self._latest):
            length = length + 1 if later == place + 1 else 1
            longest.append(max(longest[-1], length))
            later = place
        return torch.tensor(longest)


def _extended(streaks: Tensor, missed: Tensor) -> Tensor:
    """The streaks (k,) after more runs, with a mask (n, k) of what they missed."""
    if not missed.any():
        return torch.zeros_like(streaks)
    return torch.where(missed.all(0), streaks + len(missed), missed.flip(0).byte().argmin(0))


def cause(problem: InverseProblem, batch: Batch, row: int) -> str:
    """Why a run failed."""
    if (error := batch.errors.get(row)) is not None:
        return describe_error(error)
    outputs = batch.outputs[row]
    if not (lacks := lacking(problem, outputs[None])[0]).any():
        return f"it returned the absurd value {outputs.nan_to_num(0, 0, 0).abs().max():.3g}"
    return "it returned NaN or Inf" + ("" if lacks.all() else f" for the output {listed(output_names(problem, lacks))}")


def describe_error(error: Exception | str) -> str:
    """A model's error as text."""
    return error if isinstance(error, str) else f"{type(error).__name__}: {error}"
