"""JSON, Fortran's namelists and the wrappers that Python and R print, rewritten as plain lines."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from torchlis.files.tokens import Line

VALUE_COLUMNS = ("value", "values")  # the headings that tell an output from the other numbers beside its name
_INVISIBLE = re.compile(r"[\u200b\ufeff]|\x1b\[[\d;]*m")  # the last is a terminal's colour
_WRAPPERS = re.compile(
    r"np\.(?:float|int)\d+\(([^()\n]*)\)"  # NumPy's scalars
    r"|, dtype=[\w.]+(?=\))|(?:array|tensor)(?=\()"
    r'|^\[1\] "([^"\n]*)"$',  # R's print of a text
    re.MULTILINE,
)
_START = re.compile(r"^(?=[{\[]|[ \t]*&[A-Za-z])", re.MULTILINE)
_JSON = re.compile(r'[\s\[]*+\{\s*+"')
_NAMELIST = re.compile(r"""\s*+&\w++((?:"[^"]*"|'[^']*'|![^\n]*|[^/&"'!])*+)(?:/|&end)""", re.IGNORECASE)
_VARIABLE = re.compile(r"(?<![\w%])([A-Za-z][\w%]*+(?:\([\d, ]*+\))?)\s*+=")
_REPEATED = re.compile(r"(\d{1,9})\*(.+)")  # 3*0.5
_MOST_REPEATED = 1_000_000  # values that repeat counts may stand for, so that a small file cannot fill the memory
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=tuple)


def plain_lines(text: str) -> list[Line]:
    """The lines of a text that are not blank. A JSON object or a namelist becomes a line `"name" = number` for each."""
    text = _INVISIBLE.sub("", text)
    if any(sign in text for sign in ("np.", "array(", "tensor(", '[1] "')):  # far quicker than the search
        text = _WRAPPERS.sub(lambda match: match[1] or match[2] or "", text)
    lines, number = [], 1
    for part in _START.split(text):
        entries, end = _from_json(part) or _from_namelist(part) or ([], 0)
        lines += [Line(number, entry) for entry in entries]
        rest = enumerate(part[end:].split("\n"), number + part.count("\n", 0, end))
        lines += [Line(index, line) for index, line in rest if line and not line.isspace()]
        number += part.count("\n")
    return lines


def _from_json(part: str) -> tuple[list[str], int] | None:
    if not _JSON.match(part):
        return None
    try:
        document, end = _DECODER.raw_decode(part, len(part) - len(part.lstrip()))
        return _entries(list(_pairs(document))), end
    except (ValueError, RecursionError):
        return None


def _pairs(node: Any) -> Iterator[tuple[str, list[str]]]:
    """Each name in a JSON document, with its values. Objects are tuples of pairs here, and numbers are text."""
    if isinstance(node, list):
        yield from itertools.chain.from_iterable(map(_pairs, node))
    if not isinstance(node, tuple):
        return
    fields = {key.lower(): value for key, value in node}
    values = next((fields[key] for key in (*VALUE_COLUMNS, "data") if key in fields), None)
    labels = next((fields[key] for key in ("name", "names", "columns", "index") if fields.get(key)), None)
    if "data" in fields and isinstance(fields.get("index"), list) and len(fields["index"]) > 1:
        labels = fields["index"]  # pandas, with a row for each output
    if (names := _flat(labels)) and (numbers := _flat(values)) and len(names) == len(numbers) and labels is not None:
        is_aligned = not isinstance(labels, tuple) or [key for key, _ in labels] == _keys(values)
        if is_aligned and ("data" not in fields or isinstance(values, list)):
            yield from ((name, [number]) for name, number in zip(names, numbers, strict=True))
            return
    for key, value in node:
        if isinstance(value, tuple):
            inner = [item for label, item in value if label.lower() in VALUE_COLUMNS or _keys(value) == ["0"]]
            if len(inner) == 1 and not isinstance(inner[0], tuple | list) and "name" not in _keys(value):
                value = inner[0]
        if not isinstance(value, tuple) and (flat := _flat(value)):
            yield key, flat
        else:
            yield from _pairs(value)


def _keys(node: Any) -> list[str]:
    return [key for key, _ in node] if isinstance(node, tuple) else []


def _flat(node: Any, *, is_top: bool = True) -> list[str]:
    """The values of a scalar, of nested lists, or of an object of scalars; none if there is more to it."""
    if isinstance(node, tuple):
        node = [value for _, value in node] if is_top else []
    if not isinstance(node, list):
        return ["null" if node is None else str(node)]
    parts = [_flat(item, is_top=False) for item in node]
    return list(itertools.chain.from_iterable(parts)) if all(parts) else []


def _from_namelist(part: str) -> tuple[list[str], int] | None:
    if not (group := _NAMELIST.match(part)):
        return None
    body = re.sub(r""""[^"]*"|'[^']*'|(![^\n]*)""", lambda match: "" if match[1] else "text", group[1])
    _, *pieces = _VARIABLE.split(body)
    pairs, room = [], _MOST_REPEATED
    for name, text in zip(pieces[::2], pieces[1::2], strict=True):
        values: list[str] = []
        for word in re.split(r"\s*,\s*|\s+", " ".join(text.split()).rstrip(", ")):
            count, word = (int(match[1]), match[2]) if (match := _REPEATED.fullmatch(word)) else (1, word)
            if (room := room - count + 1) < 0:
                return None
            values += [word or "null"] * count
        pairs.append((name, values))
    return _entries(pairs), group.end()


def _entries(pairs: list[tuple[str, list[str]]]) -> list[str]:
    """An array `y` gives `y(1)`, `y(2)` and so on. If it is all that there is, it gives bare numbers too."""

    def quoted(text: str) -> str:
        return '"' + " ".join(text.split()).replace('"', '""') + '"'

    entries = [
        f"{quoted(name if len(values) == 1 else f'{name}({index})')} = {quoted(value)}"
        for name, values in pairs
        for index, value in enumerate(values, 1)
    ]
    if len(pairs) == 1 and len(values := pairs[0][1]) > 1:
        entries.append(" ".join(map(quoted, values)))
    return entries
