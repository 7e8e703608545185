"""PEST's template files. pyEMU fills a field with 4 or 7 digits however wide it is, which is too few for a slope."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchlis.files.messages import located
from torchlis.files.paths import count_columns, read_lines, read_marker
from torchlis.files.text import name_key

WIDE = 24  # characters, which hold any float64
WIDE_DECIMAL = 327  # likewise with no exponent
_MOST_DIGITS = 17


class Field(NamedTuple):
    """A place for a parameter: its name as `name_key` has it, its width with both markers, and its line."""

    key: str
    width: int
    line: int


class Template:
    """The text of a model's input file, with fields such as `~ rate  ~` for the parameters."""

    def __init__(self, path: Path) -> None:
        self.path, lines = path, read_lines(path)
        marker = read_marker(path, lines, ("ptf", "jtf"))
        self.fields: list[Field] = []
        for number, line in enumerate(lines[1:], 2):
            if len(parts := line.split(marker)) % 2 == 0:
                raise located(
                    path, number, f"a marker {marker!r} has no partner. Close the field, or use another marker"
                )
            self.fields += [
                Field(name_key(name), count_columns(marker + name + marker), number) for name in parts[1::2]
            ]
        if blank := [field for field in self.fields if not field.key]:
            raise located(path, blank[0].line, "a field has no name. Write a parameter's between the markers")
        self._between = "".join(line + "\n" for line in lines[1:]).split(marker)[::2]

    def write(self, target: Path, texts: Mapping[str, str]) -> None:
        """Write the input file, with each parameter's text at the right of its field."""
        pieces = [""] * (2 * len(self.fields) + 1)
        pieces[::2], pieces[1::2] = self._between, [texts[key].rjust(width) for key, width, _ in self.fields]
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text("".join(pieces), encoding="utf-8", errors="surrogateescape")


def spell(value: float, width: int, *, is_decimal: bool = False) -> str | None:
    """A number with all the digits that fit, or `None`. It has a point, without which Fortran would shift it.

    If `is_decimal`, it has no exponent.
    """
    if is_decimal:
        return _spell_decimal(value, width)
    text = repr(value)
    text = text if "." in text else text.replace("e", ".0e")
    if len(text) <= width:
        return text
    for digits in range(min(width - 1, _MOST_DIGITS), 0, -1):
        mantissa, _, power = f"{value:#.{digits - 1}e}".partition("e")
        sign, figures, exponent = "-" * (value < 0), mantissa.lstrip("-").replace(".", ""), int(power)
        fixed = f"{float(f'{mantissa}e{power}'):#.{max(digits - 1 - exponent, 0)}f}"
        shifted = f"{sign}.{figures}e{exponent + 1}", f"{sign}{figures}.e{exponent + 1 - digits}"
        for text in fixed, f"{mantissa}e{exponent}", fixed.replace("0.", ".", exponent < 0), *shifted:
            if len(text) <= width:
                return text
    return None


def rounded(value: float, width: int, low: float, high: float, *, is_decimal: bool = False) -> float:
    """The number that a field of this width passes on: the nearest within the bounds, if there is one."""
    nearest = result = float(spell(value, width, is_decimal=is_decimal) or value)
    step = value - nearest
    while not low <= result <= high and low <= value + step <= high and step:
        result, step = float(spell(value + step, width, is_decimal=is_decimal) or value), 2 * step
    return result if low <= result <= high else nearest


def _spell_decimal(value: float, width: int) -> str | None:
    for places in range(width - 1, -1, -1):
        text = np.format_float_positional(value, precision=places)
        if len(text) > width and abs(float(text)) < 1 and not text.endswith("."):
            text = text.replace("0.", ".", 1)
        if len(text) <= width:
            return text
    return None
