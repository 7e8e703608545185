"""Turning SIGINT, SIGTERM and SIGHUP into an exception, at a moment when it loses no finished run.

A signal that the user's program handles or ignores is left alone. Python handles signals in the main thread only.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
SHELL_STATUS = 128  # plus the number of a signal, is how a shell reports a process that this signal ended


class Terminated(SystemExit):
    """What SIGTERM and SIGHUP raise, as SIGINT raises `KeyboardInterrupt`."""


@dataclass
class _State:
    is_active: bool = False
    is_held: bool = False
    stop: BaseException | None = None  # it stays until the outermost block ends, so that no `except` can swallow it
    replaced: dict[int, Any] = field(default_factory=dict)


_STATE = _State()


def interruptible() -> AbstractContextManager[None]:
    """A block in which a signal raises at once."""
    return _handling(is_held=False)


def uninterrupted() -> AbstractContextManager[None]:
    """A block in which a signal waits for its end, or for an `interruptible` block within it."""
    return _handling(is_held=True)


def is_stopping() -> bool:
    """Whether a signal has come. Any thread may ask."""
    return _STATE.stop is not None


@contextmanager
def _handling(*, is_held: bool) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    is_outermost = not _STATE.is_active
    was_held = _STATE.is_held
    try:
        _STATE.is_held = is_held
        if is_outermost:
            _install()
        if _STATE.stop is not None and not is_held:
            raise _STATE.stop
        yield
    finally:
        _STATE.is_held = was_held or is_outermost  # the handlers must be put back whatever comes
        stop = _restore() if is_outermost else _STATE.stop
        if stop is not None and not (is_held and was_held):
            raise stop from None


def _install() -> None:
    _STATE.is_active = True
    for number in STOPPING:
        if (handler := signal.getsignal(number)) in (signal.SIG_DFL, signal.default_int_handler):
            _STATE.replaced[number] = handler
            signal.signal(number, _handle)


def _restore() -> BaseException | None:
    """Put the earlier handlers back, and return the exception of the signal that came."""
    for number, handler in _STATE.replaced.items():
        if signal.getsignal(number) is _handle:
            signal.signal(number, handler)
    stop = _STATE.stop
    vars(_STATE).update(vars(_State()))
    return stop


def _handle(number: int, frame: FrameType | None) -> None:
    if _STATE.stop is None:
        _STATE.stop = KeyboardInterrupt() if number == signal.SIGINT else Terminated(SHELL_STATUS + number)
    if not _STATE.is_held:
        raise _STATE.stop


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore)  # a pool's worker must still die of SIGTERM
