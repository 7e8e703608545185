"""A model's folder, with the templates that fill its input files and the instructions that read its output files."""

import os
import shutil
import stat
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchlis.conventions.arguments import describe
from torchlis.files.instructions import Instructions
from torchlis.files.messages import located, nearest
from torchlis.files.paths import find_path
from torchlis.files.templates import WIDE, WIDE_DECIMAL, Template, rounded, spell
from torchlis.files.text import name_key

_OURS = "journal.sqlite", "checkpoint/journal.sqlite"  # which mark a checkpoint, and the results of a job


class Deck:
    """What each run gets a copy of. The arguments are those of `Simulator.from_command`.

    `delimiters` part the outputs, beside blanks. If `is_decimal`, no value is written with an exponent.

    Attributes:
        templates: Each with the path of the file that it makes, from the folder.
        instructions: Likewise, with the file that they read.
        neighbours: The other folders that hold such files, as in `../model`. They are copied too.
        widths: For each parameter in a template, by `name_key`, the width of its narrowest field.
        outputs: For each output that is read, likewise, its instructions.
    """

    def __init__(
        self,
        files: Path | None,
        base: Path,
        templates: Any,
        instructions: Any,
        delimiters: str = "",
        is_decimal: bool = False,
    ) -> None:
        if files is not None and not files.is_dir():
            raise ValueError(f"files={files} is not a folder. Give the one that the model runs in.")
        self.folder = files and files.absolute()
        base = (files or base).absolute()
        self.neighbours: set[Path] = set()
        self._base = base
        self._is_decimal = is_decimal
        self.templates = [
            (Template(find_path(base, a)), self.include(b)) for a, b in _pairs(templates, "templates", ".tpl")
        ]
        self.instructions = [
            (Instructions(find_path(base, a), delimiters), self.include(b))
            for a, b in _pairs(instructions, "instructions", ".ins")
        ]
        writers: dict[Path, Template] = {}
        for template, target in self.templates:
            if (other := writers.setdefault(target, template)).path != template.path:
                raise ValueError(
                    f"the templates {other.path} and {template.path.name} both write {target}, so one would be lost. "
                    "Join them, or correct that name."
                )
        self._widest = WIDE_DECIMAL if is_decimal else WIDE
        self.widths: dict[str, int] = {}
        for field in (field for template, _ in self.templates for field in template.fields):
            self.widths[field.key] = min(field.width, self.widths.get(field.key, self._widest))
        self.outputs: dict[str, Instructions] = {}
        for reader, _ in self.instructions:
            for key, line in reader.lines.items():
                if (first := self.outputs.setdefault(key, reader)) is not reader:
                    raise located(reader.path, line, f"{key!r} is read by {first.path.name} too. Keep one")

    def include(self, name: str) -> Path:
        """The path of a model's file from the folder. Each run gets its own, be it there or in a neighbour."""
        path = Path(os.path.relpath(find_path(self._base, name), self._base))
        depth = path.parts.count("..")
        neighbour = Path(*path.parts[: depth + 1])
        is_near = self.folder is not None and not os.path.isabs(name) and (self.folder / neighbour).is_dir()
        if len(path.parts) == depth or (depth and not is_near):
            raise ValueError(
                f"the model's file {name!r} is not within {self._base} or a folder beside it, so runs would share it. "
                "Move it there, and give its relative path."
            )
        self.neighbours |= {neighbour} if depth else set()
        return path

    def holds(self, path: Path) -> bool:
        """Whether each run gets a copy of what is at this absolute path."""
        return any(path.is_relative_to(os.path.abspath(self._base / folder)) for folder in self._copied)

    @property
    def _copied(self) -> list[Path]:
        return [] if self.folder is None else [Path(), *sorted(self.neighbours)]

    def check_parameters(self, names: Sequence[str], place: Callable[[str], str]) -> None:
        """Refuse a field with no parameter, and a parameter with no field. `place` says where one is defined."""
        keys = _keys(names, "parameters")
        for template, _ in self.templates:
            if strange := [field for field in template.fields if field.key not in keys]:
                cause = f"{strange[0].key!r} is no parameter. {nearest(strange[0].key, names)}"
                raise located(template.path, strange[0].line, cause.rstrip("."))
        if self.templates and (unused := [name for key, name in keys.items() if key not in self.widths]):
            raise ValueError(
                f"{place(unused[0])}: no template uses the parameter {unused[0]!r}, so the model would never get it. "
                "Give it a field, or remove it."
            )

    def check_outputs(self, names: Sequence[str], place: Callable[[str], str]) -> None:
        """Likewise an observation that no instruction reads."""
        keys = _keys(names, "observations")
        if self.instructions and (unread := [name for key, name in keys.items() if key not in self.outputs]):
            advice = nearest(unread[0], self.outputs) if self.outputs else "Add one."
            raise ValueError(f"{place(unread[0])}: no instruction reads the observation {unread[0]!r}. {advice}")

    def as_written(self, names: Sequence[str], values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Values (n, d) as their fields pass them on, within bounds (2, d)."""
        result = values.copy()
        for column, name in enumerate(names):
            if (width := self.widths.get(name_key(name), self._widest)) < self._widest:
                result[:, column] = [
                    rounded(value, width, *bounds[:, column].tolist(), is_decimal=self._is_decimal)
                    for value in values[:, column].tolist()
                ]
        return result

    def lay_out(self, root: Path, names: Sequence[str], values: np.ndarray, skipped: Collection[Path]) -> Path:
        """Copy the folders into `root`, but for `skipped` paths and for stale outputs, and write the input files.

        Returns the copy of the folder that the model starts in.
        """
        depth = max((folder.parts.count("..") for folder in self.neighbours), default=0)
        parts = Path(os.path.abspath(self._base)).parts
        place = root.joinpath(*parts[len(parts) - depth :])
        place.mkdir(parents=True, exist_ok=True)
        made = [self._base / target for _, target in (*self.templates, *self.instructions)]
        for folder in self._copied:
            copy_folder(self._base / folder, place / folder, {*skipped, *made})
        pairs = zip(map(name_key, names), values.tolist(), strict=True) if self.templates else ()
        texts: dict[str, Any] = {
            key: spell(value, self.widths[key], is_decimal=self._is_decimal)
            for key, value in pairs
            if key in self.widths
        }
        for template, _ in self.templates:
            for field in template.fields:
                if texts[field.key] is None and min(field.width, self._widest) == self.widths[field.key]:
                    value = values[list(map(name_key, names)).index(field.key)]
                    raise located(
                        template.path, field.line, f"{value:g} does not fit the field of {field.key!r}. Widen it"
                    )
        for template, target in self.templates:
            template.write(place / target, texts)
        return place

    def read(self, place: Path, names: Sequence[str] | None) -> np.ndarray:
        """The outputs with these names; or all, in the order of the instructions."""
        found = {
            key: value
            for reader, file in self.instructions
            for key, value in reader.read(find_path(place, file)).items()
        }
        return np.array([found[key] for key in (self.outputs if names is None else map(name_key, names))])


def copy_folder(source: Path, target: Path, skipped: Collection[Path]) -> None:
    """Copy what links point to, so that no run writes through one; and no results of ours, wherever they are."""
    keys = {os.path.normpath(path).casefold() for path in (*skipped, target)}

    def copy(folder: Path, into: Path, above: frozenset[str]) -> None:
        into.mkdir(parents=True, exist_ok=True)
        for entry in list(os.scandir(folder)):  # an error must not leave the listing open
            if os.path.normpath(entry.path).casefold() in keys:
                continue
            if entry.is_file():
                shutil.copyfile(entry, into / entry.name)
                os.chmod(into / entry.name, stat.S_IMODE(entry.stat().st_mode) | stat.S_IWUSR)
            elif entry.is_dir() and not _is_ours(entry.path) and (real := os.path.realpath(entry)) not in above:
                copy(Path(entry), into / entry.name, above | {real})

    copy(source, target, frozenset([os.path.realpath(source)]))


def _is_ours(folder: str) -> bool:
    return os.path.basename(folder) == ".git" or any(os.path.exists(os.path.join(folder, mark)) for mark in _OURS)


def _pairs(given: Any, title: str, suffix: str) -> list[tuple[str, str]]:
    """Each file with its model file. Alone, `a.in.tpl` stands for the pair of it and `a.in`."""
    items = given.items() if isinstance(given, Mapping) else [given] if isinstance(given, str | os.PathLike) else given
    pairs = []
    for item in items or ():
        if isinstance(item, str | os.PathLike) and os.fspath(item).lower().endswith(suffix):
            item = item, os.fspath(item)[: -len(suffix)]
        if not (
            isinstance(item, list | tuple) and len(item) == 2 and all(isinstance(p, str | os.PathLike) for p in item)
        ):
            raise TypeError(
                f'{title} must pair each file with the model\'s, as in {{"model{suffix}": "model.txt"}}; '
                f"got {describe(item)}."
            )
        pairs.append((os.fspath(item[0]), os.fspath(item[1])))
    return pairs


def _keys(names: Sequence[str], title: str) -> dict[str, str]:
    keys: dict[str, str] = {}
    for name in names:
        if (first := keys.setdefault(name_key(name), name)) != name:
            raise ValueError(f"the {title} {first!r} and {name!r} differ only in letter case. Rename one.")
    return keys
