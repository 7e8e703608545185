"""The covariance of parameters or of observations that a control file names."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchlis.conventions.arguments import listed
from torchlis.files.messages import located, nearest
from torchlis.files.paths import find_path
from torchlis.files.text import parse_number, read_text
from torchlis.pest.control import Line
from torchlis.pest.matrices import read_matrix

_KEYS = "file", "variance_multiplier", "first_parameter", "last_parameter", "parameter_list_file"
_ROUNDING = 1e-3  # of a correlation, by which the two halves of a matrix may differ if it has few digits


class Block(NamedTuple):
    """Names in lower case, their symmetric covariance, and its file."""

    names: list[str]
    covariance: sparse.coo_array
    path: Path


def read_covariance(folder: Path, name: str, names: list[str], used: list[str]) -> list[Block]:
    """A matrix or an uncertainty file. `names` are all that it could hold, in order, and `used` those that count."""
    path = find_path(folder, name)
    is_list = path.suffix.lower() == ".unc"
    blocks = _read_uncertainties(path, folder, [used, names]) if is_list else [read_block(path)]
    own = {name for block in blocks for name in block.names}
    if own.isdisjoint(used):
        raise ValueError(f"{path} has none of the names {listed(used)}. Is it the right file, with its names?")
    strange = sorted(own.difference(names))
    if strange and (lacking := [name for name in used if name not in own]):
        warnings.warn(
            f"{path} has no entry for {listed(lacking)}, but has {listed(strange)}, which the case lacks. Check their "
            "spelling.",
            stacklevel=2,
        )
    return blocks


def read_block(path: Path) -> Block:
    """A matrix that is a covariance. Its upper half may be left at 0."""
    rows, columns, values = read_matrix(path)
    if sorted(rows) != sorted(columns) or values.shape[0] != values.shape[1]:
        raise ValueError(f"{path} has other rows than columns, so it is no covariance.")
    if not np.isfinite(values.data).all():
        raise ValueError(f"{path} has an entry that is blank or not finite. Give each a number.")
    matrix = values.tocsr()
    if rows != columns:
        places = {name: index for index, name in enumerate(columns)}
        matrix = matrix[:, [places[name] for name in rows]]
    mirrored = sparse.tril(matrix, -1).T
    if (upper := sparse.triu(matrix, 1)).count_nonzero():
        gaps = sparse.coo_array(upper - mirrored)
        stds = np.abs(matrix.diagonal()) ** 0.5
        if (np.abs(gaps.data) > _ROUNDING * stds[gaps.row] * stds[gaps.col]).any():
            raise ValueError(f"{path} is not symmetric, so it is no covariance. Write both of its halves.")
    return Block(rows, sparse.coo_array(sparse.tril(matrix) + mirrored), path)


def renamed(block: Block, *choices: list[str]) -> Block:
    """Under the first of these lists of names that has one for each row."""
    for names in choices:
        if len(names) == block.covariance.shape[0]:
            return block._replace(names=names)
    raise ValueError(
        f"{block.path} has {block.covariance.shape[0]} rows, for {len(choices[0])} names. Give one for each."
    )


def assembled(blocks: Sequence[Block], places: dict[str, int], variances: np.ndarray) -> sparse.csr_array:
    """The covariance (d, d) of entries with these places. Those that no block names keep their `variances` (d,)."""
    counts = Counter(name for block in blocks for name in block.names if name in places)
    others = variances.copy()
    others[[places[name] for name in counts]] = 0
    rows, columns, values = [np.arange(len(others))], [np.arange(len(others))], [others]
    for names, matrix, path in blocks:
        if twice := [name for name in names if counts[name] > 1]:
            raise ValueError(f"{path}: the variance of {twice[0]!r} is given twice. Keep one.")
        index = np.array([places.get(name, -1) for name in names], dtype=np.int32)
        is_kept = (index[matrix.row] >= 0) & (index[matrix.col] >= 0) & (matrix.data != 0)
        rows.append(index[matrix.row[is_kept]])
        columns.append(index[matrix.col[is_kept]])
        values.append(matrix.data[is_kept])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(others), len(others)))


def _read_uncertainties(path: Path, folder: Path, orders: list[list[str]]) -> list[Block]:
    blocks, kind, entries = [], "", dict[str, str]()
    for number, text in enumerate(read_text(path).split("\n"), 1):
        if not (words := Line(text, number).without_comment().words):
            continue
        key = words[0].lower()
        if len(words) != 2 or not (kind or key == "start"):
            raise located(
                path, number, "expected START and a kind of block, a name and its value, or END and that kind"
            )
        if not kind:
            kind, entries = words[1].lower(), {}
        elif key != "end" or parse_number(words[1]) is not None:
            if key in entries:
                raise located(path, number, f"{key!r:.60} is listed twice. Keep one")
            entries[key] = words[1]
        else:
            try:
                blocks.append(_block(path, folder, kind, entries, orders))
            except ValueError as error:
                cause = f"the block that ends here cannot be used: {str(error).rstrip('.')}"
                raise located(path, number, cause) from None
            kind = ""
    if kind:
        raise ValueError(f"{path} ends within a block. Close it with END {kind.upper():.40}.")
    return blocks


def _block(path: Path, folder: Path, kind: str, entries: dict[str, str], orders: list[list[str]]) -> Block:
    """`orders` are the lists of names from which the first and the last may cut those of a matrix."""

    def file(key: str) -> Path:
        """As in PEST++, a path is from the case's folder. If nothing is there, it is from the file's own."""
        found = find_path(folder, entries[key])
        return found if found.exists() else find_path(path.parent, entries[key])

    if kind == "standard_deviation":
        stds = {name: _size(name, text) for name, text in entries.items()}
        factor = stds.pop("std_multiplier", 1.0)
        variances = [(factor * std) * (factor * std) for std in stds.values()]
        index = np.arange(len(stds))
        return Block(list(stds), sparse.coo_array((variances, (index, index)), shape=(len(stds), len(stds))), path)
    if kind != "covariance_matrix" or "file" not in entries or entries.keys() - set(_KEYS):
        raise ValueError(f"only STANDARD_DEVIATION is supported, and COVARIANCE_MATRIX with {', '.join(_KEYS)}")
    block = read_block(file("file"))
    ends = [entries[key].lower() for key in ("first_parameter", "last_parameter") if key in entries]
    if (
        len(ends) == 1
        or (ends and "parameter_list_file" in entries)
        or not (ends or block.names or "parameter_list_file" in entries)
    ):
        raise ValueError(
            "name its rows in the matrix, or by first_parameter with last_parameter, or by parameter_list_file"
        )
    if "parameter_list_file" in entries:
        lines = (Line(text, 0).without_comment() for text in read_text(file("parameter_list_file")).lower().split("\n"))
        block = renamed(block, [name for line in lines for name in line.words[:1]])
    elif ends:
        if strange := [name for name in ends if name not in orders[-1]]:
            raise ValueError(f"the case has no {strange[0]!r:.60}. {nearest(strange[0], orders[-1])}")
        spans = (names[names.index(ends[0]) : names.index(ends[1]) + 1] for names in orders if set(ends) <= set(names))
        block = renamed(block, *spans)
    factor = _size("variance_multiplier", entries.get("variance_multiplier", "1"))
    return block._replace(covariance=factor * block.covariance)


def _size(name: str, text: str) -> float:
    if (value := parse_number(text)) is None or not 0 <= value < np.inf:
        raise ValueError(f"{name!r:.60} needs a finite number of 0 or more, not {text!r:.40}")
    return value
