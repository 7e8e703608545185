"""Calling a simulator's function, in turn or on an executor, and telling its failures from the machine's."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.labels import Labels, Mismatch, arrange, flatten_alike
from torchlis.conventions.seeds import call_seeded, spare_seed
from torchlis.external.claims import Claims, RunLost, refuse_shortage
from torchlis.external.executors import Submitted
from torchlis.external.forked import as_failure, call_within
from torchlis.external.reseeding import Reseeded
from torchlis.external.signals import interruptible, uninterrupted
from torchlis.runs.results import failed_outputs, read_result

Outcome = tuple[Tensor, Labels | None] | Exception  # of one call: its outputs (n, ...) with their labels, or its error
Outcomes = Generator[tuple[int, Outcome], None, None]  # each with the index of its call
# The function's argument, and the seed of the call; or `None` while the next call waits for those that are under way.
Calls = Iterable[tuple[Any, int | None] | None]


@dataclass(frozen=True)
class Dispatch:
    """How a function is called. `executor`, `batched` and `timeout` are as in `Simulator`.

    Attributes:
        claims: Those of the runs, if these have processes of their own.
        note: Is told of the error of each run that fails.
    """

    function: Callable[[Any], Any]
    executor: Executor | None
    batched: bool
    timeout: float | None
    claims: Claims | None
    note: Callable[[Exception], None]

    def stream(self, calls: Calls) -> Outcomes:
        """A signal waits while the caller deals with an outcome, so that a finished run reaches the checkpoint."""
        with uninterrupted():
            yield from self._in_turn(calls) if self.executor is None else self._side_by_side(calls)

    def _in_turn(self, calls: Calls) -> Outcomes:
        for index, (argument, seed) in enumerate(filter(None, calls)):
            call = self.function if self.timeout is None else self._portable(seed)
            if self.claims is None:  # else the run watches for signals itself
                call = partial(_call_interruptibly, call)
            yield index, self._collect(partial(call_seeded, call, argument, seed))

    def _side_by_side(self, calls: Calls) -> Outcomes:
        submitted = Submitted(self.executor, self.claims)
        try:
            for call in calls:
                if call is None:
                    yield from self._glance(submitted)
                else:
                    argument, seed = call
                    submitted.add(self._portable(seed), argument)
            while submitted:
                yield from self._glance(submitted)
        except GeneratorExit:
            submitted.end()
            raise
        except BaseException:
            for index, future in submitted.end():
                outcome = self._collect(future.result)
                # One that failed may have done so of whatever stops the job.
                if not isinstance(outcome, Exception) and outcome[0].isfinite().any():
                    yield index, outcome
            raise

    def _glance(self, submitted: Submitted) -> Outcomes:
        if (finished := submitted.next_finished()) is not None:
            index, future = finished
            yield index, self._collect(future.result)

    def _portable(self, seed: int | None) -> Callable[[Any], Any]:
        """One run, within its time limit, and with random numbers of its own in whichever process it is made."""
        call = Reseeded(self.function, spare_seed() if seed is None else seed)
        if self.timeout is None or self.claims is None:
            return call
        return partial(call_within, self.timeout, self.claims, call)

    def _collect(self, call: Callable[[], Any]) -> Outcome:
        try:
            result = call()
            if self.batched and isinstance(result, list | tuple) and result:  # in which single runs may have failed
                return stack_outcomes([self._outcome(row, rows=False) for row in result])
            return self._outcome(result, rows=self.batched)
        except BrokenExecutor as error:  # no fault of these inputs, and nothing more will run
            error.add_note("If the model crashes its process, give the Simulator a timeout: each run then has its own.")
            error.add_note(
                "If a process pool's workers could not start, define the model in a file, and put the job under "
                '`if __name__ == "__main__":`.'
            )
            raise
        except CancelledError as error:  # nor is this
            error.add_note("The executor cancelled a run. Was its cluster closed?")
            raise
        except RunLost:
            raise
        except (Exception, SystemExit) as error:
            refuse_shortage(error)
            self.note(failure := as_failure(error))
            return failure

    def _outcome(self, result: Any, *, rows: bool) -> Outcome:
        try:
            values, labels = read_result(result, rows=rows)
        except (TypeError, Mismatch) as error:
            self.note(error)
            return error
        return values.detach().to(torch.float64, copy=True), labels


def stack_outcomes(outcomes: list[Outcome]) -> tuple[Tensor, Labels | None]:
    """Stack single runs, under the labels of the widest. A shorter one has failed, as has one with an exception."""
    good = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
    widest, labels = max(good, key=lambda outcome: outcome[0].numel(), default=(failed_outputs(1, 1), None))
    outputs = failed_outputs(len(outcomes), widest.numel())
    for row, outcome in zip(outputs, outcomes, strict=True):
        if isinstance(outcome, Exception) or outcome[0].numel() != widest.numel():
            continue
        values, own = outcome
        if (own and labels) or flatten_alike(values.shape, widest.shape):
            row[:] = arrange(values.flatten(), own, labels, "one run's result", "another's")
    return outputs.reshape(len(outcomes), *widest.shape[1:]), labels


def _call_interruptibly(function: Callable[[Any], Any], argument: Any) -> Any:
    with interruptible():
        return function(argument)
