"""PEST's instruction files. pyEMU lacks tabs and continuation lines, and on a bad output it only warns."""

import re
from pathlib import Path
from typing import NamedTuple

from torchlis.files.messages import located
from torchlis.files.paths import index_after, read_lines, read_marker
from torchlis.files.text import name_key, parse_number

_WORD = re.compile(r"(?P<kind>[lt])(?P<count>\d{1,9})|w|!(?P<free>[^!]+)!", re.IGNORECASE)
_COLUMNS = re.compile(r"(?:\[(?P<fixed>.+)\]|\((?P<semi>.+)\))(?P<first>\d{1,9}):(?P<last>\d{1,9})")
_DUMMY = "dum"  # the name of a number that is passed over
_READ, _PASSED = b"\1", b"\2"  # marks for the characters of a line that instructions have taken


class Step(NamedTuple):
    """One instruction: its kind, its line, its marker's text or its observation's name, and its numbers."""

    kind: str
    line: int
    text: str = ""
    first: int = 0
    last: int = 0


class _Lost(Exception):
    """The output is not as an instruction expects."""


class Instructions:
    """How to find numbers in a model's output file. `delimiters` part them, beside blanks.

    Attributes:
        lines: For each observation, by `name_key`, the line that reads it.
    """

    def __init__(self, path: Path, delimiters: str = "") -> None:
        self.path, lines = path, read_lines(path)
        if (marker := read_marker(path, lines, ("pif", "jif"))) in "![]():&":
            raise located(path, 1, f"the marker {marker!r} has a meaning of its own here. Use another, such as ~")
        self.lines: dict[str, int] = {}
        self._rows: list[list[Step]] = []
        for number, line in enumerate(lines[1:], 2):
            continues = line.lstrip().startswith("&") and bool(self._rows)
            steps = self._parse(line.lstrip()[continues:], marker, number)
            if continues:
                self._rows[-1] += steps
            elif steps and steps[0].kind not in ("l", "marker"):
                raise located(path, number, "a line must start with a line advance such as l1, a marker, or &")
            elif steps:
                self._rows.append(steps)
        blanks = r" \t\r" + re.escape(delimiters)
        self._gap, self._item = re.compile(f"[^{blanks}]*+[{blanks}]++(?=.)"), re.compile(f"[^,{blanks}]+")

    def read(self, output: Path) -> dict[str, float]:
        """The observations' values, by `name_key`."""
        if not output.is_file():
            raise located(self.path, 1, f"the model wrote no {output.name}, which these instructions read")
        lines, values, row = read_lines(output), dict[str, float](), -1
        for steps in self._rows:
            index, column, has_read = 0, 0, False
            while index < len(steps):
                step, index = steps[index], index + 1
                try:
                    if step.kind == "l" or index == 1:
                        row, column = _move_down(step, lines, row)
                        taken = bytearray(len(lines[row]))
                    elif step.kind != "marker":
                        following = steps[index].text if steps[index:] and steps[index].kind == "marker" else ""
                        column = self._move_along(step, lines[row], column, following, values, taken)
                        has_read |= bool(step.text)
                    elif (found := lines[row].find(step.text, column)) >= 0:
                        column = found + len(step.text)
                    elif has_read:
                        raise _Lost(f"the marker {step.text!r} is not in the rest of the line")
                    else:  # the markers that lead to a number must all be on one line, so it is a later one
                        index = 0
                except _Lost as lost:
                    place = (
                        f", line {row + 1}: {lines[row][:200]!r}" if row >= 0 and index > 1 and step.kind != "l" else ""
                    )
                    raise located(self.path, step.line, f"{lost}, in {output.name}{place}") from None
        return values

    def _parse(self, line: str, marker: str, number: int) -> list[Step]:
        if len(parts := line.split(marker)) % 2 == 0:
            raise located(self.path, number, f"a marker {marker!r} has no partner. Close it")
        steps = []
        for index, part in enumerate(parts):
            steps += (
                [Step("marker", number, part)] if index % 2 else [self._step(word, number) for word in part.split()]
            )
        return steps

    def _step(self, word: str, number: int) -> Step:
        if found := _COLUMNS.fullmatch(word):
            kind, first, last = "fixed" if found["fixed"] else "semi", int(found["first"]), int(found["last"])
            if not 0 < first <= last:
                raise located(self.path, number, f"{word!r} has no columns. They count from 1, the smaller first")
            step = Step(kind, number, name_key(found[kind]), first - 1, last)
        elif (found := _WORD.fullmatch(word)) and found["free"]:
            step = Step("free", number, name_key(found["free"]))
        elif found and int(found["count"] or 1):
            return Step(word[0].lower(), number, first=int(found["count"] or 0))
        else:
            known = "l1, w, t20, a marker, !name!, [name]1:10 or (name)1:10"
            raise located(self.path, number, f"{word[:60]!r} is no instruction. Use {known}")
        if step.text in self.lines:
            raise located(self.path, number, f"{step.text!r} is read on line {self.lines[step.text]} too. Keep one")
        self.lines |= {} if step.text == _DUMMY else {step.text: number}
        return step

    def _move_along(
        self, step: Step, line: str, column: int, following: str, values: dict[str, float], taken: bytearray
    ) -> int:
        """Do a step within a line, and return the column after it. `taken` marks the characters that were read."""
        if step.kind == "t":
            return index_after(line, step.first)
        if step.kind == "w":
            if (gap := self._gap.match(line, column)) is None:
                raise _Lost("the line ends before the next item that w looks for")
            return gap.end()
        start, end = self._span(step, line, column, following, taken)
        text = line[start:end].strip()
        if step.text == _DUMMY and end:
            if step.kind != "fixed":
                taken[start:end] = _PASSED * (end - start)
            return end
        if (value := parse_number(text) if text else None) is None:
            raise _Lost(f"{step.text!r} should be a number, but it is {repr(text[:60]) if text else 'missing'}")
        start = line.index(text, start)
        if _READ in taken[start : start + len(text)]:
            raise _Lost(f"{step.text!r} would read {text[:60]!r}, and another observation has read some of that")
        taken[start : start + len(text)] = _READ * len(text)
        values[step.text] = value
        return end

    def _span(self, step: Step, line: str, column: int, following: str, taken: bytearray) -> tuple[int, int]:
        """Where a step's number is, or (0, 0). A free one may end at the `following` marker."""
        if step.kind == "free":
            start, end = item.span() if (item := self._item.search(line, column)) else (0, 0)
            cut = line.find(following, start + 1) if following else -1
            return start, cut if 0 <= cut < end and parse_number(line[start:end]) is None else end
        first = index_after(line, step.first)
        last = index_after(line, step.last)
        if step.kind == "fixed":
            return first, last
        for item in self._item.finditer(line):
            start = item.start() + len(taken[item.start() : item.end()].rstrip(b"\0"))
            if max(start, first) < min(item.end(), last):
                return start, item.end()
        return 0, 0


def _move_down(step: Step, lines: list[str], row: int) -> tuple[int, int]:
    """The row and the column after a line advance, or after the next line's marker."""
    if step.kind == "l":
        if row + step.first >= len(lines):
            raise _Lost(f"l{step.first} goes past the last line, {len(lines)}")
        return row + step.first, 0
    for later in range(row + 1, len(lines)):
        if (found := lines[later].find(step.text)) >= 0:
            return later, found + len(step.text)
    raise _Lost(f"the marker {step.text!r} is not found" + (f" after line {row + 1}" if row >= 0 else ""))
