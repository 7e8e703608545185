"""Ending processes that take too long."""

import os
import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

import psutil
import torch


def end_process(pid: int) -> None:
    """Kill a process and all that it has started."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in parent, *parent.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()


def call_within(seconds: float, function: Callable[[Any], Any], argument: Any) -> Any:
    """Call a function in a forked process. Unlike `multiprocessing`, this also works in a pool's workers."""
    reader, writer = Pipe(duplex=False)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of forking beside threads
        pid = os.fork()
    if pid == 0:
        try:
            torch.set_num_threads(1)  # its pool of threads does not survive a fork
            writer.send(_outcome(function, argument))
        finally:
            os._exit(0)
    writer.close()
    try:
        if not reader.poll(seconds):
            raise TimeoutError(f"the run took more than {seconds:g} s, and was ended")
        outcome = reader.recv()
    except EOFError:
        raise ChildProcessError("the run's process crashed") from None
    finally:
        end_process(pid)
        os.waitpid(pid, 0)
        reader.close()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _outcome(function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        result = function(argument)
        return result.detach().numpy() if isinstance(result, torch.Tensor) else result
    except SystemExit as stop:
        return ChildProcessError(f"the run called sys.exit({stop.code!r})")
    except Exception as error:
        with suppress(Exception):
            return pickle.loads(pickle.dumps(error))
        return RuntimeError(repr(error))
