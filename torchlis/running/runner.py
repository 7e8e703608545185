"""Asking for model runs, and keeping the books on them."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import next_seed
from torchlis.problem.problem import InverseProblem
from torchlis.running.batch import Batch, Job, Result
from torchlis.running.model import Model
from torchlis.running.runs import Runs, from_columns, stack_runs
from torchlis.running.table import RunTable, misfits, succeeded

_ABSURD = 1e6  # times the misfit of the better runs in a batch
_LOG = logging.getLogger("torchlis")


class TooManyFailures(ValueError):
    """Too few runs of a batch succeeded."""


class Runner:
    """Asks for runs at whitened inputs, marks those that failed, and keeps them all.

    Attributes:
        model: It holds the counts, and serves what needs gradients.
        next_id: That of the next run to be asked for.
        report: Is called whenever a batch is complete.
    """

    def __init__(self, problem: InverseProblem, generator: Generator) -> None:
        self.model = Model(problem, generator)
        self.problem, self.generator, self.next_id = problem, generator, 0
        empty = [torch.empty(0, width, dtype=problem.dtype) for width in (problem.input_dim, problem.output_dim)]
        self._batches, self._table, self._whitened = [Runs(*empty)], RunTable(problem), 0
        self._failures, self._asked, self._last_error = 0, 0, ""
        self.report: Callable[[], object] = lambda: None

    @property
    def spent(self) -> int:
        """What counts against a budget."""
        return self.model.calls + self.model.gradients

    @property
    def count(self) -> int:
        """The number of runs kept."""
        return sum(map(len, self._batches))

    @property
    def runs(self) -> Runs:
        """Every run kept. Stacking them copies them, so the whitened table is dropped first."""
        if len(self._batches) > 1:
            self._table, self._whitened = RunTable(self.problem), 0
            self._batches = [stack_runs(self._batches)]
        return self._batches[0]

    @property
    def table(self) -> RunTable:
        """The runs that succeeded, whitened."""
        for runs in self._batches[self._whitened :]:
            if len(runs):
                self._table.add(runs)
        self._whitened = len(self._batches)
        return self._table

    def reuse(self, runs: Runs) -> None:
        """Take in earlier runs, which are free."""
        self._batches.append(runs)

    def ask(self, z: Tensor, alpha: float, *, least: int = 2, **kind: Any) -> Job[Runs]:
        """Runs at z (n, d_x), drawn at level α. Unless `least` is 0, that many must succeed, and a tenth.

        `kind` holds the flags of a `Batch`.
        """
        x = self.problem.whitened.to_user(z.detach())
        del z
        batch = yield Batch(x, self.next_id, alpha, next_seed(self.generator), **kind)
        runs, count = as_runs(self.problem, batch), len(batch.inputs)
        self.model.calls, self.next_id, self._asked = self.model.calls + count, batch.first + count, self._asked + count
        self.report()
        if batch.kept:
            self._batches.append(runs)
        for row in runs.failed.nonzero()[:, 0].tolist():
            self._failures, self._last_error = self._failures + 1, cause(batch, row)
            _LOG.info(
                "Run %d failed: %s. Its inputs: %s", batch.first + row, self._last_error, batch.inputs[row].numpy()
            )
        if least and (good := int((~runs.failed).sum())) < max(min(least, count), count // 10):
            stop = TooManyFailures(
                f"only {good} of {count} model runs succeeded, too few to go on. The last failure: {self._last_error}. "
                "Fix the model, or narrow the prior to where it works."
            )
            self.attach_runs(stop)
            raise stop from next((e for e in reversed(batch.errors.values()) if isinstance(e, Exception)), None)
        return runs

    def attach_runs(self, error: BaseException) -> None:
        """Let an error that ends the job carry all the runs of complete batches."""
        vars(error)["runs"] = self.runs
        error.add_note("This error's `runs` holds the runs so far. Pass them as runs= to go on.")

    def serve(self, job: Job[Result]) -> Result:
        """Do a job, with the problem's own model."""
        try:
            batch = next(job)
            while True:
                for finished in self.model.complete(batch):
                    batch.fill(finished)
                batch = job.send(batch)
        except StopIteration as stop:
            return stop.value

    def run(self, z: Tensor, alpha: float) -> Runs:
        """`ask`, served at once."""
        return self.serve(self.ask(z, alpha))

    def warn_of_failures(self, stacklevel: int = 3) -> None:
        """Say how many runs failed, if any did."""
        if self._failures:
            warnings.warn(
                f"{self._failures} of {self._asked} model runs failed, and were left out. "
                f"The last: {self._last_error}.",
                stacklevel=stacklevel,
            )


def as_runs(problem: InverseProblem, batch: Batch) -> Runs:
    """The table of a complete batch. Outputs that are absurd beside the others become NaN."""
    sizes, outputs, count = misfits(problem, batch.outputs), batch.outputs, len(batch.inputs)
    finite = sizes[sizes.isfinite()]
    absurd = (sizes > _ABSURD * max(float(finite.quantile(0.25)) if len(finite) else 0, 1)).nonzero()[:, 0]
    alphas, ids = torch.full((count,), batch.alpha, dtype=torch.float64), batch.first + torch.arange(count)
    outputs = outputs.index_fill(0, absurd, torch.nan) if len(absurd) else outputs
    runs = from_columns({"inputs": batch.inputs, "outputs": outputs, "alphas": alphas, "ids": ids})
    runs.failed, runs.designed = ~succeeded(problem, runs), torch.full((count,), batch.designed)
    return runs


def cause(batch: Batch, row: int) -> str:
    """Why a run failed."""
    if (error := batch.errors.get(row)) is not None:
        return describe_error(error)
    outputs = batch.outputs[row]
    return (
        f"it returned the absurd value {outputs.abs().max():.3g}"
        if outputs.isfinite().all()
        else "it returned NaN or Inf"
    )


def describe_error(error: Exception | str) -> str:
    """A model's error as text."""
    return error if isinstance(error, str) else f"{type(error).__name__}: {error}"
