"""The executors that runs can be handed to."""

import itertools
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from torchlis.conventions.arguments import describe
from torchlis.external import reseeding
from torchlis.external.claims import LOOK, Claims
from torchlis.external.signals import interruptible

_GLANCE = 0.02  # seconds: short beside any run that is worth an executor
_PATIENCE = 10.0  # seconds for runs to end, which is well within the 30 that Slurm leaves between SIGTERM and SIGKILL


def as_executor(executor: Any) -> Executor:
    """An executor with the standard library's futures: the one given, or that of a Dask client."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask client; got {describe(executor)}.")
    if cloudpickle := sys.modules.get("cloudpickle"):  # a cluster's workers should not need torchlis
        cloudpickle.register_pickle_by_value(reseeding)
    return executor


class Submitted:
    """The calls that an executor has been given, and that have not been collected.

    Args:
        claims: Those that the calls make. Without any, a call that has begun cannot be ended.
    """

    def __init__(self, executor: Any, claims: Claims | None) -> None:
        self._executor = as_executor(executor)
        self._claims = claims
        self._indices: dict[Future, int] = {}
        self._counter = itertools.count()
        self._finished: SimpleQueue[Future] = SimpleQueue()

    def __len__(self) -> int:
        return len(self._indices)

    def add(self, call: Callable[[Any], Any], argument: Any) -> None:
        """Submit a call. Its index is the number of those before it."""
        future = self._executor.submit(call, argument)
        self._indices[future] = next(self._counter)
        future.add_done_callback(self._finished.put)

    def next_finished(self) -> tuple[int, Future] | None:
        """Wait a moment for any call to finish. A signal that reaches another thread would not end a plain wait."""
        future = None
        with interruptible(), suppress(Empty):
            future = self._finished.get(timeout=_GLANCE)
        return None if future is None else (self._indices.pop(future), future)

    def end(self) -> list[tuple[int, Future]]:
        """End the calls that are left, and return those of them that have a result all the same."""
        indices = self._indices
        self._indices = {}
        begun = [future for future in indices if not future.cancel()]
        if self._claims is not None and indices:
            deadline = time.monotonic() + _PATIENCE
            self._claims.withdraw()
            while wait(begun, LOOK).not_done and time.monotonic() < deadline:
                self._claims.withdraw()  # a process pool still starts the calls that it has queued
            self._claims.clear()  # Dask reports a call as cancelled while it goes on
        return [(indices[future], future) for future in begun if future.done() and future.exception() is None]
