"""A program as a function."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchlis.conventions.arguments import as_positive, describe
from torchlis.external.processes import end_run, new_mark
from torchlis.files.outputs import read_outputs

_QUOTED = 500  # bytes from the end of a program's stderr
# A program that is ended loses what it has buffered. These runtimes can be told to buffer nothing.
_UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}


class Command:
    """Runs a program once for each call. The arguments are those of `Simulator.from_command`.

    Relative paths of existing files are taken from `base`, since each run starts in a folder of its own.
    """

    def __init__(
        self,
        argv: Sequence[Any],
        folder: str | os.PathLike | None,
        names: Sequence[str] | None,
        timeout: float | None,
        base: Path = Path(),
    ) -> None:
        if not isinstance(argv, list | tuple) or not argv:
            raise TypeError(
                f'the command must be a list such as ["./model", "{{input}}", "{{output}}"], since no shell reads it; '
                f"got {describe(argv)}."
            )
        if names is not None and (isinstance(names, str) or not len(names)):
            raise ValueError(f"output_names must be a list of one or more names, or None; got {describe(names)}.")
        name, *words = map(str, argv)
        program = (None if os.path.dirname(name) else shutil.which(name)) or shutil.which(base.absolute() / name)
        if program is None:
            raise FileNotFoundError(
                f"the program {name!r} was not found, or may not be executed. Check its path and mode."
            )
        self.argv = [
            os.path.abspath(program),
            *(os.path.abspath(base / w) if os.path.isfile(base / w) else w for w in words),
        ]
        self.folder, self.names, self.__name__ = None if folder is None else Path(folder).absolute(), names, name
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")

    def __call__(self, x: np.ndarray, names: Sequence[str] | None = None) -> np.ndarray:
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        place = Path(tempfile.mkdtemp(prefix="run-", dir=self.folder))
        (place / "input.txt").write_text("".join(f"{value!r}\n" for value in x.tolist()))
        try:
            self._run(place)
            writes_file = any("{output}" in word for word in self.argv)
            outputs = read_outputs(place / ("output.txt" if writes_file else "stdout.txt"), names or self.names)
        except (OSError, ValueError) as error:
            raise RuntimeError(f"{str(error).rstrip('.')}. Its files are in {place}{_last_words(place)}") from None
        if self.folder is None and np.isfinite(outputs).any():
            shutil.rmtree(place, ignore_errors=True)
        return outputs

    def _run(self, place: Path) -> None:
        source, target = str(place / "input.txt"), str(place / "output.txt")
        argv = [word.replace("{input}", source).replace("{output}", target) for word in self.argv]
        mark = new_mark()
        environment = {**(_UNBUFFERED if self.timeout else {}), **os.environ, mark: "1"}
        with (
            open(source) as stdin,
            open(place / "stdout.txt", "w") as stdout,
            open(place / "stderr.txt", "w") as stderr,
        ):
            process = subprocess.Popen(argv, cwd=place, env=environment, stdin=stdin, stdout=stdout, stderr=stderr)
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"{self.__name__} took more than {self.timeout:g} s, and was ended") from None
        finally:
            if process.poll() is None:
                end_run(process.pid, mark)
                process.wait()
        if status:
            raise ChildProcessError(f"{self.__name__} exited with status {status}")


def _last_words(place: Path) -> str:
    with open(place / "stderr.txt", "rb") as stderr:
        stderr.seek(max(stderr.seek(0, os.SEEK_END) - _QUOTED, 0))
        text = stderr.read().decode(errors="replace").strip()
    return f", and its stderr ends: {text!r}" if text else ""
