"""Cutting lines into cells, and reading cells as numbers."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchlis.files.messages import located
from torchlis.files.text import parse_number

# A cell between blanks. Within quotes, a quote is doubled, or has a backslash as R writes it.
WORD = re.compile(r'"((?:[^"]|""|(?<=\\)"(?!\s|$))*+)"|\S+')
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # what a spreadsheet would run
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234


class Row(NamedTuple):
    """The number of a line in its file, and its cells."""

    line: int
    cells: list[str]


def split_row(lines: Sequence[str], start: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that begins at `lines[start]`, and the index of the line after it.

    A cell in quotes may go on over several lines. Quotes that do not pair up raise a `ValueError`.
    """
    if separator == " ":
        cells, end = [_unquoted(word) for word in WORD.finditer(lines[start])], start + 1
    else:
        cells, end = _split_delimited(lines, start, separator, strict=False)
        if end > start + 1:  # two stray quotes would swallow the rows between them
            _split_delimited(lines, start, separator, strict=True)
    cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
    return [cell.removeprefix("'") if _FORMULA.match(cell) else cell for cell in cells], end


def defused(text: str) -> str:
    """Give an apostrophe to text that a spreadsheet would take for a formula. `split_row` drops it again."""
    return f"'{text}" if _FORMULA.match(text) else text


def read_numbers(path: Path, rows: Sequence[Row], separator: str) -> list[list[float]]:
    """Read cells as numbers, with one decimal mark for all of them."""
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
        if (value := parse_number(cell.replace(",", "."))) is not None:
            return value
        advice = (
            "Fortran writes stars, and no numbers, in fields that are too narrow. Widen them"
            if "**" in cell
            else "Write it like 1.5 or 1.5e-3, with no unit"
        )
        raise located(path, line, f"{cell[:60]!r} is not a number. {advice}")

    return [[number(row.line, cell) for cell in row.cells] for row in rows]


def _split_delimited(lines: Sequence[str], start: int, separator: str, *, strict: bool) -> tuple[list[str], int]:
    def following() -> Iterator[str]:
        yield from (lines[index] + "\n" for index in range(start, len(lines)))
        raise ValueError("a quote is never closed")

    reader = csv.reader(following(), delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        return next(reader), start + reader.line_num
    except csv.Error as error:
        raise ValueError(f"a cell does not end where it should ({error})") from None


def _unquoted(word: re.Match[str]) -> str:
    if word[1] is None and word[0].startswith('"'):
        raise ValueError("a quote is never closed")
    return word[0] if word[1] is None else re.sub(r'["\\]"', '"', word[1])
