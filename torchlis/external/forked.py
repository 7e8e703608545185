"""Calling a function in a forked process, which can be ended when its time is up."""

import ctypes
import os
import pickle
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, TextIO

import torch

from torchlis.external.claims import Claim, Claims
from torchlis.external.processes import end_run
from torchlis.external.signals import Terminated

_UNBUFFERED = 2  # _IONBF of stdio.h
_AT_PARENTS_DEATH = 1  # PR_SET_PDEATHSIG of Linux
_LIBC = ctypes.CDLL(None) if hasattr(os, "fork") else None


def call_within(seconds: float, claims: Claims, function: Callable[[Any], Any], argument: Any) -> Any:
    """Call a function in a forked process. Unlike `multiprocessing`, this also works in a pool's workers."""
    with claims.new() as claim:
        result = pickle.loads(_answer(seconds, claim, function, argument))
    if isinstance(result, Exception):
        raise result
    return result


def _answer(seconds: float, claim: Claim, function: Callable[[Any], Any], argument: Any) -> bytes:
    reader, writer = Pipe(duplex=False)
    _flush()  # or the child would print what is waiting once more
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of forking beside threads
        pid = os.fork()
    if pid == 0:
        try:
            _prepare_child(claim.mark)
            outcome = _outcome(function, argument)
            _flush()
            writer.send_bytes(outcome)
        finally:
            os._exit(0)
    writer.close()
    answer = None
    try:
        with claim.watching(pid), suppress(EOFError):
            if not reader.poll(seconds):
                raise TimeoutError(f"the run took more than {seconds:g} s, and was ended")
            answer = reader.recv_bytes()
    finally:
        end_run(pid, claim.mark if answer is None else None)
        status = os.waitpid(pid, 0)[1]
        reader.close()
    if answer is None:
        claim.check_status(os.waitstatus_to_exitcode(status))
        raise ChildProcessError("the run's process crashed")
    return answer


def as_failure(error: Exception | SystemExit) -> Exception:
    """The error of a run. If a signal's handler has asked to exit, that is meant for the job, and is raised again."""
    if isinstance(error, Exception):
        return error
    handlers = [getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()]
    is_from_handler = any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))
    if is_from_handler or isinstance(error, Terminated):
        raise error
    return ChildProcessError(f"the run called sys.exit({error.code!r})")


class _Unbuffered:
    """A stream that passes each write on at once, since its process may be ended at any time."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        count = self._stream.write(text)
        self._stream.flush()
        return count


def _prepare_child(mark: str) -> None:
    os.environ[mark] = "1"
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # the job's own handler is not for its runs
    torch.set_num_threads(1)  # its pool of threads does not survive a fork
    sys.stdout = sys.stdout and _Unbuffered(sys.stdout)
    sys.stderr = sys.stderr and _Unbuffered(sys.stderr)
    if _LIBC is not None and sys.platform == "linux":  # nobody would keep the time limit of a killed job's run
        _LIBC.prctl(_AT_PARENTS_DEATH, ctypes.c_ulong(signal.SIGKILL))
    if _LIBC is not None:
        with suppress(ValueError):  # a C library that has another name for it
            _LIBC.setvbuf(ctypes.c_void_p.in_dll(_LIBC, "stdout"), None, _UNBUFFERED, ctypes.c_size_t(0))


def _flush() -> None:
    for stream in sys.stdout, sys.stderr:
        with suppress(AttributeError, OSError, ValueError):  # there is none, or it is closed
            stream.flush()
    if _LIBC is not None:
        _LIBC.fflush(None)


def _outcome(function: Callable[[Any], Any], argument: Any) -> bytes:
    """The function's result or its exception, pickled."""
    try:
        result = function(argument)
        return pickle.dumps(result.detach().double().numpy() if isinstance(result, torch.Tensor) else result)
    except SystemExit as stop:
        return pickle.dumps(as_failure(stop))
    except Exception as error:
        with suppress(Exception):
            pickle.loads(pickled := pickle.dumps(error))
            return pickled
        return pickle.dumps(RuntimeError(repr(error)))
