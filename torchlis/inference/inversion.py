"""`Inversion`: the whole job, for those who run the model themselves."""

import os
from collections import Counter
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_tensor, describe
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import seeded_globals
from torchlis.inference.journal import Journal, Spent
from torchlis.inference.plan import Plan
from torchlis.inference.posterior import Posterior, announce
from torchlis.inference.resume import resume
from torchlis.problem.batch import Batch, Finished, Job
from torchlis.problem.problem import InverseProblem
from torchlis.problem.runner import Runner
from torchlis.problem.runs import Runs
from torchlis.reduction.reduction import Reduction


class Inversion:
    """`solve` turned inside out: it says where to run the model, and is told the outputs.

    It takes the arguments of `solve`, uses no gradients, and never calls `problem.forward`, which may be `None`.
    With a `checkpoint`, a new `Inversion` in another process goes on where this one stopped. Close this one
    first, or use it in a `with` block.
    """

    def __init__(
        self,
        problem: InverseProblem,
        *,
        budget: int | None = None,
        num_samples: int = 1000,
        exact: bool = False,
        min_ess: int = 1000,
        runs: Runs | None = None,
        reduction: Reduction | None = None,
        emulator: nn.Module | None = None,
        checkpoint: str | os.PathLike | None = None,
        model_id: str | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self._plan = Plan(problem, budget, num_samples, exact, min_ess, runs, reduction, emulator, seed, progress)
        if model_id is not None and not isinstance(model_id, str):
            raise TypeError(f'model_id must be text, such as "v2"; got {describe(model_id)}.')
        self._journal = None if checkpoint is None else Journal(checkpoint, problem, model_id)
        self._job: Job[tuple[Runner, Posterior]] | None = None
        self._batch: Batch | None = None
        self._runner: Runner | None = None
        self._result: Posterior | None = None

    @property
    def done(self) -> bool:
        """Whether no more runs are needed. After a batch is complete, finding out takes a fit."""
        return self._wanted() is None

    def ask(self) -> tuple[Tensor, Tensor]:
        """The ids (n,) and the inputs (n, d_x) of the runs that are awaited now; none if done."""
        if (batch := self._wanted()) is None:
            problem = self._plan.problem
            return torch.empty(0, dtype=torch.long), torch.empty(0, problem.input_dim, dtype=problem.dtype)
        return batch.first + batch.pending.nonzero()[:, 0], batch.inputs[batch.pending]

    def tell(self, ids: Any, outputs: Any) -> None:
        """Give the outputs (n, d_y) of some of the runs that were asked for, in any order. NaN marks a failed one.

        If anything is wrong with the arguments, none of the runs is taken.
        """
        numbers, width = as_tensor(ids, "ids").cpu().flatten(), self._plan.problem.output_dim
        rows = as_tensor(outputs, "outputs").cpu()
        if rows.ndim < 2 and rows.numel() == len(numbers) * width and (len(numbers) <= 1 or width == 1):
            rows = rows.reshape(len(numbers), width)
        if rows.shape != (len(numbers), width):
            hint = " Transpose it?" * (rows.shape == (width, len(numbers)))
            raise ValueError(
                f"outputs has shape {tuple(rows.shape)}; expected {(len(numbers), width)}, one row per id.{hint}"
            )
        if not len(numbers):
            return
        batch = self._batch or self._wanted()
        pending = set() if batch is None else set((batch.first + batch.pending.nonzero()[:, 0]).tolist())
        for number, times in Counter(numbers.tolist()).items():
            if times > 1 or number not in pending:
                told = (
                    number.is_integer() and number >= 0 and (batch is None or number < batch.first + len(batch.inputs))
                )
                cause = "is given twice" if times > 1 else "was told already" if told else "was never asked for"
                raise ValueError(
                    f"the id {number:.15g} {cause}. Tell each id that ask() returns once; none was taken now."
                )
        assert batch is not None
        self._take(batch, Finished(numbers.long() - batch.first, rows))

    def posterior(self) -> Posterior:
        """The result, once `done`. It warns as `solve` does."""
        return self._conclude(stacklevel=4)

    def close(self) -> None:
        """Let go of the checkpoint."""
        if self._journal is not None:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __repr__(self) -> str:
        waiting = 0 if self._batch is None else int(self._batch.pending.sum())
        return f"Inversion(budget={self._plan.budget}, {'done' if self._result else f'{waiting} runs awaited'})"

    def _take(self, batch: Batch, finished: Finished) -> None:
        if self._journal is not None:
            self._journal.record(batch, finished)
        batch.fill(finished)

    def _conclude(self, stacklevel: int) -> Posterior:
        if (batch := self._wanted()) is not None:
            raise ValueError(
                f"{int(batch.pending.sum())} runs are still awaited. Go on with ask and tell until `done`."
            )
        assert self._runner is not None and self._result is not None
        self._runner.warn_of_failures(stacklevel)
        return announce(self._result, stacklevel)

    @autograd()
    def _wanted(self) -> Batch | None:
        """The batch that lacks runs. The job does its work up to the next one, if the last is complete."""
        if self._result is None and (self._batch is None or not self._batch.pending.any()):
            # Should the job end in an error, the next call starts it again from the runs so far.
            job, answer, self._job, self._batch = self._job, self._batch, None, None
            try:
                with seeded_globals(0):  # nothing of ours draws from them unseeded; this keeps a user's code repeatable
                    if job is None or answer is None:
                        job = self._in_memory() if self._journal is None else resume(self._plan, self._journal)
                        self._batch = next(job)
                    else:
                        self._batch = job.send(answer)
                self._job = job
            except StopIteration as stop:
                self._runner, self._result = stop.value
        return self._batch

    def _in_memory(self) -> Job[tuple[Runner, Posterior]]:
        if (last := self._runner) is None:
            runner, job = self._plan.begin(0, [], Spent())
        else:
            spent = Spent(last.model.calls, last.model.gradients, last.next_id)
            runner, job = self._plan.begin(last.next_id, [last.runs[last.runs.ids >= 0]], spent)
        self._runner = runner
        return runner, (yield from job)
