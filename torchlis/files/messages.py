"""The parts that messages about files share."""

import difflib
from collections.abc import Iterable
from pathlib import Path

from torchlis.conventions.arguments import listed
from torchlis.files.text import name_key

_LONGEST = 200  # characters that are compared, as in PEST++'s longest name: the time grows as their square


def located(path: Path, line: int, cause: str) -> ValueError:
    """An error that names the file and the line."""
    return ValueError(f"{path}, line {line}: {cause}.")


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The choice most like a word, if any is like it."""
    keys = {name_key(choice): choice for choice in choices}
    return next((keys[key] for key in difflib.get_close_matches(name_key(word[:_LONGEST]), keys, 1)), None)


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the choice most like a word, or lists a few."""
    choices = list(choices)
    return f"Did you mean {meant!r}?" if (meant := closest(word, choices)) else f"Use one of {listed(choices)}."
