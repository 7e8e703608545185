"""Paths as a case from Windows gives them, and the text of a model's own files."""

import codecs
import os
from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

from torchlis.files.text import LARGEST_FILE, read_text


def find_path(folder: Path, name: str | os.PathLike) -> Path:
    """A path from `folder`, with either slash, and in the letter case of what is on the disk if that differs."""
    if os.path.exists(exact := folder / name):  # unlike Path's, it takes a name that is too long as missing
        return exact
    path = folder
    for part in Path(os.fspath(name).strip("\"'").replace("\\", "/")).parts:
        others = [] if os.path.exists(path / part) or not os.path.isdir(path) else os.listdir(path)
        path /= next((other for other in sorted(others) if other.casefold() == part.casefold()), part)
    return path


def read_lines(path: Path) -> list[str]:
    """A file's lines. Bytes that are not UTF-8 are kept as they are, so that columns do not shift.

    As in PEST++, a lone carriage return ends no line, unless the file has no line feed at all.
    """
    is_usual = path.is_file() and path.stat().st_size <= LARGEST_FILE
    if not is_usual or (data := path.read_bytes()).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return read_text(path).removesuffix("\n").split("\n")
    text = data.decode("utf-8-sig", "surrogateescape").rstrip("\x1a")
    end = "\n" if "\n" in text else "\r"
    return [line.rstrip("\r") for line in text.removesuffix(end).split(end)]


def count_columns(text: str) -> int:
    """The width of text from `read_lines`. As in PEST and Fortran, a column is a byte."""
    return len(text.encode("utf-8", "surrogateescape"))


def index_after(line: str, columns: int) -> int:
    """The index of the first character that is not wholly within so many columns."""
    return columns if line.isascii() else bisect_right(list(accumulate(map(count_columns, line))), columns)


def read_marker(path: Path, lines: list[str], tags: tuple[str, ...]) -> str:
    """The character that the first line of a template or an instruction file gives after its tag."""
    words = lines[0].split()
    if len(words) != 2 or words[0].lower() not in tags or len(words[1]) != 1 or words[1].isalnum():
        raise ValueError(
            f"{path}, line 1: expected {tags[0]!r} and a marker, as in '{tags[0]} ~'; got {lines[0]!r:.60}."
        )
    return words[1]
