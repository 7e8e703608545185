"""Keeping track of the runs that are under way, so that their job can end them, even after it was killed.

While a run lasts it holds a claim: an empty file that names its owner, and whose token names the run's folder and marks
its processes. A file reaches a run in a thread, in a pool's worker, and on another machine with the same folder.
"""

import errno
import os
import secrets
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from torchlis.external.processes import end_marked, end_run
from torchlis.external.signals import SHELL_STATUS, STOPPING, is_stopping

LOOK = 0.1  # seconds between looks at a claim, which a person at the keyboard hardly notices
_SPREAD = 1.0  # seconds by which a queue's signal may reach a run before it reaches the job
SIGNALLED = {status for number in STOPPING for status in (-number, SHELL_STATUS + number)}
NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_EXHAUSTED = errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN  # open files, memory and processes
_HELD = ".running"
_WITHDRAWN = ".ended"


class RunLost(OSError):
    """A run came to nothing through no fault of the model. It stops the job, and counts as not made."""


def lost_to(error: OSError, what: str) -> RunLost:
    """The error for a fault of the machine, which `what` says in the words of the run."""
    advice = "Free some space, or use fewer workers" if error.errno in NO_ROOM else "Correct that"
    return RunLost(f"{what}: {error}. The run is not counted. {advice}, and start the job again.")


def refuse_shortage(error: BaseException) -> None:
    """Raise if an error says that the machine has run out of something, which other inputs would not have helped."""
    if isinstance(error, OSError) and error.errno in (*NO_ROOM, *_EXHAUSTED):
        raise lost_to(error, "the machine had no room for a run") from error


def new_token() -> str:
    """A name that no other run or owner has."""
    return secrets.token_hex(8)


@dataclass(frozen=True)
class Claim:
    """That of one run."""

    file: Path

    @property
    def mark(self) -> str:
        """The name of an environment variable that tells the run's processes.

        Unlike a process group, it follows a solver into a session of its own, and leaves it within reach of Ctrl-C.
        """
        return f"TORCHLIS_RUN_{self._token.upper()}"

    @property
    def place(self) -> Path:
        """Where the run may make its folder."""
        return self.file.with_name(f"run-{self._token}")

    def check(self) -> None:
        """Raise if the job no longer wants the run."""
        if self._is_withdrawn():
            raise self._lost()

    def check_status(self, status: int) -> None:
        """Likewise, after a process has failed. If a signal ended it, the job may be about to get that signal too."""
        deadline = time.monotonic() + _SPREAD
        while status in SIGNALLED and time.monotonic() < deadline and not self._is_withdrawn():
            time.sleep(LOOK)
        if self._is_withdrawn():
            end_marked({self.mark})  # a solver may have outlived its launcher
            raise self._lost()

    @contextmanager
    def watching(self, pid: int) -> Iterator[None]:
        """End this process of the run, and raise, if the job stops while the block waits for it."""
        is_over = threading.Event()
        was_ended = threading.Event()

        def watch() -> None:
            while not is_over.wait(LOOK):
                if self._is_withdrawn():
                    was_ended.set()
                    end_run(pid, self.mark)
                    return

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            is_over.set()
            watcher.join()
        if was_ended.is_set():  # whatever its status, since a program may answer SIGTERM with half its results
            raise self._lost()

    def release(self) -> None:
        """Remove the file, once nothing of the run is left to clear away."""
        for suffix in _HELD, _WITHDRAWN:
            self.file.with_suffix(suffix).unlink(missing_ok=True)

    @property
    def _token(self) -> str:
        return self.file.stem.rpartition("-")[2]

    def _is_withdrawn(self) -> bool:
        try:
            os.stat(self.file)
        except OSError as error:  # any other error is a network's hiccup
            return isinstance(error, FileNotFoundError)
        return is_stopping()

    def _lost(self) -> RunLost:
        return RunLost(f"a run was ended, since its job stopped or {self.file} was deleted. Start the job again.")


@dataclass(frozen=True)
class Claims:
    """Those of one owner.

    Attributes:
        folder: Where the runs are made; by default among the temporary files.
        keeps: Whether the folders of runs that were ended stay.
        owner: A token that no other job has at the same time.
    """

    folder: Path | None = None
    keeps: bool = False
    owner: str = field(default_factory=new_token)

    @contextmanager
    def new(self) -> Iterator[Claim]:
        """Hold a claim for one run."""
        try:
            self._root.mkdir(parents=True, exist_ok=True)
            claim = Claim(self._root / f".torchlis-{self.owner}-{new_token()}{_HELD}")
            claim.file.touch()
        except OSError as error:
            raise lost_to(error, "a run could not be started") from error
        try:
            claim.check()
            yield claim
        finally:
            claim.release()

    def withdraw(self) -> None:
        """Tell the runs to end. Each then clears itself away."""
        for claim in self._found():
            with suppress(OSError):  # it has just ended
                claim.file.rename(claim.file.with_suffix(_WITHDRAWN))

    def clear(self) -> None:
        """End the processes and remove the folders of the runs that are left, such as those of a killed job."""
        self.withdraw()
        claims = self._found()
        end_marked({claim.mark for claim in claims})
        for claim in claims:
            if not self.keeps:
                shutil.rmtree(claim.place, ignore_errors=True)
            claim.release()

    @property
    def _root(self) -> Path:
        return self.folder or Path(tempfile.gettempdir())

    def _found(self) -> list[Claim]:
        return [Claim(file) for file in self._root.glob(f".torchlis-{self.owner}-*")]
