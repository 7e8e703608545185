"""Tables with a header, however they were saved."""

import csv
import difflib
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchlis.files.atomic import replacing
from torchlis.files.text import name_key, parse_number, read_text

SEPARATORS = ",;\t| "
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what a spreadsheet would run
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234
_MOST_TITLE = 50  # lines above the header


class Row(NamedTuple):
    """The number of a line in its file, and its cells."""

    line: int
    cells: list[str]


class Table:
    """The rows of a file below its header, which is the first line that has all the `required` columns.

    Blank rows, lines that start with #, and a title above the header are left out. Columns are found by name,
    in any order and letter case.
    """

    def __init__(self, path: Path, required: Sequence[str]) -> None:
        self.path, lines = path, read_text(path).split("\n")
        start, self.separator, self.header = _find_header(path, lines, required)
        self._keys: dict[str, list[int]] = {}
        for index, cell in enumerate(self.header):
            self._keys.setdefault(name_key(cell), []).append(index)
        self.rows = [self._fitted(row) for row in split_rows(path, lines, self.separator, start + 1)]
        if not self.rows:
            raise ValueError(f"{path} has no rows below its header, which is on line {start + 1}.")

    def __contains__(self, column: str) -> bool:
        return name_key(column) in self._keys

    def texts(self, column: str) -> list[str]:
        """A column's cells."""
        first, *others = self._keys[name_key(column)]
        if others:
            raise ValueError(f"{self.path} has more than one column {column!r}. Keep one.")
        return [row.cells[first] for row in self.rows]

    def numbers(self, columns: Sequence[str]) -> list[list[float]]:
        """The numbers of these columns, a list for each row. Blanks are NaN."""
        cells = zip(*map(self.texts, columns), strict=True)
        rows = [Row(row.line, list(texts)) for row, texts in zip(self.rows, cells, strict=True)]
        return read_numbers(self.path, rows, self.separator)

    def error(self, index: int, cause: str) -> ValueError:
        """The error for a fault in the row with this index."""
        return located(self.path, self.rows[index].line, cause)

    def _fitted(self, row: Row) -> Row:
        width = len(self.header)
        if any(row.cells[width:]):
            raise located(
                self.path,
                row.line,
                f"{len(row.cells)} cells under a header of {width}. Put quotes around a name that holds "
                f"{self.separator!r}, and use decimal points, or semicolons between the cells",
            )
        return Row(row.line, (row.cells + [""] * width)[:width])


def split_rows(path: Path, lines: Sequence[str], separator: str, start: int = 0) -> Iterator[Row]:
    """The cells of each line from `start` on that is neither blank nor a comment."""
    numbered = enumerate(lines[start:], start + 1)
    for number, line in numbered:
        try:
            is_comment = line.lstrip().startswith(("#", "!", '"#'))
            cells = [] if is_comment else _split(line, separator, (later for _, later in numbered))
        except (csv.Error, ValueError) as error:
            raise located(path, number, f"{error}. Check its quotes") from None
        if any(cells):
            yield Row(number, cells)


def read_numbers(path: Path, rows: Sequence[Row], separator: str) -> list[list[float]]:
    """Read cells as numbers, with one decimal mark for the whole file."""
    marked = {mark: [(row.line, cell) for row in rows for cell in row.cells if mark in cell] for mark in ".,"}
    if marked[","] and marked["."]:
        (line, cell), (other_line, other) = marked[","][0], marked["."][0]
        raise located(
            path,
            line,
            f"{cell!r} has a comma, but {other!r} on line {other_line} has a point. "
            "Use one decimal mark, and none for thousands",
        )
    # Between semicolons a comma is the usual decimal mark, and elsewhere a point is.
    unusual = marked["." if separator == ";" else ","]
    if unusual and all(_GROUPED.fullmatch(cell) for _, cell in unusual):
        line, cell = unusual[0]
        raise located(
            path,
            line,
            f"the mark in {cell!r} could be for decimals or for thousands. Write {cell}0, or leave the mark out",
        )

    def number(line: int, cell: str) -> float:
        if (value := parse_number(cell.replace(",", "."))) is None:
            raise located(path, line, f"{cell[:60]!r} is not a number. Write it like 1.5 or 1.5e-3, with no unit")
        return value

    return [[number(row.line, cell) for cell in row.cells] for row in rows]


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file. Text that a spreadsheet would take for a formula gets an apostrophe, which `Table` drops."""

    def cells(row: Sequence[Any]) -> list[Any]:
        return [f"'{cell}" if isinstance(cell, str) and cell.lstrip("'").startswith(_FORMULA) else cell for cell in row]

    with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(cells(header))
        writer.writerows(map(cells, rows))


def located(path: Path, line: int, cause: str) -> ValueError:
    """An error that names the file and the line."""
    return ValueError(f"{path}, line {line}: {cause}.")


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the choice most like a word, or lists a few."""
    keys = {name_key(choice): choice for choice in choices}
    if close := difflib.get_close_matches(name_key(word), keys, 1):
        return f"Did you mean {keys[close[0]]!r}?"
    return f"Use one of {', '.join(map(repr, list(keys.values())[:20]))}."


def _split(line: str, separator: str, following: Iterable[str] = ()) -> list[str]:
    """The cells of a line. One in quotes may go on into the `following` lines."""

    def lines() -> Iterator[str]:
        yield line
        yield from ("\n" + later for later in following)
        raise ValueError("a quote is never closed")

    if separator != " ":
        cells = next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
    elif '"' in line:
        cells = [cell.strip('"') for cell in shlex.split(line, posix=False)]
    else:
        cells = line.split()
    cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
    return [cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA) else cell for cell in cells]


def _find_header(path: Path, lines: Sequence[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    closest: tuple[int, int, list[str]] = 0, 0, []
    # A header may be written as a comment, but a comment that only names the columns must not take its place.
    for index, line in sorted(enumerate(lines[:_MOST_TITLE]), key=lambda numbered: numbered[1].startswith("#")):
        for separator in SEPARATORS:
            try:
                cells = _split(line.lstrip("#"), separator)
            except (csv.Error, ValueError):
                continue
            keys = set(map(name_key, cells))
            found = sum(name_key(column) in keys for column in required)
            is_prose = separator == " " and any(mark in line for mark in SEPARATORS[:2])
            if found == len(required) and not is_prose:
                return index, separator, cells
            if found > closest[0] and not is_prose:
                closest = found, index, cells
    found, index, cells = closest
    keys = set(map(name_key, cells))
    missing = ", ".join([repr(column) for column in required if name_key(column) not in keys][:10])
    if found and missing:
        raise located(path, index + 1, f"the header has no column {missing}. It has {', '.join(map(repr, cells[:20]))}")
    raise ValueError(f"{path} has no header. Its first line should name the columns {', '.join(required[:10])}.")
