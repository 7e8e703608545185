"""The `<` and `>` of a command line, without a shell."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

from torchlis.files.paths import find_path

_SIGNS = re.compile(
    r"""\"[^"]*"|'[^']*'"""  # within quotes they are plain text
    r"""|(?P<stream>(?<!\S)[12])?(?P<sign>>>?|<)\s*+(?P<target>&[12]|"[^"]+"|'[^']+'|[^\s<>|&;$`*%"']+)(?![^\s<>])"""
)
_MODES = {"<": "rb", ">": "wb", ">>": "ab"}
_NOWHERE = "nul", "nul:", "/dev/null"


class Redirection(NamedTuple):
    """A stream's number, as in a shell; the mode for `open`; and a file, or the number of another stream."""

    stream: int
    mode: str
    target: str | int


def split_redirections(line: str) -> tuple[str, list[Redirection]]:
    """A command line without them, and them. Output that it would discard is kept, since it tells why a run failed."""
    redirections = []
    for found in _SIGNS.finditer(line):
        if not found["sign"] or (name := found["target"].strip("\"'")).lower() in _NOWHERE:
            continue
        stream = 0 if found["sign"] == "<" else int(found["stream"] or 1)
        target = int(name[1]) if name in ("&1", "&2") else name
        redirections.append(Redirection(stream, _MODES[found["sign"]], target))
    return _SIGNS.sub(lambda found: " " if found["sign"] else found[0], line).strip(), redirections


def redirected(streams: Sequence[IO], redirections: Sequence[Redirection], folder: Path, stack: ExitStack) -> list[IO]:
    """Standard input, output and error after these, with paths from `folder`. The `stack` closes their files."""
    result = list(streams)
    for stream, mode, target in redirections:
        if isinstance(target, int):
            result[stream] = result[target]
        else:
            result[stream] = stack.enter_context(find_path(folder, target).open(mode))
    return result
