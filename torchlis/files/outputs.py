"""The outputs of one run, as a program writes them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchlis.files.tables import Row, located, nearest, read_numbers, split_rows
from torchlis.files.text import name_key, parse_number, read_text


def read_outputs(path: Path, names: Sequence[str] | None) -> np.ndarray:
    """Read bare numbers in any layout, a header above one row, or a name and a number on each line.

    Named outputs are put in the order of `names`, if there are any. Lines of text above bare numbers are left out.
    """
    lines = [re.sub(r"(?<=\S)\s*[=:]\s+|(?<=\w)=", "\t", line) for line in read_text(path).split("\n")]
    separator, rows = _split(path, lines)
    rows = _without_remarks(rows, keys := set(map(name_key, names or ())))
    # What stands where a wanted number should is read as one, so that the error can name it.
    wanted = [[name_key(cell) in keys for cell in row.cells] for row in rows]
    named = [row for row, marks in zip(rows, wanted, strict=True) if _is_named(row) or marks == [True, False]]
    plain = [row for row in rows if all(map(_is_number, row.cells))]
    if len(rows) > 1 and len(keys) > 1 and all(wanted[-2]) and len(wanted[-2]) == len(keys):
        plain.append(rows[-1])
    if named and not plain:
        labels, rows = [" ".join(row.cells[:-1]) for row in named], [Row(row.line, row.cells[-1:]) for row in named]
    elif plain:
        start = rows.index(plain[0])
        labels, rows = rows[start - 1].cells if start and len(rows) == start + 1 else [], rows[start:]
    else:
        raise ValueError(f"{path} holds no numbers.")
    values = [value for row in read_numbers(path, rows, separator) for value in row]
    if names is not None and not named and not set(map(name_key, labels)) & keys:
        labels = labels if len(labels) == len(values) else []  # a title
    if names is None or not labels:
        if names is not None and len(values) != len(names):
            raise ValueError(f"{path} holds {len(values)} numbers; expected {len(names)}, one for each observation.")
        return np.array(values)
    return np.array(_by_name(path, rows[0].line, labels, values, names))


def _split(path: Path, lines: list[str]) -> tuple[str, list[Row]]:
    """Cut at semicolons; else at commas, unless all are decimal commas in numbers between blanks; else at blanks."""
    words = list(split_rows(path, lines, " "))
    data = [row for row in words if re.search(r"\d", row.cells[-1])]
    text = " ".join(cell for row in data for cell in row.cells)
    with_commas = [cell for row in data for cell in row.cells if "," in cell]
    decimal = all(re.fullmatch(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?", cell) for cell in with_commas)
    separator = ";" if ";" in text else " " if decimal else ","
    rows = words if separator == " " else list(split_rows(path, lines, separator))
    if separator == ",":  # Fortran's lists may mix commas and blanks
        rows = [Row(row.line, _spread(row.cells)) for row in rows]
    return separator, [Row(row.line, row.cells[:-1] if row.cells[-1] == "" else row.cells) for row in rows]


def _without_remarks(rows: list[Row], keys: set[str]) -> list[Row]:
    """Drop the cells, such as units, that stand beside the wanted names and their numbers."""
    if len(rows) > 1 and len(rows[-2].cells) == len(rows[-1].cells) and not any(map(_is_number, rows[-2].cells)):
        wanted = [index for index, cell in enumerate(rows[-2].cells) if name_key(cell) in keys]
        if keys and len(wanted) >= len(keys):  # a header above one row
            return rows[:-2] + [Row(row.line, [row.cells[index] for index in wanted]) for row in rows[-2:]]

    def pair(row: Row) -> Row:
        labels = [cell for cell in row.cells if name_key(cell) in keys]
        numbers = [cell for cell in row.cells if cell and _is_number(cell)]
        is_pair = len(labels) == len(numbers) == 1 and labels != numbers
        return Row(row.line, labels + numbers) if is_pair and not _is_named(row) else row

    return list(map(pair, rows)) if keys else rows


def _spread(cells: list[str]) -> list[str]:
    words = [word for cell in cells for word in cell.split() or [""]]
    return words if all(map(_is_number, words)) else cells


def _is_named(row: Row) -> bool:
    return _is_number(row.cells[-1]) and not _is_number(row.cells[0])


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


def _by_name(path: Path, line: int, labels: list[str], values: list[float], names: Sequence[str]) -> list[float]:
    if len(labels) != len(values):
        raise located(path, line, f"{len(values)} numbers under {len(labels)} names")
    found: dict[str, list[float]] = {}
    for label, value in zip(labels, values, strict=True):
        found.setdefault(name_key(label), []).append(value)
    for name in names:
        if name_key(name) not in found:
            raise ValueError(f"{path} names its outputs, but none is the observation {name!r}. {nearest(name, labels)}")
        if len(found[name_key(name)]) > 1:
            raise ValueError(f"{path} has the output {name!r} more than once. Write each once.")
    return [found[name_key(name)][0] for name in names]
