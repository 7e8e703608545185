"""The one driver of a job, for `solve`, `Inversion` and the command line."""

import math
import os
import warnings

import torch

from torchlis.conventions.arguments import describe, listed
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator, seeded_globals
from torchlis.jobs.journal import Journal, Spent
from torchlis.jobs.plan import Plan
from torchlis.runs.batch import Batch, Finished, Job
from torchlis.runs.failures import TooManyFailures
from torchlis.runs.model import Model
from torchlis.runs.runner import Runner, as_runs
from torchlis.runs.simulator import Simulator
from torchlis.sampling.posterior import Posterior, announce

_SOME, _COARSE = 64, 0.05  # draws, and a rounding over their sd that spoils the slopes of the search


class Driver:
    """Takes a plan's job from one batch to the next, and keeps every run in the `journal` if there is one.

    Attributes:
        batch: The last that the job asked for.
        result: The posterior, once the job has ended.
    """

    def __init__(self, plan: Plan, checkpoint: str | os.PathLike | None, model_id: str | None) -> None:
        if model_id is not None and not isinstance(model_id, str):
            raise TypeError(f'model_id must be text, such as "v2"; got {describe(model_id)}.')
        self.plan, self.journal = plan, None if checkpoint is None else Journal(checkpoint, plan.problem, model_id)
        self.batch: Batch | None = None
        self.result: Posterior | None = None
        self._job: Job[Posterior] | None = None
        self._runner: Runner | None = None

    @autograd()
    def wanted(self) -> Batch | None:
        """The batch that lacks runs. The job does its work up to the next one, if the last is complete."""
        if self.result is None and (self.batch is None or not self.batch.pending.any()):
            # Should the job end in an error, the next call starts it again from the runs so far.
            job, answer, self._job, self.batch = self._job, self.batch, None, None
            try:
                with seeded_globals(0):  # nothing of ours draws from them unseeded; this keeps a user's code repeatable
                    if job is None or answer is None:
                        job = self._begin() if self.journal is None else self._resume(self.journal)
                        self.batch = next(job)
                    else:
                        self.batch = job.send(answer)
                self._job = job
            except StopIteration as stop:
                self.result = stop.value
        return self.batch

    def take(self, batch: Batch, finished: Finished) -> None:
        """Put finished runs on the disk, and then into their batch."""
        if self.journal is not None:
            self.journal.record(batch, finished)
        batch.fill(finished)
        if self._runner is not None:
            self._runner.progress.add(self._runner.problem, finished)

    def serve(self, differentiates: bool) -> None:
        """Make all the runs with the problem's own model, which may be asked for gradients if it `differentiates`."""
        model = Model(self.plan.problem, make_generator(0, "model"))  # each batch brings its own seed
        self.plan.differentiates = differentiates
        try:
            while (batch := self.wanted()) is not None:
                for finished in model.complete(batch):
                    self.take(batch, finished)
        except BaseException as error:
            if self._runner is not None and self._runner.count and not hasattr(error, "runs"):
                self._runner.attach_runs(error)
            raise

    def conclude(self) -> Posterior:
        """The result, with its warnings pointed at the code that called our caller."""
        if (batch := self.wanted()) is not None:
            raise ValueError(f"{len(batch.awaited)} runs are still awaited. Go on with ask and tell until `done`.")
        assert self._runner is not None and self.result is not None
        self._runner.warn_of_failures(stacklevel=4)
        self.result.draws.warn_of_rounding(stacklevel=3)
        self._warn_of_narrow_fields(self.result)
        return announce(self.result, stacklevel=4)

    def _warn_of_narrow_fields(self, posterior: Posterior) -> None:
        if isinstance(model := (problem := self.plan.problem).forward, Simulator) and model.has_templates:
            x = next(posterior.draws.lifted())[:_SOME].double()
            if names := model.coarsely_written(x, problem, _COARSE):
                warnings.warn(
                    f"The templates' fields for {listed(names)} are so narrow that they round it by over a twentieth "
                    "of its posterior sd. The runs record what the model got. Widen those fields.",
                    stacklevel=4,
                )

    def _begin(self) -> Job[Posterior]:
        """The job with no journal. After an error, it goes on from the runs in memory."""
        if (last := self._runner) is None:
            self._runner, job = self.plan.begin(0, [], Spent())
        else:
            spent = Spent(last.model.calls, last.model.gradients, last.next_id)
            self._runner, job = self.plan.begin(last.next_id, [last.runs[last.runs.ids >= 0]], spent)
        return job

    def _resume(self, journal: Journal) -> Job[Posterior]:
        """The job, which asks only for what the journal lacks and notes each request there."""
        plan, spent, (segment, stored) = self.plan, journal.spent(), journal.last_segment()
        if (total := spent.calls + spent.gradients) > plan.budget:
            raise ValueError(
                f"budget={plan.budget} is less than the {total} that the checkpoint has asked for. "
                "The budget is that of the whole job: raise it, or use a new folder."
            )
        if spent.next_id and (last := journal.batch_of(spent.next_id - 1)).pending.any():
            yield last  # those runs may be under way, whatever has changed
        settings = plan.settings(stored)
        segment = segment if settings == stored else journal.begin_segment(settings)
        while True:
            earlier = [as_runs(plan.problem, batch) for batch in journal.batches(range(segment), kept_only=True)]
            runner, job = plan.begin(segment, earlier, journal.spent(segment))
            self._runner = runner
            del earlier
            try:
                asked = next(job)
                for known in journal.batches(range(segment, segment + 1)):
                    if not _serves(known, asked):
                        break
                    asked = job.send(known)
                else:
                    while True:
                        journal.add(asked, segment, Spent(runner.model.calls, runner.model.gradients))
                        asked = job.send((yield asked))
            except StopIteration as stop:
                return stop.value
            except TooManyFailures:  # once the model is fixed, the same batch must not stop the job again
                journal.begin_segment(settings)
                raise
            job.close()
            segment = journal.begin_segment(settings)


def _serves(known: Batch, asked: Batch) -> bool:
    """Whether stored runs can stand for a request. Another machine rounds differently, and so asks for other inputs."""
    same_level = math.isclose(known.alpha, asked.alpha, rel_tol=1e-6) or (
        math.isnan(known.alpha) and math.isnan(asked.alpha)
    )
    same_kind = (known.kept, known.designed) == (asked.kept, asked.designed)
    if known.inputs.shape != asked.inputs.shape or not same_kind or not same_level:
        return False
    return not asked.binding or torch.equal(known.inputs.double(), asked.inputs.double())
