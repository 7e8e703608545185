"""A line of a program's outputs as names, numbers, words and marks."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchlis.files.text import name_key, parse_number

SEPARATORS = "\t;,|"  # between cells; a line's own is the first of these that it has
DECIMAL_COMMA = r"(?<![\w.,+-])[+\-−]?\d++,\d++(?:[eEdD][+-]?\d++)?(?![\w.,])"
TOUCHING = r"(?=[+-]\d*+\.\d)"  # Fortran leaves no blank before a sign that fills its field
_MARK = r",;|=:()\[\]{}"
_QUOTED = r""""(?:[^"\\]|""|\\.)*+"|'[^']*+'(?!\w)"""
_WORD = rf"[^\s{_MARK}](?:[^\s{_MARK}+-]++|(?!{TOUCHING})[+-]|(?<=\d):(?=\d\d(?![\d.])))*+"
_TOKENS = {
    False: re.compile(rf"{_QUOTED}|[\t{_MARK}]|{_WORD}"),
    True: re.compile(rf"{_QUOTED}|{DECIMAL_COMMA}|[\t{_MARK}]|{_WORD}"),
}
_MARKS = frozenset("\t,;|=:()[]{}")
_CLOSING = {"(": ")", "[": "]"}
_LONGEST_UNIT = 8  # tokens between brackets, as in [kg m-2 s-1]
_LETTER = re.compile(r"[^\W\d]|[%°]|^-$")
_RUN = re.compile(r"\w[\w.]*")


class Line(NamedTuple):
    """The number of a line in its file, and its text."""

    number: int
    text: str


class Token(NamedTuple):
    """A piece of a line, without its quotes. It can be both a name and a number, as "2020" and "Na" can.

    Attributes:
        name: The wanted name that it spells, if any.
        is_number: Whether it stands for a number. NA does, and so do the stars of a field that overflowed.
        has_unit: Whether a remark in brackets followed it, and was dropped.
    """

    text: str
    name: str | None = None
    is_number: bool = False
    is_mark: bool = False
    has_unit: bool = False

    @property
    def is_word(self) -> bool:
        """Whether it is more than punctuation."""
        return bool(self.name) or self.is_number or any(map(str.isalnum, self.text))


class Tokenizer:
    """Cuts lines into tokens. Each of the wanted `names` is one token, whatever blanks and marks it holds."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._whole = {name_key(name): name for name in names}
        self._spelled = {
            tuple(map(name_key, pattern.findall(name.strip()))): name for pattern in _TOKENS.values() for name in names
        }
        self._lengths: dict[str, set[int]] = {}
        for spelling in filter(None, self._spelled):
            self._lengths.setdefault(spelling[0], set()).add(len(spelling))
        runs = list(map(_runs, names))
        self._signs = {max(words, key=len) for words in runs} if all(runs) else None
        self._firsts, self._lasts = ({words[end] for words in runs if words} for end in (0, -1))
        self._has_numerals = any(map(is_number, names))

    def may_name(self, text: str) -> bool:
        """A quick test that passes every line with a wanted name, and few lines of a log."""
        return self._signs is None or not self._signs.isdisjoint(_runs(text))

    def is_log(self, text: str) -> bool:
        """A quick test that passes only lines that start with no name and end in a number, so are no header."""
        runs, last = _runs(text), text.replace(",", " ").replace("=", " ").rsplit(None, 1)[-1:]
        if self._signs is None or self._has_numerals or not runs or not last:
            return False
        return runs[0] not in self._firsts and runs[-1] not in self._lasts and is_number(last[0])

    def __call__(self, text: str, *, decimal_commas: bool = True) -> list[Token]:
        pieces = _TOKENS[decimal_commas].findall(text)
        keys = [piece.lower() if piece.isascii() else name_key(piece) for piece in pieces]
        tokens: list[Token] = []
        start = 0
        while start < len(pieces):
            name, length = self._name_at(keys, start)
            if name is not None:
                tokens.append(Token("".join(pieces[start : start + length]), name, length == 1 and is_number(name)))
            elif tokens and not tokens[-1].is_mark and (length := _unit_at(pieces, start)):
                tokens[-1] = tokens[-1]._replace(has_unit=True)
            else:
                tokens.append(self._single(pieces[start]))
            start += length or 1
        return tokens

    def _name_at(self, keys: list[str], start: int) -> tuple[str | None, int]:
        for length in sorted(self._lengths.get(keys[start], ()), reverse=True):
            if (name := self._spelled.get(tuple(keys[start : start + length]))) is not None:
                return name, length
        return None, 0

    def _single(self, piece: str) -> Token:
        if piece in _MARKS:
            return Token(piece, is_mark=True)
        if len(piece) > 1 and piece[0] == piece[-1] and piece[0] in "\"'":
            text = piece[1:-1].replace('""', '"').strip()
            name = self._whole.get(name_key(text)) or self._whole.get(name_key(text.replace('\\"', '"')))
            return Token(text, name, is_number(text))
        return Token(piece, None, is_number(piece))


def is_number(text: str) -> bool:
    """Whether a word stands where a number was written: it is one, or a mark such as NA, or Fortran's stars."""
    return ("**" in text and not text.strip("*")) or (bool(text) and parse_number(text.replace(",", ".")) is not None)


def is_comment(text: str) -> bool:
    """Whether a line starts with a comment's mark."""
    return text.lstrip().startswith(("#", "!", '"#'))


def separator_of(tokens: Sequence[Token]) -> str | None:
    """What stands between a line's cells, or `None` for blanks."""
    marks = {token.text for token in tokens if token.is_mark}
    return next((separator for separator in SEPARATORS if separator in marks), None)


def cells_of(tokens: Sequence[Token], separator: str | None) -> list[Token]:
    """One token for each cell. A cell of several is neither a name nor a number, unless it is a number and its unit."""
    if separator is None:
        return [token for token in tokens if not token.is_mark]
    cells: list[list[Token]] = [[]]
    for token in tokens:
        if token.is_mark and token.text == separator:
            cells.append([])
        elif token.text != "\t":
            cells[-1].append(token)
    return [
        cell[0]
        if len(cell) == 1 or (len(cell) == 2 and cell[0].is_number and not cell[1].is_number)
        else Token(" ".join(token.text for token in cell))
        for cell in cells
    ]


def _runs(text: str) -> list[str]:
    return _RUN.findall(text.lower() if text.isascii() else name_key(text))


def _unit_at(pieces: list[str], start: int) -> int:
    """How many pieces a remark in brackets takes up, if one starts here. An index such as (2) is no remark."""
    if pieces[start] not in _CLOSING:
        return 0
    ahead = pieces[start + 1 : start + _LONGEST_UNIT + 2]
    if (closing := _CLOSING[pieces[start]]) not in ahead:
        return 0
    inside = ahead[: ahead.index(closing)]
    is_remark = "=" not in inside and any(_LETTER.search(piece) and not is_number(piece) for piece in inside)
    return len(inside) + 2 if is_remark else 0
