"""The prior covariance that a control file names.

pyEMU reads the binary format. Its reader of the text format drops all correlations if the covariances sum to less
than 10⁻⁶, and its reader of uncertainty files goes through that one.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchlis.files.messages import located
from torchlis.files.paths import find_path
from torchlis.files.text import parse_number, read_text
from torchlis.pest.control import Line


class Block(NamedTuple):
    """Names in lower case, and their covariance (k, k), or their variances (k,) if they are independent."""

    names: list[str]
    covariance: np.ndarray


def read_covariance(path: Path, names: list[str]) -> list[Block]:
    """An uncertainty file, or a matrix as text or in binary. `names` are those of all parameters, in order."""
    if path.suffix.lower() == ".unc":
        return _read_uncertainties(path, names)
    if path.suffix.lower() not in (".jcb", ".jco"):
        return [_read_matrix(path)]
    import pyemu

    try:
        with warnings.catch_warnings(action="ignore"):
            matrix = pyemu.Matrix.from_binary(str(path))
    except Exception as error:
        raise ValueError(f"{path} cannot be read as a binary matrix: {error}.") from None
    return [_square(path, matrix.row_names, matrix.col_names, matrix.as_2d)]


def _read_matrix(path: Path) -> Block:
    numbers, *lists = read_text(path).split("*")
    values = [parse_number(word) for word in numbers.split()]
    names = [[name.strip() for name in part.lower().split("\n")[1:] if name.strip()] for part in lists]
    if len(values) < 4 or None in values or not names:
        raise ValueError(
            f"{path} is not a matrix file of PEST: three integers, the numbers, and '* row and column names'."
        )
    entries, count = np.array(values[3:]), len(names[0])
    if len(entries) != (count if values[2] == -1 else count**2):
        raise ValueError(f"{path} has {count} names and {len(entries)} numbers, which do not make a covariance.")
    return (
        Block(names[0], entries) if values[2] == -1 else _square(path, names[0], names[-1], entries.reshape(count, -1))
    )


def _square(path: Path, rows: list[str], columns: list[str], matrix: np.ndarray) -> Block:
    if list(rows) != list(columns):
        raise ValueError(f"{path} has other names for its rows than for its columns, so it is no covariance.")
    return Block([name.lower() for name in rows], matrix)


def _read_uncertainties(path: Path, names: list[str]) -> list[Block]:
    blocks, kind, entries = [], "", dict[str, str]()
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if not (words := Line(text.partition("#")[0], number).words):
            continue
        if len(words) != 2 or (words[0].lower() != "start") != bool(kind):
            raise located(
                path, number, "expected START and a kind of block, a name and its value, or END and that kind"
            )
        if (key := words[0].lower()) == "start":
            kind, entries = words[1].lower(), {}
        elif key != "end":
            entries[key] = words[1]
        else:
            try:
                blocks.append(_block(path.parent, kind, entries, names))
            except (KeyError, ValueError) as error:
                raise located(path, number, f"the block that ends here cannot be used: {error}") from None
            kind = ""
    if kind:
        raise ValueError(f"{path} ends within a block. Close it with END {kind.upper()}.")
    return blocks


def _block(folder: Path, kind: str, entries: dict[str, str], names: list[str]) -> Block:
    def number(text: str) -> float:
        return float(text.lower().replace("d", "e"))

    if kind == "standard_deviation":
        factor = number(entries.pop("std_multiplier", "1"))
        return Block(list(entries), (factor * np.array(list(map(number, entries.values())))) ** 2)
    if kind != "covariance_matrix" or entries.keys() - {
        "file",
        "variance_multiplier",
        "first_parameter",
        "last_parameter",
    }:
        raise ValueError("only STANDARD_DEVIATION, and COVARIANCE_MATRIX with a file and a multiplier, are supported")
    own, matrix = _read_matrix(find_path(folder, entries["file"]))
    if "first_parameter" in entries:
        first, last = (names.index(entries[key].lower()) for key in ("first_parameter", "last_parameter"))
        if len(own := names[first : last + 1]) != len(matrix):
            raise ValueError(f"its matrix has {len(matrix)} rows, for {len(own)} parameters")
    return Block(own, number(entries.get("variance_multiplier", "1")) * matrix)
