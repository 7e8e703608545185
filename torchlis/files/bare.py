"""Finding a program's outputs that have no names."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchlis.files.cells import Row
from torchlis.files.tokens import DECIMAL_COMMA, TOUCHING, Line, is_comment, is_number

_START = re.compile(r"""[\s,;|"'(\[{]*+(?:[-+−.\d*]|#?n/?a|inf|null|none)""", re.IGNORECASE)
# Letters that are in no number, which turn most lines of a log away quickly; and an accountant's negative number.
_TEXT = re.compile(r"[bcghjkmprsvwxz=:]|\([\d.]++\)")
_POSITION = re.compile(r"^\s*\[\d+,?\](?=\s+[^\s,\]])")  # R starts each line with one, such as [1]
_BRACKETS = re.compile(r"""[\[\]{}"']|\((?!ind\))|(?<!\(ind)\)""", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(rf'{DECIMAL_COMMA}|"[+-]?\d+,\d+"')
_WITH_UNIT = re.compile(r"\s*(\S+)\s+([^\s\d]\S*)\s*")


class Block(NamedTuple):
    """Lines of bare numbers that follow each other, and the line above them."""

    title: Line | None
    lines: list[Line]


def is_bare(text: str) -> bool:
    """Whether a line holds numbers and nothing else."""
    if not _START.match(text) or _TEXT.search(text):
        return False
    cells = list(filter(None, _cells(text, decimal_commas=False)))
    # NumPy leaves the middle of a long array out. Stars with no number are more often a banner.
    return all(is_number(cell) or cell == "..." for cell in cells) and any(cell.strip("*.") for cell in cells)


def find_blocks(lines: Sequence[Line]) -> list[Block]:
    """The blocks of bare numbers. Comments and lines of brackets do not end one.

    If there are none, lines of one number and the same unit are a block.
    """
    blocks: list[Block] = []
    title, is_open = None, False
    for line in lines:
        if is_bare(line.text):
            if not is_open:
                blocks.append(Block(title, []))
            blocks[-1].lines.append(line)
            is_open = True
        elif not is_comment(line.text) and line.text.strip(" \t,;[](){}"):
            title, is_open = line, False
    return blocks or _with_units(lines)


def readings(block: Block) -> Iterator[list[Row]]:
    """The numbers of a block: first all, then without what may be a count, a header or an index of 0, 1, 2, ..."""
    has_commas = [line.text for line in block.lines if "," in line.text]
    decimal_commas = not any("," in _DECIMAL_COMMA.sub("", text) or "[" in text for text in has_commas)
    if block.title is not None and len(block.lines) == 1 and re.search(r"\S,\S", block.title.text):
        decimal_commas &= bool(re.search(r"[\s;|]", block.lines[0].text.strip()))  # else a row below a CSV header
    rows = [Row(line.number, _cells(line.text, decimal_commas=decimal_commas)) for line in block.lines]
    is_indexed = len(rows) > 1 and rows[0].cells[0] == "" and _counts(rows[0].cells[1:], 0)  # pandas' own header
    rows = rows[is_indexed:]
    is_indexed |= block.title is not None and block.title.text.startswith((",", '"",', '"";'))
    is_indexed |= all(re.match(r'"\d+"[ ,;]+[^" ,;]', line.text) for line in block.lines)  # R's row names
    if not is_indexed:
        yield rows
        rest = sum(len(row.cells) for row in rows[1:])
        if rest and (rows[0].cells == [str(rest)] or _counts(rows[0].cells, 0, len(rows[1].cells))):
            yield rows[1:]
    index = [row.cells[0] for row in rows]
    if (is_indexed or len(rows) > 1) and (_counts(index, 0) or _counts(index, 1)):
        yield [Row(row.line, row.cells[1:]) for row in rows]


def _counts(cells: list[str], first: int, length: int | None = None) -> bool:
    return cells == [str(first + step) for step in range(len(cells) if length is None else length)]


def _cells(text: str, *, decimal_commas: bool) -> list[str]:
    text = re.sub(TOUCHING, " ", _BRACKETS.sub(" ", _POSITION.sub("", text))).strip(" |")
    parts = re.split("[;|]" if decimal_commas else "[,;|]", text)
    cells = [word for part in parts for word in part.split() or [""]]
    return cells[:-1] if len(cells) > 1 and not cells[-1] else cells


def _with_units(lines: Sequence[Line]) -> list[Block]:
    matches = ((line, _START.match(line.text) and _WITH_UNIT.fullmatch(line.text)) for line in lines)
    blocks = []
    for unit, group in itertools.groupby(matches, lambda pair: pair[1] and is_bare(pair[1][1]) and pair[1][2]):
        if unit and len(numbers := [Line(line.number, match[1]) for line, match in group if match]) > 1:
            blocks.append(Block(None, numbers))
    return blocks
