"""Starting a plan's job, and starting it again from its runs: for `solve`, `Inversion` and the command line."""

import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import torch

from torchlis.conventions.arguments import describe, listed
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator, seeded_globals
from torchlis.external.signals import interruptible
from torchlis.jobs.journal import Journal, Spent
from torchlis.jobs.plan import Plan
from torchlis.runs.batch import Batch, Finished, Job
from torchlis.runs.failures import TooManyFailures
from torchlis.runs.runner import Runner, as_runs
from torchlis.runs.runs import Runs
from torchlis.runs.simulator import Simulator
from torchlis.runs.stragglers import Pace
from torchlis.sampling.posterior import Posterior, announce

_SOME = 64  # draws, which show their sd well enough
_COARSE = 0.05  # a rounding over that sd which spoils the slopes of the search
_LOG = logging.getLogger("torchlis")


class Driver:
    """Takes a plan's job from one batch to the next, and keeps every run in the `journal` if there is one.

    Attributes:
        batch: The last that the job asked for.
        result: The posterior, once the job has ended.
    """

    def __init__(self, plan: Plan, checkpoint: str | os.PathLike | None, model_id: str | None) -> None:
        if model_id is not None and not isinstance(model_id, str):
            raise TypeError(f'model_id must be text, such as "v2"; got {describe(model_id)}.')
        self.plan = plan
        self.journal = None if checkpoint is None else Journal(checkpoint, plan.problem, model_id)
        self.batch: Batch | None = None
        self.result: Posterior | None = None
        self._job: Job[Posterior] | None = None
        self._runner: Runner | None = None
        self._lost: Sequence[int] = ()  # the runs of that runner which an outage took
        self._pace = Pace(plan.problem, plan.workers)

    @property
    def unfinished(self) -> list[Batch]:
        """The batches that lack runs: the last, and those that were answered without their slow ones."""
        if self.batch is None or self._runner is None:
            return []
        earlier = [batch for batch in self._runner.stragglers.unfinished if batch is not self.batch]
        return earlier + [self.batch] * bool(self.batch.pending.any())

    @autograd()
    def wanted(self) -> Batch | None:
        """The batch that lacks runs. The job does its work up to the next one, if the last can be answered."""
        while self.result is None and (self.batch is None or self._is_answered(self.batch)):
            # Should the job end in an error, the next call starts it again from the runs so far.
            job = self._job
            answer = self.batch
            self._job = self.batch = None
            # Nothing of ours draws from the global generators unseeded. Seeding them keeps a user's code repeatable.
            with self._stopping_at_failures(), seeded_globals(0):
                try:
                    if job is None or answer is None:
                        job = self._begin() if self.journal is None else self._resume(self.journal)
                        self.batch = next(job)
                    else:
                        self.batch = job.send(answer)
                    self._job = job
                    self._pace.begin()
                except StopIteration as stop:
                    self.result = stop.value
        return self.batch

    def take(self, batch: Batch, finished: Finished) -> None:
        """Take in runs of one of the unfinished batches."""
        assert self._runner is not None
        if batch is self.batch and batch.out is None:
            self._pace.hear(batch, finished)
        with self._stopping_at_failures():
            self._runner.take(batch, finished)

    def serve(self, differentiates: bool) -> None:
        """Make all the runs with the problem's own model, which may be asked for gradients if it `differentiates`."""
        self.plan.differentiates = differentiates
        if self.journal is not None and isinstance(model := self.plan.problem.forward, Simulator):
            model.clear_runs(self.journal.token)
        try:
            with interruptible():
                while self.wanted() is not None:
                    assert self._runner is not None
                    batches = self._overlapping() if self._overlaps() else self.unfinished
                    with closing(self._runner.model.complete_each(batches)) as results:
                        for batch, finished in results:
                            self.take(batch, finished)
        except BaseException as error:
            if self._runner is not None:
                self._runner.abandon(error)
            raise

    def conclude(self) -> Posterior:
        """The result, with its warnings pointed at the code that called our caller."""
        if self.wanted() is not None:
            raise ValueError(f"{self.count_awaited()} runs are still awaited. Go on with ask and tell until `done`.")
        assert self._runner is not None and self.result is not None
        self._runner.warn_of_failures(stacklevel=4)
        self.result.draws.warn_of_rounding(stacklevel=3)
        self._warn_of_narrow_fields(self.result)
        if not self.plan.asynchronous and self._pace.idle_share > 0.5:
            _LOG.warning(
                "The workers were idle for %.0f%% of the time, while the job waited for a few slow runs. "
                "With asynchronous=True, or --asynchronous, it goes on without them until they end.",
                100 * self._pace.idle_share,
            )
        return announce(self.result, stacklevel=4)

    def count_awaited(self) -> int:
        """The number of runs that are out."""
        return sum(int(batch.pending.sum()) for batch in self.unfinished)

    def _is_answered(self, batch: Batch) -> bool:
        """Whether the job can go on. If it asks again for a batch that it once left, it needs all of that."""
        may_leave = self.plan.asynchronous and batch.out is None
        return not batch.pending.any() or (may_leave and self._pace.is_held_up(batch, self.count_awaited()))

    def _overlaps(self) -> bool:
        """Whether the problem's own model makes runs while the job goes on."""
        model = self.plan.problem.forward
        return self.plan.asynchronous and isinstance(model, Simulator) and model.executor is not None

    def _overlapping(self) -> Iterator[Batch | None]:
        """Each batch as the job comes to it, and `None` while it waits. So the job works within the stream of runs."""
        given: list[Batch] = []
        while True:
            with interruptible():
                if self.wanted() is None:
                    return
            unfinished = self.unfinished
            yield from (batch for batch in unfinished if batch not in given)
            given = unfinished
            yield None

    def _warn_of_narrow_fields(self, posterior: Posterior) -> None:
        problem = self.plan.problem
        if isinstance(model := problem.forward, Simulator) and model.has_templates:
            x = next(posterior.draws.lifted())[:_SOME].double()
            if names := model.coarsely_written(x, problem, _COARSE):
                warnings.warn(
                    f"The templates' fields for {listed(names)} are so narrow that they round it by over a twentieth "
                    "of its posterior sd. The runs record what the model got. Widen those fields.",
                    stacklevel=4,
                )

    @contextmanager
    def _stopping_at_failures(self) -> Iterator[None]:
        """End the job in such a way that, once the model is fixed, the same runs do not stop it again."""
        try:
            yield
        except TooManyFailures as stop:
            self._job = self.batch = None
            late = []
            if self._runner is not None:
                self._runner.abandon(stop)
                late = self._runner.failed_since(stop.lost[0]) if stop.lost else []
            self._lost = [*stop.lost, *late]
            if self.journal is not None and self.journal.are_latest([run for run in self._lost if run >= stop.lost[0]]):
                self.journal.rewind(stop.lost[0], late)
            elif self.journal is not None:
                self.journal.begin_segment(self.journal.last_segment()[1])
            raise

    def _begin(self) -> Job[Posterior]:
        """The job with no journal. After an error, it goes on from the runs in memory."""
        if (last := self._runner) is None:
            return (yield from self._start(0, [], Spent()))
        yield from last.gather()
        runs = last.runs
        is_lost = torch.isin(runs.ids, torch.tensor(self._lost, dtype=torch.long))
        spent = Spent(last.model.calls - len(self._lost), last.model.gradients, last.next_id)
        return (yield from self._start(last.next_id, [runs[(runs.ids >= 0) & ~is_lost]], spent))

    def _start(self, segment: int, earlier: list[Runs], spent: Spent) -> Job[Posterior]:
        runner, job = self.plan.begin(segment, earlier, spent)
        runner.budget = self.plan.budget
        self._adopt(runner)
        return _refusing_last_outage(runner, job)

    def _adopt(self, runner: Runner) -> None:
        self._runner = runner
        self._lost = ()
        if self.journal is not None:
            runner.record = self.journal.record
            runner.record_out = self.journal.record_out
            runner.model.owner = self.journal.token

    def _resume(self, journal: Journal) -> Job[Posterior]:
        """The job, which asks only for what the journal lacks and notes each request there."""
        spent = journal.spent()
        if (total := spent.calls + spent.gradients) > self.plan.budget:
            raise ValueError(
                f"budget={self.plan.budget} is less than the {total} that the checkpoint has asked for. "
                "The budget is that of the whole job: raise it, or use a new folder."
            )
        segment, stored = journal.last_segment()
        settings = self.plan.settings(stored)
        if not self.plan.asynchronous or settings != stored or journal.unfinished(segment):
            yield from self._finish(journal, segment, is_watched=settings == stored)
        if settings != stored:
            segment = journal.begin_segment(settings)
        while (posterior := (yield from self._replay(journal, segment))) is None:
            yield from self._finish(journal, segment, is_watched=True)
            segment = journal.begin_segment(settings)
        return posterior

    def _finish(self, journal: Journal, segment: int, *, is_watched: bool) -> Job[None]:
        """Ask for the runs that the journal lacks. They may be under way, so the method has no say in this.

        Unless it `is_watched` for an outage, their failures stand. That is the way past inputs which always fail.
        """
        if not (unfinished := journal.unfinished()):
            return
        *earlier, last = unfinished
        runner = Runner(self.plan.problem, make_generator(0, "finish"))  # the batch brings its own seed
        self._adopt(runner)
        for runs in self._earlier(journal, segment):
            runner.reuse(runs)
        for batch in journal.batches(range(segment, segment + 1)):
            if batch.first < last.first:
                runner.book(batch)
        for batch in earlier:
            runner.stragglers.add(batch, batch.pending.clone())
        if is_watched and last.out is None:
            yield from runner.wait_for(last)
        else:
            yield last
        yield from runner.gather()

    def _replay(self, journal: Journal, segment: int) -> Job[Posterior | None]:
        """Answer a new job from a segment's batches, and go on from there. `None` if it asks for other runs."""
        job = self._start(segment, self._earlier(journal, segment), journal.spent(segment))
        assert self._runner is not None
        runner = self._runner
        try:
            asked = next(job)
            for known in journal.batches(range(segment, segment + 1)):
                while asked.out is not None:  # stragglers, which an outage took after the job had gone on
                    asked = job.send((yield asked))
                if not _serves(known, asked):
                    job.close()
                    return None
                if known.out is None and known.pending.any():  # the last, whose runs are under way
                    vars(asked).update(vars(known), spare=asked.spare, least=asked.least)
                    known = yield asked
                asked = job.send(known)
            while True:
                if asked.out is None:
                    calls = runner.model.calls + len(runner.stragglers)
                    journal.add(asked, segment, Spent(calls, runner.model.gradients))
                asked = job.send((yield asked))
        except StopIteration as stop:
            return stop.value

    def _earlier(self, journal: Journal, segment: int) -> list[Runs]:
        return [as_runs(self.plan.problem, batch) for batch in journal.batches(range(segment), kept_only=True)]


def _refusing_last_outage(runner: Runner, job: Job[Posterior]) -> Job[Posterior]:
    """An outage in the last runs must not pass for the check's verdict, nor for a budget that was too small."""
    try:
        posterior = yield from job
    except ValueError as error:
        if not (isinstance(error, TooManyFailures) and error.lost):
            runner.failures.refuse_outage(is_last=True)
        raise
    runner.failures.refuse_outage(is_last=True)
    return posterior


def _serves(known: Batch, asked: Batch) -> bool:
    """Whether stored runs can stand for a request. Another machine rounds differently, and so asks for other inputs."""
    same_level = math.isclose(known.alpha, asked.alpha, rel_tol=1e-6) or (
        math.isnan(known.alpha) and math.isnan(asked.alpha)
    )
    same_kind = (known.kept, known.designed) == (asked.kept, asked.designed)
    if known.inputs.shape != asked.inputs.shape or not same_kind or not same_level:
        return False
    return not asked.binding or torch.equal(known.inputs.double(), asked.inputs.double())
