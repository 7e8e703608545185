"""The files in which PEST and PEST++ keep a matrix or an ensemble: as text, as CSV or in binary.

pyEMU makes them dense, and drops all correlations of a text file whose covariances sum to less than 10⁻⁶.
"""

import math
import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchlis.files.cells import Row, read_numbers, split_row
from torchlis.files.messages import located
from torchlis.files.text import parse_number, read_text

_HEADER = struct.Struct("<3i")
_LENGTH = struct.Struct("<i")
_PEST_ENTRY = np.dtype([("place", "<u4"), ("value", "<f8")])  # counted from 1, down the columns
_PEST_NAMES = 12, 20  # bytes, of a column's and of a row's
_LONG_ENTRY = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_LONG_NAMES = 200, 200
_DIAGONAL = -1  # the third number of a text file that lists only the diagonal


class Matrix(NamedTuple):
    """The names of the rows and of the columns, in lower case or empty if the file has none; and the entries."""

    rows: list[str]
    columns: list[str]
    values: sparse.coo_array


def read_matrix(path: Path) -> Matrix:
    """In the format that the file's suffix says."""
    if path.suffix.lower() == ".csv":
        return _read_csv(path)
    if path.suffix.lower() not in (".jcb", ".jco", ".bin"):
        return _read_text(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    try:
        return _read_binary(path.read_bytes())
    except (ValueError, struct.error) as error:
        raise ValueError(f"{path} cannot be read as a binary matrix: {error}. Is it whole?") from None


def _read_text(path: Path) -> Matrix:
    """Its size and a code, the numbers, and their names. Beside an observation group it may be the numbers alone."""
    head, *lists = re.split(r"^[ \t]*\*.*", read_text(path), flags=re.MULTILINE)
    names = [[name.strip() for name in part.lower().split("\n") if name.strip()] for part in lists] or [[]]
    numbers = []
    for number, line in enumerate(head.split("\n"), 1):
        words = line.split()
        numbers += (row := list(map(parse_number, words)))
        if None in row:
            raise located(
                path, number, f"{words[row.index(None)]!r:.40} is not a number. Is this a matrix file of PEST"
            )
    values = np.array(numbers, dtype=float)
    height, width, code = [*values[:3].tolist(), 0.0, 0.0, 0.0][:3]
    entries = values[3:]
    is_sized = all(size > 0 and size.is_integer() for size in (height, width))
    side = math.isqrt(len(values))
    if is_sized and code == _DIAGONAL and height == width == len(entries):
        matrix = sparse.diags_array(entries)
    elif is_sized and height * width == len(entries):
        matrix = entries.reshape(int(height), -1)
    elif side and side**2 == len(values) and not lists:
        matrix = values.reshape(side, side)
    else:
        raise ValueError(
            f"{path} is not a matrix file of PEST. That has the counts of its rows and columns, a code, a number for "
            "each entry, and '* row and column names'."
        )
    if lists and (len(names[0]), len(names[-1])) != matrix.shape:
        raise ValueError(f"{path} has {len(names[0])} names for a matrix of shape {matrix.shape}. Name each row once.")
    return Matrix(names[0], names[-1], sparse.coo_array(matrix))


def _read_csv(path: Path) -> Matrix:
    """A header of names, and a name at the start of each row."""
    lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip(" \t,;")]
    if len(lines) < 2:
        raise ValueError(f"{path} has no rows. Give it a header of names, and a name at the start of each row.")
    separator = max(",;\t", key=lines[0][1].count)
    rows: list[Row] = []
    for number, line in lines:
        try:
            rows.append(Row(number, split_row([line], 0, separator)[0]))
        except ValueError as error:
            raise located(path, number, f"{error}. Check its quotes") from None
        if len(rows[-1].cells) != len(rows[0].cells):
            raise located(path, number, f"{len(rows[-1].cells)} cells under a header of {len(rows[0].cells)}")
    header, *body = rows
    end = len(header.cells) - (not any(row.cells[-1] for row in rows))  # each line may end in a separator
    values = np.array(read_numbers(path, [Row(line, cells[1:end]) for line, cells in body], separator))
    columns = [name.lower() for name in header.cells[1:end]]
    return Matrix([row.cells[0].lower() for row in body], columns, sparse.coo_array(values))


def _read_binary(data: bytes) -> Matrix:
    """The sign of the first number tells PEST's own format from that of PEST++, which has longer names."""
    first, height, count = _HEADER.unpack_from(data)
    if first == 0:
        return _read_dense(data, -height)
    entry, (column_size, row_size) = (_LONG_ENTRY, _LONG_NAMES) if first > 0 else (_PEST_ENTRY, _PEST_NAMES)
    width, height = abs(first), abs(height)
    start = _HEADER.size + count * entry.itemsize
    middle = start + width * column_size
    if count < 0 or not height or middle + height * row_size > len(data):
        raise ValueError("its header does not fit its length")
    entries = np.frombuffer(data, entry, count, _HEADER.size)
    if first > 0:
        row, column = entries["row"], entries["column"]
    else:
        column, row = np.divmod(entries["place"].astype(np.int64) - 1, height)
    return Matrix(
        _names(data, middle, [row_size] * height),
        _names(data, start, [column_size] * width),
        sparse.coo_array((entries["value"].copy(), (row, column)), shape=(height, width)),
    )


def _read_dense(data: bytes, width: int) -> Matrix:
    """The lengths of the columns' names, those names, and then each row after its own name."""
    if width <= 0:
        raise ValueError("its header gives it no columns")
    sizes = np.frombuffer(data, "<u4", width, _HEADER.size).tolist()
    start = _HEADER.size + width * _LENGTH.size
    columns = _names(data, start, sizes)
    start += sum(sizes)
    names, rows = [], []
    while start < len(data):
        size = abs(_LENGTH.unpack_from(data, start)[0])
        names += _names(data, start + _LENGTH.size, [size])
        rows.append(np.frombuffer(data, "<f8", width, start + _LENGTH.size + size))
        start += _LENGTH.size + size + rows[-1].nbytes
    return Matrix(names, columns, sparse.coo_array(np.stack(rows)))


def _names(data: bytes, start: int, sizes: list[int]) -> list[str]:
    names = []
    for size in sizes:
        names.append(data[start : start + size].decode(errors="replace").strip(" \0").lower())
        start += size
    return names
