"""Asking for model runs, and keeping the books on them."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import torch
from torch import Generator, Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import next_seed, normal
from torchlis.external.signals import interruptible, uninterrupted
from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Batch, Finished, Job, Result
from torchlis.runs.failures import Failures
from torchlis.runs.model import Model
from torchlis.runs.progress import RunProgress
from torchlis.runs.runs import Runs, from_columns, stack_runs
from torchlis.runs.simulator import Simulator
from torchlis.runs.stragglers import Stragglers
from torchlis.runs.table import RunTable, aligned, labels_of, lacking, misfits, succeeded

_ABSURD = 1e6  # times the misfit of the better runs in a batch


class Runner:
    """Asks for runs at whitened inputs, marks those that failed, and keeps them all.

    Every finished run comes in through `take`, whether the problem's own model made it or the user did.

    Attributes:
        model: It holds the counts, and serves what needs gradients.
        failures: Their tally.
        budget: The cap on `spent`, which runs that make up for failed ones must respect too.
        workers: How many runs can be made side by side; `None` if batches need not be planned for that.
        next_id: That of the next run to be asked for.
        progress: Is told of each run as it finishes.
        record: Puts finished runs into the checkpoint, if there is one.
        record_out: Likewise the runs that were `out` when a batch was answered.
        stragglers: The runs that the job went on without. They count as spent.
    """

    def __init__(self, problem: InverseProblem, generator: Generator, workers: int | None = None) -> None:
        self.problem = problem
        self.generator = generator
        self.workers = workers
        self.model = Model(problem, generator)
        self.failures = Failures(problem)
        self.budget = math.inf
        self.next_id = 0
        self.progress = RunProgress()
        self.record: Callable[[Batch, Finished], None] | None = None
        self.record_out: Callable[[Batch], None] | None = None
        self.stragglers = Stragglers()
        self._batches = [no_runs(problem)]
        self._table = RunTable(problem)
        self._whitened = 0  # how many of the batches the table holds
        self._awaited: Batch | None = None
        self._hurries = False
        self._out: frozenset[int] = frozenset()  # at the latest answer
        self._failed_late: dict[int, int] = {}  # for the id of such a straggler, `next_id` when it joined

    @property
    def spent(self) -> int:
        """What counts against a budget."""
        return self.model.calls + self.model.gradients + len(self.stragglers)

    @property
    def count(self) -> int:
        """The number of runs kept."""
        return sum(map(len, self._batches))

    @property
    def successes(self) -> int:
        """How many of those succeeded: the length of the `table`, which need not be made for it."""
        return sum(int((~runs.failed).sum()) for runs in self._batches)

    @property
    def runs(self) -> Runs:
        """Every run kept. Stacking them copies them, so the whitened table is dropped first."""
        if len(self._batches) > 1:
            self._table = RunTable(self.problem)
            self._whitened = 0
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

    @property
    def rows(self) -> dict[int, int]:
        """The row in the `table` of each run that succeeded, by its id."""
        ids = torch.cat([runs.ids[~runs.failed] for runs in self._batches])
        return {run: row for row, run in enumerate(ids.tolist())}

    def fill(self, count: int, most: int) -> int:
        """The number of runs that is nearest to `count` and makes whole waves; but it grows only up to `most`."""
        waves = max(round(count / (self.workers or 1)), min(count, 1))
        return min(waves * (self.workers or 1), max(count, most))

    @contextmanager
    def showing(self, progress: bool | None, phase: str, end: int) -> Iterator[None]:
        """Follow the runs with a bar, which is full when `end` are spent."""
        with progress_bar(progress, phase, end, "run") as self.progress.bar:
            self.progress.phase(phase, self.spent)
            yield

    @contextmanager
    def hurrying(self) -> Iterator[None]:
        """A block whose runs only teach, so that an asynchronous job need not wait for the slow ones.

        `ask` gives those as rows with no outputs. They join the table after the rows of a later `ask`, or by `gather`.
        """
        self._hurries = True
        try:
            yield
        finally:
            self._hurries = False

    def gather(self, *, designed: bool = True) -> Job[list[Runs]]:
        """Wait for the stragglers, and return them. Unless `designed`, only for those that are random draws."""
        batches = [batch for batch in self.stragglers.batches if designed or not batch.designed]
        for batch in batches:
            if batch.pending.any():
                yield batch
        return self._join(batches)

    def whole(self, runs: Runs) -> Job[Runs]:
        """What the latest `ask` would have given if it had waited. All stragglers join."""
        arrived = stack_runs([runs[~runs.failed], *(yield from self.gather())])
        parts = stack_runs([arrived[torch.isin(arrived.ids, runs.ids)], runs[~torch.isin(runs.ids, arrived.ids)]])
        return parts[parts.ids.argsort()]

    def reuse(self, runs: Runs) -> None:
        """Take in earlier runs, which are free."""
        self._batches.append(aligned(self.problem, runs))

    def renew(self, problem: InverseProblem) -> None:
        """Go on under the working Gaussian of this view of the problem."""
        if problem is not self.problem:
            self.table.renew(problem)
            self.problem = self.model.problem = problem

    def ask(self, z: Tensor, alpha: float, *, least: int = 2, spare: float = math.inf, **kind: Any) -> Job[Runs]:
        """Runs at z (n, d_x), drawn at level α. If fewer than `least` succeed, draws like them are added.

        `kind` holds the flags of a `Batch`. Unless it is binding, the few outputs that a run lacks are filled in.
        While `hurrying`, up to `spare` slow runs may be left out.
        """
        x = self.problem.whitened.to_user(z.detach())
        least = min(least, len(z))
        del z
        runs = yield from self._ask(x, alpha, kind | {"spare": spare if self._hurries else 0, "least": least})
        while (good := int((~runs.failed).sum())) < least:
            if self.spent >= self.budget:
                self.failures.give_up(f"only {good} of the last {len(runs)} model runs succeeded")
            more = yield from self._ask(self._like(x, 2 * (least - good), alpha), alpha, {})
            runs = stack_runs([runs, more])
        self._join(self.stragglers.batches, self._out)
        return runs

    def wait_for(self, batch: Batch) -> Job[Runs]:
        """Ask for the runs that a batch lacks, and raise at an outage."""
        self._awaited = batch
        self.failures.watch(batch, batch.finished)
        answer = yield batch
        self._awaited = None
        runs = self._book_answer(answer)
        self.failures.refuse_outage()
        return runs

    def take(self, batch: Batch, finished: Finished) -> None:
        """Put finished runs into the checkpoint, and then into their batch."""
        with uninterrupted():
            if self.record is not None:
                self.record(batch, finished)
            batch.fill(finished)
        self.progress.add(self.problem, finished)
        if batch is self._awaited:
            self.failures.watch(batch, finished.rows)

    def complete(self, batch: Batch) -> None:
        """Make the runs that a batch lacks, with the problem's own model."""
        with closing(self.model.complete(batch)) as results:
            for finished in results:
                self.take(batch, finished)

    def book(self, batch: Batch) -> Runs:
        """Count the finished runs of a batch, and keep them."""
        runs = as_runs(self.problem, batch)
        self.model.calls += len(runs)
        self.next_id = batch.first + len(batch.inputs)
        if len(runs):
            self.failures.add(batch, runs.failed)
            self._batches += [runs] if batch.kept else []
        return runs

    def abandon(self, error: BaseException) -> None:
        """Book what has finished of the batch under way, and let the error that ends the job carry all the runs."""
        if self._awaited is not None:
            self.book(self._awaited)
            self._awaited = None
        self._join(self.stragglers.batches)
        self.stragglers = Stragglers()
        if self.count and not hasattr(error, "runs"):
            vars(error)["runs"] = self.runs
            error.add_note("This error's `runs` holds the runs so far. Pass them as runs= to go on.")

    def failed_since(self, run: int) -> list[int]:
        """The ids of the stragglers that failed, and joined when the run with this id was next or later."""
        return [late for late, next_id in self._failed_late.items() if next_id >= run]

    def serve(self, job: Job[Result]) -> Result:
        """Do a job, with the problem's own model."""
        try:
            with interruptible():
                batch = next(job)
                while True:
                    self.complete(batch)
                    batch = job.send(batch)
        except StopIteration as stop:
            return stop.value
        except BaseException as error:
            self.abandon(error)
            raise

    def run(self, z: Tensor, alpha: float) -> Runs:
        """`ask`, served at once."""
        return self.serve(self.ask(z, alpha))

    def warn_of_failures(self, stacklevel: int = 3) -> None:
        """Say how many runs failed, if any did."""
        self.failures.warn(stacklevel)

    def _ask(self, x: Tensor, alpha: float, kind: dict[str, Any]) -> Job[Runs]:
        """One batch, as far as the budget allows."""
        if not kind.get("binding") and not len(x := x[: int(max(min(self.budget - self.spent, len(x)), 0))]):
            return no_runs(self.problem)
        if isinstance(self.problem.forward, Simulator):
            x = self.problem.forward.as_given(x, self.problem)
        if replicates := self.next_id == 0 and len(x) > 3 and self._may_freeze():
            x[1] = x[0]
        batch = Batch(x, self.next_id, alpha, next_seed(self.generator), **kind)
        runs = yield from self.wait_for(batch)
        if replicates and not runs.failed[0] and torch.equal(*runs.outputs[:2].nan_to_num()):
            warnings.warn(
                "The model is declared stochastic, but two runs at the same inputs gave the same outputs. With a "
                "timeout or an executor each run is made in a copy of the model, so a counter or a JAX key never moves "
                "on. Have the model take its seed from numpy.random in each run.",
                stacklevel=2,
            )
        return self._completed(batch, runs)

    def _completed(self, batch: Batch, runs: Runs) -> Runs:
        """The runs of a batch that were booked last, with estimates of the few outputs that they lack."""
        if batch.kept and not batch.binding and lacking(self.problem, runs.outputs)[~runs.failed].any():
            return self.table.completed(runs)
        return runs

    def _book_answer(self, batch: Batch) -> Runs:
        """Book a batch as it stood when it was first answered, which a checkpoint may know. Returns all its rows."""
        if batch.out is None:
            batch.out = frozenset(run for one in (*self.stragglers.unfinished, batch) for run in one.awaited.tolist())
            if batch.out and self.record_out is not None:
                self.record_out(batch)
        self._out = batch.out
        if not batch.out or not (late := batch.marks(batch.out)).any():
            return self.book(batch)
        self.stragglers.add(batch, late)
        self.book(answered := batch.without(late))
        answered.pending = torch.zeros_like(late)
        return as_runs(self.problem, answered)

    def _join(self, batches: list[Batch], out: frozenset[int] = frozenset()) -> list[Runs]:
        """Book the finished stragglers of some batches, but for those that count as `out`."""
        joined = []
        for batch in batches:
            seen = batch.without(batch.marks(out))
            if (arrived := self.stragglers.release(batch, seen.pending)).any():
                runs = as_runs(self.problem, seen)[arrived[seen.finished]]
                self.model.calls += len(runs)
                self.failures.add(batch.without(~arrived), runs.failed, is_late=True)
                self._failed_late.update(dict.fromkeys(runs.ids[runs.failed].tolist(), self.next_id))
                self._batches += [runs] if batch.kept else []
                joined.append(self._completed(batch, runs))
        return joined

    def _may_freeze(self) -> bool:
        """Whether the runs should scatter, but are made in copies of the model that may all have the same state."""
        model = self.problem.forward
        return self.problem.stochastic and isinstance(model, Simulator) and model.runs_in_copies()

    def _like(self, x: Tensor, count: int, alpha: float) -> Tensor:
        """More inputs like x (n, d_x): from the prior at level 0, else from the Gaussian with their moments."""
        whitened = self.problem.whitened
        if alpha == 0:
            return whitened.to_user(whitened.prior.draw(count, self.generator))
        z = whitened.prior(x.double())
        mixing = normal(self.generator, count, len(z)) / max(len(z) - 1, 1) ** 0.5
        return whitened.to_user(z.mean(0) + mixing @ (z - z.mean(0)))


def as_runs(problem: InverseProblem, batch: Batch) -> Runs:
    """The table of a batch's finished runs. Outputs that are absurd beside the others become NaN."""
    if batch.pending.all():
        return no_runs(problem)
    outputs = batch.outputs
    count = len(batch.inputs)
    sizes = misfits(problem, outputs)
    finite = sizes[sizes.isfinite()]
    absurd = (sizes > _ABSURD * max(float(finite.quantile(0.25)) if len(finite) else 0, 1)).nonzero()[:, 0]
    runs = from_columns(
        {
            "inputs": batch.inputs,
            "outputs": outputs.index_fill(0, absurd, torch.nan) if len(absurd) else outputs,
            "alphas": torch.full((count,), batch.alpha, dtype=torch.float64),
            "ids": batch.first + torch.arange(count),
            "failed": torch.zeros(count, dtype=torch.bool),
            "designed": torch.full((count,), batch.designed),
            "labels": labels_of(problem),
        }
    )
    # MCMC on the model must not rest on estimates of its outputs.
    runs.failed = ~succeeded(problem, runs) | (batch.binding and lacking(problem, outputs).any(1))
    return runs[~batch.pending] if batch.pending.any() else runs


def no_runs(problem: InverseProblem) -> Runs:
    """An empty table with the problem's widths and labels."""
    runs = Runs(*(torch.empty(0, width, dtype=problem.dtype) for width in (problem.input_dim, problem.output_dim)))
    runs.labels = labels_of(problem)
    return runs
