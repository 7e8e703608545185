"""Counting the runs that failed, and telling an outage from bad luck."""

import copy
import logging
import math
import warnings
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from torchlis.conventions.arguments import listed
from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Batch, Finished
from torchlis.runs.table import lacking, output_names, usable

_LEAST_OUTAGE = 24  # failures in a row, which a model that fails half the time makes once in 17 million tries
_BAD_LUCK = 1e-6  # for a model that fails more often, an outage is a streak as unlikely as this
_LOG = logging.getLogger("torchlis")


class TooManyFailures(ValueError):
    """The model fails too often for the job to go on."""


class Failures:
    """A tally over a job's runs, in the order in which they were asked for.

    Its vectors have an entry for each observed output, and a last one for whole runs.
    """

    def __init__(self, problem: InverseProblem) -> None:
        self.problem, self.runs, self.incomplete = problem, 0, 0
        self._totals = self._streaks = self._gaps = torch.zeros(problem.whitened.output_dim + 1, dtype=torch.long)
        self._cause: Exception | str = ""

    def add(self, batch: Batch, failed: Tensor) -> None:
        """Count a complete batch, of which a mask (n,) marks the runs that failed, and log those."""
        self._count(batch.outputs, failed)
        for row in failed.nonzero()[:, 0].tolist():
            self._cause = batch.errors.get(row) or cause(self.problem, batch, row)
            inputs = batch.inputs[row].double().numpy()
            _LOG.info("Run %d failed: %s. Its inputs: %s", batch.first + row, describe_error(self._cause), inputs)

    def watch(self, batch: Batch, results: Iterator[Finished]) -> Iterator[Finished]:
        """Pass results on to be put into their batch, and stop at an outage while runs are still to be saved.

        They are judged in the order of the rows. Side by side, the runs that fail would all finish first.
        """
        tally, waiting = copy.copy(self), deque(batch.pending.nonzero()[:, 0].tolist())
        for finished in results:
            yield finished
            while waiting and batch.pending.any() and not batch.pending[waiting[0]]:
                outputs = batch.outputs[(row := waiting.popleft())][None]
                tally._count(outputs, failed := ~usable(self.problem, outputs))
                if failed:
                    tally._cause = batch.errors.get(row) or cause(self.problem, batch, row)
                tally.refuse_outage()

    def refuse_outage(self) -> None:
        """Raise if the latest runs all failed, or all lack one output, and the earlier ones make that no bad luck."""
        if self._streaks.max() < _LEAST_OUTAGE:
            return
        rates = (self._totals - self._streaks + 1) / (self.runs - self._streaks + 2)
        is_out = self._streaks >= (math.log(_BAD_LUCK) / rates.log()).clamp_min(_LEAST_OUTAGE)
        if is_out.any() and self._streaks[:-1].min() < _LEAST_OUTAGE and is_out[:-1].any():
            raise TooManyFailures(
                f"the output {listed(output_names(self.problem, is_out[:-1]))} was NaN or Inf in each of the last "
                f"{int(self._streaks[is_out].min())} model runs, which leaves too few to go on. Fix the model, or "
                "leave that output out by making its observation NaN."
            )
        if is_out.any():
            self.give_up(f"none of the last {int(self._streaks.max())} model runs succeeded")

    def give_up(self, count: str) -> None:
        """Raise the error that ends a job, with a phrase that says how few runs succeeded."""
        raise TooManyFailures(
            f"{count}, too few to go on. The last failure: {describe_error(self._cause).rstrip('.')}. "
            "Fix the model, or narrow the prior to where it works."
        ) from (self._cause if isinstance(self._cause, Exception) else None)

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

    def _count(self, outputs: Tensor, failed: Tensor) -> None:
        missed = torch.cat([lacking(self.problem, outputs), failed[:, None]], dim=1)
        self.runs += len(missed)
        if not missed.any():
            self._streaks = torch.zeros_like(self._streaks)
            return
        self._streaks = torch.where(missed.all(0), self._streaks + len(missed), missed.flip(0).byte().argmin(0))
        self._totals, self._gaps = self._totals + missed.sum(0), self._gaps + missed[~failed].sum(0)
        self.incomplete += int(missed[~failed].any(1).sum())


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
