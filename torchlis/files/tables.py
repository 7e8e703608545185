"""Tables with a header, however they were saved."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchlis.conventions.arguments import listed
from torchlis.files.atomic import replacing
from torchlis.files.cells import WORD, Row, defused, read_numbers, split_row
from torchlis.files.messages import located, nearest
from torchlis.files.text import is_numeral, name_key, read_text

__all__ = ["Table", "nearest", "write_table"]

_SEPARATORS = ",;\t| "
_MOST_TITLE = 50  # lines above the header, which is about a page
_SHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"  # such as #DIV/0! and #NAME?
_MARKED = re.compile(rf'\s*"?(?!{_SHEET_ERROR})#|\s*!|\s*```\w*\s*$')  # a comment, or the fence around pasted text
_REMARKS = re.compile(r"(note|comment|remark|description|unit|source|label)s?")
_INDEX = re.compile(r"|unnamed: 0|x|\.\.\.1")  # a column of row numbers, as pandas and R head it


class _Header(NamedTuple):
    start: int
    end: int
    separator: str
    cells: list[str]


class Table:
    """The rows of a file below its header, which is the first line that has all the `required` columns.

    Blank rows, comments and a title above the header are left out, with a warning if they look like rows. Columns
    are found by name, in any order and letter case. If the column `index` is missing, the row names that pandas and
    R write without a heading take its place. A `separator` that is stated is tried first.
    """

    def __init__(
        self, path: Path, required: Sequence[str], index: str | None = None, *, separator: str | None = None
    ) -> None:
        self._stated = separator
        separators = (separator or "") + _SEPARATORS
        self.path, self._lines = path, read_text(path).split("\n")
        self._start, end, self.separator, self.header = _find_header(path, self._lines, required, index, separators)
        wanted = set(map(name_key, required))
        self._least = max(count for count, cell in enumerate(self.header, 1) if name_key(cell) in wanted)
        self._doubtful = [line for line in range(self._start) if self._is_like_row(line, self._least)]
        rows = list(self._split(end))
        if not rows:
            raise ValueError(f"{path} has no rows below its header, which is on line {self._start + 1}.")
        if self._has_row_names(rows):
            self.header.insert(0, "")
        if index is not None and name_key(index) not in self._columns():
            if self.header[0]:
                raise _missing_columns(path, self._start, [index], self.header)
            self.header[0] = index
        self._keys, self.rows = self._columns(), list(map(self._fitted, rows))
        if self._doubtful:
            warnings.warn(
                f"{path}, line {listed([line + 1 for line in self._doubtful])}: this looks like a row, but was left "
                "out as a comment, a title or part of a quoted cell. If it is a row, put it below the header with its "
                "first cell in quotes, and close every quote above it.",
                stacklevel=2,
            )

    def __contains__(self, column: str) -> bool:
        return name_key(column) in self._keys

    def rename(self, headings: Sequence[str], heading: str) -> None:
        """Give the first of these columns that is there another heading."""
        for old in [old for old in headings if old in self][:1]:
            self.header = [heading if name_key(cell) == old else cell for cell in self.header]
        self._keys = self._columns()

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

    def warn_of_other_columns(self, known: Sequence[str]) -> None:
        """Name the columns that are not `known`, since they may be meant as bounds or weights."""
        keys = set(map(name_key, known))
        others = [
            heading or f"column {column + 1}"
            for column, heading in enumerate(self.header)
            if name_key(heading) not in keys and not self._is_harmless(column)
        ]
        if others:
            warnings.warn(
                f"{self.path}: these columns are ignored, and have no effect on the result: {listed(others)}. "
                f"The columns that are read are {listed(known)}.",
                stacklevel=2,
            )

    def _is_harmless(self, column: int) -> bool:
        """Whether a column is empty, numbers the rows, or holds remarks. A number among remarks may have shifted."""
        key, cells = name_key(self.header[column]), [row.cells[column] for row in self.rows]
        if column == 0 and _INDEX.fullmatch(key):
            return True
        return not any(map(is_numeral, cells) if _REMARKS.fullmatch(key) else cells)

    def _columns(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for index, cell in enumerate(self.header):
            columns.setdefault(name_key(cell), []).append(index)
        return columns

    def _split(self, start: int) -> Iterator[Row]:
        while start < len(self._lines):
            line, end = self._lines[start], start + 1
            is_data = not _MARKED.match(line)
            if not is_data and self._is_like_row(start, self._least):
                is_data = line.lstrip().startswith('"')
                self._doubtful += [] if is_data else [start]
            if is_data:
                try:
                    cells, end = split_row(self._lines, start, self.separator)
                except ValueError as error:
                    raise located(self.path, start + 1, f"{error}. Check its quotes") from None
                self._doubtful += [i for i in range(start + 1, end) if self._is_like_row(i, len(self.header))]
                if any(cells):
                    yield Row(start + 1, cells)
            start = end

    def _is_like_row(self, index: int, least: int) -> bool:
        """Whether a line has `least` cells or more, fits under the header, and holds a number."""
        line = self._lines[index]
        try:
            cells, _ = split_row([line.replace('"', "") if line.count('"') % 2 else line], 0, self.separator)
        except ValueError:
            return False
        width = len(self.header) + line.startswith('"')  # R adds a row name
        return len(cells) >= least and not any(cells[width:]) and any(map(is_numeral, cells[1:]))

    def _has_row_names(self, rows: Sequence[Row]) -> bool:
        """Whether each row starts with a name in quotes that has no heading, as from R's `write.table`."""
        lines = [self._start, *(row.line - 1 for row in rows)]
        return (
            all(len(row.cells) == len(self.header) + 1 for row in rows)
            and any(row.cells[-1] for row in rows)
            and all(self._lines[line].startswith('"') for line in lines)
        )

    def _fitted(self, row: Row) -> Row:
        width = len(self.header)
        counts = f"{len(row.cells)} cells under a header of {width}"
        if any(row.cells[width:]):
            raise located(
                self.path,
                row.line,
                f"{counts}. Put quotes around a name that holds {self.separator!r}, and use decimal points, or "
                "semicolons between the cells",
            )
        is_short = self.separator == " " and len(row.cells) < width
        if is_short and self._stated == " ":  # as pandas writes an empty cell, with one blank on each side
            cells = [cell.strip('"') for cell in re.split(r"[ \t]", self._lines[row.line - 1])]
            if len(cells) == width:
                return Row(row.line, cells)
        if is_short and _has_hole(self._lines[row.line - 1], self._lines[self._start]):
            raise located(self.path, row.line, f"{counts}, and blanks cannot show which are empty. Write NA in those")
        return Row(row.line, (row.cells + [""] * width)[:width])


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file whose cells are quoted as RFC 4180 says, and hold no formula for a spreadsheet to run."""
    with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        for row in itertools.chain([header], rows):
            # The writer quotes a carriage return only if its own lines end in one. Ours do not, for shell scripts.
            csv.writer(line := io.StringIO()).writerow(defused(cell) if isinstance(cell, str) else cell for cell in row)
            file.write(line.getvalue().removesuffix("\r\n") + "\n")


def _has_hole(line: str, header: str) -> bool:
    """Whether a cell follows a wide gap that does not just bring it under its own heading."""
    cells, headings = list(WORD.finditer(line)), list(WORD.finditer(header.replace("#", " ", 1)))
    gaps = {right.start() - left.end() for left, right in itertools.pairwise(headings)}
    ends = [0, *(cell.end() for cell in cells)]
    return any(
        cell.start() - end > min(gaps) and (gaps == {1} or cell.start() >= heading.end())
        for cell, heading, end in zip(cells[1:], headings[1:], ends[1:], strict=False)
    )


def _find_header(path: Path, lines: list[str], required: Sequence[str], index: str | None, separators: str) -> _Header:
    """The first line with all the columns, or else with all but `index`."""
    closest, missing = None, list(required)
    for header in _possible_headers(lines, separators):
        keys = set(map(name_key, header.cells))
        lacks = [column for column in required if name_key(column) not in keys]
        if not lacks:
            return header
        if (len(lacks), lacks != [index]) < (len(missing), missing != [index]):
            closest, missing = header, lacks
    if closest is None:
        raise ValueError(f"{path} has no header. Its first line should name the columns {listed(required)}.")
    if missing != [index]:
        raise _missing_columns(path, closest.start, missing, closest.cells)
    return closest


def _possible_headers(lines: list[str], separators: str) -> Iterator[_Header]:
    # A header may be written as a comment, but a comment that only names the columns must not take its place.
    starts = range(min(len(lines), _MOST_TITLE))
    uncommented = [line.lstrip("#") for line in lines[:_MOST_TITLE]]
    plain = [(lines, start) for start in starts if not lines[start].startswith("#")]
    comments = [(text, start) for start in starts if lines[start].startswith("#") for text in (uncommented, lines)]
    for (text, start), separator in itertools.product(plain + comments, separators):
        if separator == " " and re.search("[,;]", re.sub(r'"[^"]*"', "", text[start])):
            continue  # a sentence
        try:
            cells, end = split_row(text, start, separator)
        except ValueError:
            continue
        yield _Header(start, end, separator, cells)


def _missing_columns(path: Path, start: int, missing: Sequence[str], header: Sequence[str]) -> ValueError:
    return located(path, start + 1, f"the header has no column {listed(missing)}. It has {listed(header)}")
