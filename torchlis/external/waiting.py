"""Time limits for a server that may answer one request at a time, and goes on with those that were given up."""

import functools
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

# Time limits for which a request may hold up those behind it. After that the server is taken to hang. Waiting is
# cheaper than losing each later run to the queue, so this is generous.
_PATIENCE = 20
_TIE = 0.1  # seconds within which two requests may arrive in either order, which covers setting up a connection


@dataclass(eq=False)
class _Request:
    sent: float
    started: float  # as far as the client can tell
    is_overtaken: bool = False  # a later request was answered, so this one is in no queue and holds none up
    answer: Future = field(default_factory=Future)


class Queue:
    """The unanswered requests to one server. A request's clock does not run while it may be waiting its turn."""

    def __init__(self) -> None:
        self._requests: list[_Request] = []
        self._changed = threading.Condition()

    def call(self, send: Callable[[], Any], seconds: float) -> Any:
        """The result of `send`, unless the server is known to have worked on it for more than `seconds`.

        Of requests that were sent together, any may be the one that holds up the others. So all are waited for.
        """
        with self._changed:
            self._requests.append(request := _Request(now := time.monotonic(), now))
            threading.Thread(target=self._await_answer, args=(request, send), daemon=True).start()
            while not request.answer.done():
                ahead = [other.started + _PATIENCE * seconds for other in self._ahead_of(request)]
                if (left := max(request.started + seconds, min(ahead, default=0)) - time.monotonic()) <= 0:
                    break
                self._changed.wait(left)
            if not request.answer.done() and self._ahead_of(request):
                raise TimeoutError(
                    f"the server has left another request unanswered for over {_PATIENCE * seconds:g} s, and this "
                    "one too. If it hangs, restart it"
                )
            if not request.answer.done():
                raise TimeoutError(f"the server took more than {seconds:g} s, and the run was given up")
        return request.answer.result()

    def _ahead_of(self, request: _Request) -> list[_Request]:
        others = [] if request.is_overtaken else [other for other in self._requests if other is not request]
        return [other for other in others if not other.is_overtaken and other.sent < request.sent + _TIE]

    def _await_answer(self, request: _Request, send: Callable[[], Any]) -> None:
        try:
            settle = functools.partial(request.answer.set_result, send())
        except Exception as error:
            settle = functools.partial(request.answer.set_exception, error)
        with self._changed:
            settle()
            self._requests.remove(request)
            for other in self._requests:
                if request.sent > other.sent + _TIE:
                    other.is_overtaken = True
                elif not (other.is_overtaken or request.is_overtaken):
                    other.started = time.monotonic()
            self._changed.notify_all()


_QUEUES: dict[tuple[str, int], Queue] = {}


def queue_of(url: str) -> Queue:
    """The queue that this process's requests to a server share."""
    return _QUEUES.setdefault((url, os.getpid()), Queue())
