"""`Inversion`: the whole job, for those who run the model themselves."""

import os
from collections import Counter
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_tensor
from torchlis.jobs.driver import Driver
from torchlis.jobs.plan import Plan
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.reduction import Reduction
from torchlis.runs.batch import Batch, Finished
from torchlis.runs.results import read_told
from torchlis.runs.runs import Runs
from torchlis.sampling.posterior import Posterior


class Inversion:
    """`solve` turned inside out: it says where to run the model, and is told the outputs.

    It takes the arguments of `solve`, uses no gradients, and never calls `problem.forward`, which may be `None`.
    With a `checkpoint`, a new `Inversion` in another process goes on where this one stopped. Close this one
    first, or use it in a `with` block.

    If it is `asynchronous`, `ask` may give new runs while slow ones are still out. Ask again now and then while you
    wait, and start the ids that you have not started yet.
    """

    def __init__(
        self,
        problem: InverseProblem,
        *,
        budget: int | None = None,
        num_samples: int = 1000,
        realizations: int | None = None,
        exact: bool = False,
        min_ess: int = 1000,
        runs: Runs | None = None,
        reduction: Reduction | None = None,
        emulator: nn.Module | None = None,
        sampler: str = "auto",
        workers: int | None = None,
        asynchronous: bool = False,
        checkpoint: str | os.PathLike | None = None,
        model_id: str | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> None:
        plan = Plan(
            problem,
            budget,
            num_samples,
            exact,
            min_ess,
            runs,
            reduction,
            emulator,
            sampler,
            workers,
            seed,
            progress,
            realizations,
            asynchronous,
        )
        self.driver = Driver(plan, checkpoint, model_id)

    @property
    def done(self) -> bool:
        """Whether no more runs are needed. After a batch is complete, finding out takes a fit."""
        return self.driver.wanted() is None

    def ask(self) -> tuple[Tensor, Tensor]:
        """The ids (n,) and the inputs (n, d_x) of the runs that are awaited now; none if done."""
        if self.driver.wanted() is None:
            problem = self.driver.plan.problem
            return torch.empty(0, dtype=torch.long), torch.empty(0, problem.input_dim, dtype=problem.dtype)
        batches = self.driver.unfinished
        return torch.cat([one.awaited for one in batches]), torch.cat([one.inputs[one.pending] for one in batches])

    def tell(self, ids: Any, outputs: Any) -> None:
        """Give the outputs (n, d_y) of some of the runs that were asked for, in any order. NaN marks a failed one.

        Labelled outputs are matched to a labelled observation, and rows that are indexed by the ids are matched to
        these. If anything is wrong with the arguments, none of the runs is taken. At an outage it raises, and the runs
        that failed in a row count as not made: `ask` again once the model works.
        """
        problem = self.driver.plan.problem
        numbers = as_tensor(ids, "ids").cpu().flatten()
        rows = read_told(problem, outputs, numbers)
        width = problem.output_dim
        if rows.ndim < 2 and rows.numel() == len(numbers) * width and (len(numbers) <= 1 or width == 1):
            rows = rows.reshape(len(numbers), width)
        if rows.shape != (len(numbers), width):
            hint = " Transpose it?" * (rows.shape == (width, len(numbers)))
            raise ValueError(
                f"outputs has shape {tuple(rows.shape)}; expected {(len(numbers), width)}, one row per id.{hint}"
            )
        if not len(numbers):
            return
        batch = self.driver.batch or self.driver.wanted()
        pending = {run for one in self.driver.unfinished for run in one.awaited.tolist()}
        for number, times in Counter(numbers.tolist()).items():
            if times > 1 or number not in pending:
                cause = "is given twice" if times > 1 else _why_not_awaited(number, batch)
                raise ValueError(
                    f"the id {number:.15g} {cause}. Tell each id that ask() returns once; none was taken now."
                )
        for batch in self.driver.unfinished:
            if (own := torch.isin(numbers.long(), batch.awaited)).any():
                self.driver.take(batch, Finished(numbers.long()[own] - batch.first, rows if own.all() else rows[own]))

    def posterior(self) -> Posterior:
        """The result, once `done`. It warns as `solve` does."""
        return self.driver.conclude()

    def close(self) -> None:
        """Let go of the checkpoint."""
        if self.driver.journal is not None:
            self.driver.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "done" if self.driver.result else f"{self.driver.count_awaited()} runs awaited"
        return f"Inversion(budget={self.driver.plan.budget}, {state})"


def _why_not_awaited(number: float, batch: Batch | None) -> str:
    is_past = batch is None or number < batch.first + len(batch.inputs)
    was_asked = float(number).is_integer() and number >= 0 and is_past
    return f"{'was told already' if was_asked else 'was never asked for'}, or was dropped at an outage"
