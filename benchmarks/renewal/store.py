"""Finished trials on disk, each with the digest of the source that gave it."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from benchmarks.renewal.table import Trial


def digest(package: Path) -> str:
    """Of the names and the contents of a package's modules."""
    modules = [(path.relative_to(package).as_posix(), path.read_bytes()) for path in sorted(package.rglob("*.py"))]
    return hashlib.sha256(repr(modules).encode()).hexdigest()[:12]


class Store:
    """A file with a line of JSON for each result. With `accept_older`, those of any source will do."""

    def __init__(self, path: Path, package: Path, accept_older: bool = False) -> None:
        self._path = path
        self._package = package
        self._accept_older = accept_older
        self._source = digest(package)
        self._results: dict[str, dict[str, dict]] = {}  # by trial, and then by source
        for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else ():
            with suppress(json.JSONDecodeError):  # a line that a kill cut short
                self._remember(**json.loads(line))

    def get(self, trial: Trial) -> dict | None:
        """The result of the present source, or else the newest that will do."""
        known = self._results.get(str(trial), {})
        if self._source in known:
            return known[self._source]
        return next(reversed(known.values()), None) if trial.lasting or self._accept_older else None

    def is_older(self, trial: Trial) -> bool:
        """Whether it has only results of other sources, and may depend on that."""
        known = self._results.get(str(trial), {})
        return bool(known) and self._source not in known and not trial.lasting

    def add(self, trial: Trial, result: dict) -> None:
        if digest(self._package) != self._source:
            raise SystemExit(f"{self._package} changed while the trials ran. Start the command again.")
        record = {"trial": str(trial), "source": self._source, "result": result}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(record))  # so that it never joins a line that was cut short
        self._remember(**record)

    def _remember(self, trial: str, source: str, result: dict) -> None:
        self._results.setdefault(trial, {})[source] = result
