"""A program as a function."""

import copy
import os
import secrets
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchlis.conventions.arguments import as_positive, describe
from torchlis.external.claims import NO_ROOM, SIGNALLED, Claim, Claims, RunLost, lost_to, new_token, refuse_shortage
from torchlis.external.deck import Deck, copy_folder
from torchlis.external.processes import end_run
from torchlis.external.redirection import Redirection, redirected
from torchlis.files.dates import Date
from torchlis.files.outputs import read_outputs
from torchlis.files.series import LackingDate, read_series

_QUOTED = 500  # bytes from the end of what a program printed
_MOST_KEPT = 5  # copies of a model's folder in which a run failed, which is enough to see why
_LEAST_ROOM = 2**16  # bytes. A disk that cannot take a few more blocks is why a program failed
# A program that is ended loses what it has buffered. These runtimes can be told to buffer nothing.
_UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}


class _Signalled(ChildProcessError):
    """A program was told to stop. Its job may have been told too, and be too busy to know it yet."""


@dataclass(eq=False)
class _Failure(Exception):
    """A run that counts as failed."""

    cause: str
    last_words: str
    is_worth_keeping: bool


class Command:
    """Runs programs, one after another, for each call. The arguments are those of `Simulator.from_command`.

    Each run starts in a folder of its own, so relative paths are taken from `base`, or from the folder of the `deck`.

    Attributes:
        parameters: Their names, for the templates, unless a call gives others.
        labels: Those of the outputs of the problem that was last posed, for a call that gives none.
        series: The name and the date of each output, if the program writes a table of dates.
        redirections: Those of each command.
        keeps: Whether the folders of runs that succeeded stay.
    """

    def __init__(
        self,
        commands: Sequence[Sequence[Any]],
        folder: str | os.PathLike | None,
        names: Sequence[str] | None,
        timeout: float | None,
        base: Path = Path(),
        deck: Deck | None = None,
    ) -> None:
        if names is not None and (isinstance(names, str) or not len(names)):
            raise ValueError(f"output_names must be a list of one or more names, or None; got {describe(names)}.")
        self.deck = deck
        self._base = base.absolute()
        self._folders: list[str] = []  # that arguments name, and each run gets a copy of
        self.commands = [self._resolved(argv) for argv in commands]
        self.redirections: list[list[Redirection]] = [[] for _ in commands]
        self.folder = None if folder is None else Path(folder).absolute()
        self.names = names
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        self.keeps = folder is not None
        self.parameters: Sequence[str] | None = None
        self.labels: Sequence[str] | None = None
        self.series: Sequence[tuple[str, Date]] = ()
        self.__name__ = str(commands[0][0])
        self._token = secrets.token_hex(4)
        self._owner = new_token()

    def __call__(
        self, x: np.ndarray, names: Sequence[str] | None = None, parameters: Sequence[str] | None = None
    ) -> np.ndarray:
        with self.claims(self._owner).new() as claim:
            try:
                outputs = self._attempt(claim, x, names or self.names, parameters or self.parameters or ())
            except _Failure as failure:
                kept = (self._set_aside if failure.is_worth_keeping else self._discard)(claim.place)
                where = f". Its files are in {kept}" if kept else ""
                raise RuntimeError(f"{failure.cause}{where}{failure.last_words}") from None
            except BaseException:
                self._discard(claim.place)
                raise
            (self._discard if np.isfinite(outputs).any() else self._set_aside)(claim.place)
        return outputs

    def claims(self, owner: str) -> Claims:
        """Those of the runs that are made for this owner."""
        return Claims(self.folder, self.keeps, owner)

    def owned_by(self, owner: str) -> Self:
        """The same command, whose runs this owner can end."""
        owned = copy.copy(self)
        owned._owner = owner
        return owned

    @property
    def copies(self) -> bool:
        """Whether each run gets files of the model's, which may be large."""
        return bool(self.deck or self._folders)

    def check_names(self, parameters: Sequence[str] | None, outputs: Sequence[str] | None) -> None:
        """Refuse a problem whose names do not fit the templates and the instructions."""
        if self.deck is not None:
            if self.deck.templates and parameters is None:
                raise ValueError("templates name their parameters, but the prior has no names. Give it as a dict.")
            self.deck.check_parameters(parameters or (), lambda _: "the prior")
            self.deck.check_outputs(self.names or outputs or (), lambda _: "the observation")

    def as_given(self, x: np.ndarray, parameters: Sequence[str], bounds: np.ndarray) -> np.ndarray:
        """Inputs (n, d_x) as the model gets them, which is rounded if a template's field is narrow."""
        return x if self.deck is None else self.deck.as_written(parameters, x, bounds)

    def _resolved(self, argv: Sequence[Any]) -> list[str]:
        """What is in the model's folder stays relative, so that a run uses its copy. Other files become absolute."""
        if not isinstance(argv, list | tuple) or not argv:
            raise TypeError(
                f'the command must be a list such as ["./model", "{{input}}", "{{output}}"], since no shell reads it; '
                f"got {describe(argv)}."
            )
        name, *words = map(str, argv)
        files = None if self.deck is None else self.deck.folder
        bases = [self._base] if files is None else [files, self._base]
        program = None if os.path.dirname(name) else shutil.which(name)
        nearby = (shutil.which(str(base / name)) for base in bases)  # on Windows, Python 3.11 takes no Path here
        if (program := program or next(filter(None, nearby), None)) is None:
            raise FileNotFoundError(
                f"the program {name!r} was not found, or may not be executed. Check its path and mode."
            )

        def placed(word: str) -> str:
            path = next((Path(os.path.abspath(base / word)) for base in bases if os.path.exists(base / word)), None)
            if path is None or not word.strip("./"):
                return word
            if files is not None and self.deck is not None and self.deck.holds(path):
                is_as_given = not os.path.isabs(word) and (files / word).exists()
                return word if is_as_given else os.path.join(".", os.path.relpath(path, files))
            if path.is_dir() and not os.path.isabs(word) and path.is_relative_to(self._base):
                self._folders.append(word)
                return word
            return str(path)

        return [placed(os.path.abspath(program)), *map(placed, words)]

    def _attempt(
        self, claim: Claim, x: np.ndarray, names: Sequence[str] | None, parameters: Sequence[str]
    ) -> np.ndarray:
        """One run. It raises `_Failure` if the model is to blame, and else `RunLost`."""
        try:
            within = self._prepare(claim.place, x, parameters)
            self._run(claim, within)
            return self._read(claim.place, within, names)
        except RunLost:
            raise
        except (OSError, ValueError) as error:
            words = _last_words(claim.place, self.deck is not None)
            refuse_shortage(error)
            _refuse_full_disk(claim.place, words)
            raise _Failure(str(error).rstrip("."), words, self.keeps or not isinstance(error, _Signalled)) from None
        except Exception as error:
            raise RunLost(
                f"torchlis itself failed in a run of {self.__name__}: {error!r}. The run is not counted. "
                "Please report this."
            ) from error

    def _prepare(self, place: Path, x: np.ndarray, parameters: Sequence[str]) -> Path:
        """Make the run's folder, whole or not at all."""
        try:
            place.mkdir(mode=0o700)
            return self._lay_out(place, x, parameters)
        except OSError as error:
            shutil.rmtree(place, ignore_errors=True)
            raise lost_to(error, f"the files of a run could not be put into {place.parent}") from error

    def _lay_out(self, place: Path, x: np.ndarray, parameters: Sequence[str]) -> Path:
        """Write what the program reads, and return the folder that it starts in."""
        (place / "input.txt").write_text("".join(f"{value!r}\n" for value in x.tolist()))
        within = place
        skipped = [self.folder or place]
        if self.deck is not None:
            if self.deck.templates and len(parameters) != len(x):
                raise ValueError(
                    "the templates need the parameters' names. Pose a problem with a dict as its prior first"
                )
            within = self.deck.lay_out(place / "model", parameters, x, skipped)
        for folder in self._folders:
            copy_folder(self._base / folder, within / folder, skipped)
        return within

    def _run(self, claim: Claim, within: Path) -> None:
        place = claim.place
        source = str(place / "input.txt")
        target = str(place / "output.txt")
        environment = {**(_UNBUFFERED if self.timeout else {}), **os.environ, claim.mark: "1"}
        end = self.timeout and time.monotonic() + self.timeout
        for command, redirections in zip(self.commands, self.redirections, strict=True):
            claim.check()
            argv = [word.replace("{input}", source).replace("{output}", target) for word in command]
            name = self.__name__ if command is self.commands[0] else os.path.basename(command[0])
            with (
                open(source) as stdin,
                open(place / "stdout.txt", "a") as stdout,
                open(place / "stderr.txt", "a") as stderr,
                ExitStack() as stack,
            ):
                streams = redirected([stdin, stdout, stderr], redirections, within, stack)
                process = subprocess.Popen(
                    argv, cwd=within, env=environment, stdin=streams[0], stdout=streams[1], stderr=streams[2]
                )
            try:
                with claim.watching(process.pid):
                    status = process.wait(end and end - time.monotonic())
            except subprocess.TimeoutExpired:
                raise TimeoutError(f"{name} took more than {self.timeout:g} s, and was ended") from None
            finally:
                if process.poll() is None:
                    end_run(process.pid, claim.mark)
                    process.wait()
            if status:
                claim.check_status(status)
                kind = _Signalled if status in SIGNALLED else ChildProcessError
                raise kind(f"{name} exited with status {status}")

    def _read(self, place: Path, within: Path, names: Sequence[str] | None) -> np.ndarray:
        if self.deck is not None and self.deck.instructions:
            return self.deck.read(within, names or self.labels)
        writes_file = any("{output}" in word for command in self.commands for word in command)
        path = place / ("output.txt" if writes_file else "stdout.txt")
        try:
            return read_series(path, self.series) if self.series else read_outputs(path, names)
        except LackingDate:
            raise
        except ValueError:
            if self.series and [name for name, _ in self.series] == names:  # no name repeats, so dates are not needed
                with suppress(ValueError):
                    return read_outputs(path, names)
            raise

    def _discard(self, place: Path) -> None:
        if not self.keeps:
            shutil.rmtree(place, ignore_errors=True)

    def _set_aside(self, place: Path) -> Path | None:
        """Keep the folder of a run that failed. Copies of a model's folder may be large, so only the first few stay."""
        if self.keeps or not self.copies:
            return place
        for number in range(1, _MOST_KEPT + 1):
            with suppress(OSError):  # the name is taken
                return place.rename(place.with_name(f"failed-{self._token}-{number}"))
        self._discard(place)
        return None


def _refuse_full_disk(place: Path, last_words: str) -> None:
    """Raise if a program that failed says that it had no room, or if its folder has none now."""
    for number in NO_ROOM:
        if os.strerror(number) in last_words:
            raise lost_to(OSError(number, os.strerror(number)), f"the program had no room to write{last_words}")
    try:
        with tempfile.TemporaryFile(dir=place) as probe:
            probe.write(bytes(_LEAST_ROOM))
    except OSError as error:
        if error.errno in NO_ROOM:
            raise lost_to(error, f"the program had no room to write in {place.parent}") from None


def _last_words(place: Path, may_be_on_stdout: bool) -> str:
    for stream in ["stderr", "stdout"][: 1 + may_be_on_stdout]:
        with suppress(OSError), open(place / f"{stream}.txt", "rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _QUOTED, 0))
            if text := file.read().decode(errors="replace").strip():
                return f", and its {stream} ends: {text!r}"
    return ""
