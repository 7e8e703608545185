"""Trials in processes of one thread each, so that one which raises or dies takes no other with it."""

import json
import os
import sys
import time
import traceback
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from multiprocessing import get_context
from multiprocessing.connection import Connection, wait
from typing import NamedTuple

from benchmarks.published import Absent
from benchmarks.renewal.table import Trial

_THREADS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"
_TO_EXIT = 10  # seconds in which an idle worker may clean up
_OURS = "benchmarks", "torchlis"  # a module of these that is missing is a fault, and no reason to skip


class Outcome(NamedTuple):
    """A trial is "done" and has a result, or was "skipped" or "failed" and has a reason."""

    state: str
    result: dict | None = None
    reason: str = ""


def _attempt(trial: Trial) -> Outcome:
    try:
        with warnings.catch_warnings(action="ignore"):  # a trial records the verdict
            return Outcome("done", json.loads(json.dumps(trial.function(*trial.arguments))))
    except Absent as error:
        return Outcome("skipped", reason=str(error))
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and error.name and not error.name.startswith(_OURS):
            return Outcome("skipped", reason=f"the package {error.name} is not installed.")
        return Outcome("failed", reason=traceback.format_exc())


def _serve(connection: Connection) -> None:
    os.environ.update(dict.fromkeys(_THREADS, "1"))  # before the first trial imports the libraries that read them
    sys.stdout = sys.stderr  # standard output is for the tables
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            connection.send(_attempt(connection.recv()))


class _Worker:
    def __init__(self) -> None:
        context = get_context("spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,))
        self._process.start()
        theirs.close()

    def begin(self, trial: Trial) -> None:
        self.trial = trial
        self.began = time.monotonic()
        with suppress(OSError):  # it has died, which `outcome` will say
            self.connection.send(trial)

    def outcome(self) -> Outcome:
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            self._process.join()
            return Outcome("failed", reason=f"its process died with status {self._process.exitcode}.")

    def end(self, patience: float) -> None:
        self.connection.close()
        self._process.join(patience)
        self._process.terminate()
        self._process.join()


def run_trials(trials: Iterable[Trial], workers: int) -> Iterator[tuple[Trial, Outcome, float]]:
    """Each trial as it ends, with its outcome and its seconds. A worker is reused, for what it has compiled."""
    waiting = deque(trials)
    busy: dict[Connection, _Worker] = {}

    def hand_out(worker: _Worker) -> None:
        busy[worker.connection] = worker
        worker.begin(waiting.popleft())

    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                hand_out(_Worker())
            worker = busy[wait(list(busy))[0]]
            outcome = worker.outcome()
            yield worker.trial, outcome, time.monotonic() - worker.began
            if waiting and outcome.state != "failed" and not (worker.trial.alone or waiting[0].alone):
                hand_out(worker)
            else:
                busy.pop(worker.connection).end(_TO_EXIT)
    finally:
        for worker in busy.values():
            worker.end(0)
