"""The rows of a section, by heading, whether they stand in the control file or in tables of their own."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchlis.files.cells import Row, read_numbers
from torchlis.files.messages import located
from torchlis.files.tables import Table
from torchlis.files.text import name_key, parse_number, read_text

_PLAIN_HEADINGS = {  # which PEST++ takes where a table lacks the formal one
    "parnme": "name",
    "partrans": "transform",
    "parval1": "value",
    "parlbnd": "lower_bound",
    "parubnd": "upper_bound",
    "pargp": "group",
    "obsnme": "name",
    "obsval": "value",
    "obgnme": "group",
}
_HEAD = 10_000  # characters, which hold a table's header


class Page(NamedTuple):
    """Rows of one file: their lines, their cells by heading, and what parts those."""

    path: Path
    lines: list[int]
    columns: dict[str, list[str]]
    separator: str = " "


@dataclass(frozen=True)
class Sheet:
    """Pages laid end to end. A column that a page lacks is blank there."""

    pages: list[Page]

    def __len__(self) -> int:
        return sum(len(page.lines) for page in self.pages)

    def texts(self, heading: str, default: str = "") -> list[str]:
        """A column's cells."""
        return [cell or default for page in self.pages for cell in _cells(page, heading)]

    def names(self, heading: str, default: str = "") -> list[str]:
        """The same in lower case."""
        return [text.lower() for text in self.texts(heading, default)]

    def numbers(self, heading: str, default: float = math.nan) -> np.ndarray:
        """A column's numbers."""
        values = []
        for page in self.pages:
            cells = _cells(page, heading)
            rows = [Row(line, [cell]) for line, cell in zip(page.lines, cells, strict=True)]
            numbers = read_numbers(page.path, rows, page.separator)
            values += [number if cell else default for (number,), cell in zip(numbers, cells, strict=True)]
        return np.array(values, dtype=float)

    def place(self, index: int) -> str:
        """The file and the line of a row."""
        path, line = [(page.path, line) for page in self.pages for line in page.lines][index]
        return f"{path}, line {line}"

    def refuse(self, kind: str, names: Sequence[str], faults: Mapping[str, np.ndarray]) -> None:
        """Raise for the first row that a fault's mask marks."""
        for cause, marked in faults.items():
            for index in np.flatnonzero(marked)[:1]:
                raise ValueError(f"{self.place(index)}: the {kind} {names[index]!r} {cause}.")


def name_faults(names: Sequence[str]) -> dict[str, np.ndarray]:
    """The masks of names that are blank, and of those that repeat."""
    first: dict[str, int] = {}
    repeats = [first.setdefault(name_key(name), index) != index for index, name in enumerate(names)]
    return {
        "needs a name": np.array([not name for name in names], bool),
        "is given twice. Keep one": np.array(repeats, bool),
    }


def inline_page(path: Path, rows: Sequence[Row], headings: Sequence[str]) -> Page:
    """Rows whose cells are in the order of the headings. The last ones may be lacking."""
    columns = {
        heading: [row.cells[index] if index < len(row.cells) else "" for row in rows]
        for index, heading in enumerate(headings)
    }
    return Page(path, [row.line for row in rows], columns)


def external_page(path: Path, needed: Sequence[str], separator: str | None, missing: str) -> Page:
    """A table under its formal headings. A cell that holds the mark `missing` is blank, unless it names its row."""
    words = set(re.split(r"\W+", read_text(path)[:_HEAD].lower()))
    plain = {heading: other for heading, other in _PLAIN_HEADINGS.items() if other in words and heading not in words}
    table = Table(path, [plain.get(heading, heading) for heading in needed], separator=separator)
    columns = {name_key(heading): table.texts(heading) for heading in table.header if heading}
    columns = {heading: columns[other] for heading, other in _PLAIN_HEADINGS.items() if other in columns} | columns
    if missing:
        columns |= {heading: _blanked(cells, missing) for heading, cells in columns.items() if heading != needed[0]}
    return Page(path, [row.line for row in table.rows], columns, table.separator)


def read_settings(path: Path, line: int, words: Sequence[str]) -> tuple[str | None, str]:
    """The separator and the mark for a missing value, from the words that follow a table's name."""
    found: dict[str, str] = {}
    text = " ".join(words)
    for key, value in re.findall(r"([^\s=]+)[\s=]*(\S*)", text):
        key = key.lower().removesuffix("s")
        if key not in ("sep", "missing_value") or not value or (key == "sep" and len(value) > 1):
            raise located(path, line, f"{text!r:.60} is not understood. Write, for example, sep w missing_values -999")
        found[key] = value
    separator = found.get("sep")
    return " " if separator in ("w", "W") else separator, found.get("missing_value", "")


def _cells(page: Page, heading: str) -> list[str]:
    return page.columns.get(heading, [""] * len(page.lines))


def _blanked(cells: list[str], mark: str) -> list[str]:
    """A number is the mark in any spelling, since a spreadsheet may have made -999 into -999,0."""
    number = parse_number(mark)
    return [
        ""
        if cell.lower() == mark.lower() or (number is not None and parse_number(cell.replace(",", ".")) == number)
        else cell
        for cell in cells
    ]
