"""A PEST control file. pyEMU would change its names and drop some of its cells."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchlis.files.cells import Row
from torchlis.files.messages import located, nearest
from torchlis.files.paths import find_path
from torchlis.files.text import parse_number, read_text
from torchlis.pest.options import USED, usual_name
from torchlis.pest.sheets import Page, Sheet, external_page, inline_page, read_settings

_WORDS = re.compile(r"\"([^\"]*)\"|'([^']*)'|(\S+)")
_OPTION = re.compile(r"\b(\w++)\s*+\(([^()]*+)\)")
_KEYWORD = re.compile(r"([^\s=(]*)(\s*=)?(.*)", re.DOTALL)
_SETTINGS = ["rstfle", "pestmode"], ["npar", "nobs"], ["ntplfle"]  # that start the lines of classic control data
_PARAMETERS = "parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp", "scale", "offset", "dercom"
_OBSERVATIONS = "obsnme", "obsval", "weight", "obgnme"
_EQUATIONS = "pilbl", "equation", "weight", "obgnme"
_FILES = "pest_file", "model_file"
_NUMBERS = {"parval1", "parlbnd", "parubnd", "scale", "offset", "obsval", "weight"}


class Line(NamedTuple):
    """A line of a file, and its number."""

    text: str
    number: int

    @property
    def words(self) -> list[str]:
        """Split at blanks outside quotes."""
        return ["".join(parts) for parts in _WORDS.findall(self.text)]

    def without_comment(self) -> "Line":
        """A # within a word is part of it."""
        return Line(re.split(r"(?:^|\s)#", self.text)[0].strip(), self.number)


class ControlFile:
    """The classic format, or version 2.

    Attributes:
        sections: The lines of each, by its title in lower case.
        options: The value and the line of each keyword and each option of PEST++, by its usual name.
        parameters: Under PEST's headings, with `partied` for a parent.
        observations: Under PEST's headings.
        equations: Likewise, the prior information.
        groups: Likewise, those of the observations, with `covfle` for the file of a covariance.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        self.sections: dict[str, list[Line]] = {}
        self.options: dict[str, Line] = {}
        self._split(read_text(path).split("\n"))
        for title in "control data", "parameter data", "observation data", "model command line":
            if not any(self.sections.get(title + kind) for kind in ("", " external", " keyword")):
                raise ValueError(f"{path} has no section '* {title}', or it is empty. Is it a whole control file?")
        for line in self.sections.get("control data keyword", []):
            self._read_keyword(line)
        for line, names in zip(self._lines("control data"), _SETTINGS, strict=False):
            for name, word in zip(names, line.words, strict=False):
                self._set(name, word, line)
        self.parameters = self._sheet("parameter data", self._parameter_page(), ["parnme", "parval1"])
        self.observations = self._sheet("observation data", self._observation_page(), _OBSERVATIONS[:3])
        self.equations = self._sheet("prior information", self._equation_page(), _EQUATIONS[:3])
        self.groups = self._sheet("observation groups", self._group_page(), ["obgnme"])
        for key, sheet in ("npar", self.parameters), ("nobs", self.observations):
            if (stated := self.options.get(key)) and parse_number(stated.text) != len(sheet):
                raise self.error(stated, f"{key.upper()} is {stated.text:.20}, but there are {len(sheet)}")

    def error(self, line: Line, cause: str) -> ValueError:
        """The error for a fault in a line."""
        return located(self.path, line.number, cause)

    def option(self, name: str, default: str = "") -> str:
        """An option's value."""
        return self.options[name].text if name in self.options else default

    def is_on(self, name: str, default: str = "false") -> bool:
        """Whether an option is given, and is neither false nor 0."""
        text = self.option(name, default).lower()
        return text not in ("", "false", "f") and parse_number(text) != 0

    @property
    def has_transposed_tables(self) -> bool:
        """Whether the case's ensembles in CSV have a column for each realization, and not a row."""
        return not self.is_on("ies_csv_by_reals", "true")

    def model_files(self) -> tuple[Sheet, Sheet]:
        """The templates with their input files, and the instructions with their output files."""
        inputs, outputs = self._lines("model input"), self._lines("model output")
        if both := self._lines("model input/output"):
            stated = self.option("ntplfle")
            tags = (read_text(find_path(self.folder, line.words[0])).lstrip()[:3].lower() for line in both)
            count = int(stated) if re.fullmatch(r"\d{1,20}", stated) else sum(tag in ("ptf", "jtf") for tag in tags)
            inputs, outputs = inputs + both[:count], outputs + both[count:]
        templates = self._sheet("model input", self._file_page(inputs), _FILES)
        instructions = self._sheet("model output", self._file_page(outputs), _FILES)
        if not (templates and instructions):
            raise ValueError(f"{self.path} names no templates or no instructions. Add '* model input/output'.")
        return templates, instructions

    def _split(self, lines: list[str]) -> None:
        section: list[Line] = []
        for number, text in enumerate((line.strip() for line in lines), 1):
            line = Line(text, number).without_comment()
            if text.startswith("++"):
                self._read_options(Line(text.partition("#")[0], number))
            elif text.startswith("*"):
                if (title := " ".join(line.text[1:].lower().split())) in self.sections:
                    raise self.error(line, f"the section '* {title}' is given twice. Join them")
                section = self.sections.setdefault(title, [])
            elif line.text:
                section.append(line)

    def _read_options(self, line: Line) -> None:
        """Those of the form ++name(value). A line without one is taken for a keyword, so that it is not lost."""
        found = _OPTION.findall(line.text)
        for name, value in found:
            self._set(name, value, line)
        if not found and (text := line.text.strip("+ \t")):
            self._read_keyword(Line(text, line.number))

    def _read_keyword(self, line: Line) -> None:
        name, sign, value = _KEYWORD.findall(line.text)[0]
        is_delimiter = name.lower() == "additional_ins_delimiters" and sign != "="
        self._set(name, sign + value if is_delimiter else value, line)

    def _set(self, name: str, value: str, line: Line) -> None:
        name = usual_name(name)
        value = value.strip(" \t\"'")
        if name in USED and (first := self.options.get(name)) and first.text.lower() != value.lower():
            raise self.error(line, f"{name} has another value on line {first.number}. Keep one")
        self.options[name] = Line(value, line.number)

    def _lines(self, title: str) -> list[Line]:
        return self.sections.get(title, [])

    def _sheet(self, title: str, inline: Page, needed: Sequence[str]) -> Sheet:
        """The section's own rows, and those of its external tables, in the order of the control file."""
        pages = {inline.lines[0]: inline} if inline.lines else {}
        for line in self._lines(f"{title} external"):
            name, *words = line.words
            settings = read_settings(self.path, line.number, words)
            pages[line.number] = external_page(find_path(self.folder, name), needed, *settings)
        return Sheet([pages[number] for number in sorted(pages)])

    def _checked_page(self, lines: list[Line], headings: Sequence[str], least: int) -> Page:
        rows = [Row(line.number, line.text.split()) for line in lines]
        for line, (_, cells) in zip(lines, rows, strict=True):
            if len(cells) < least or any("=" in cell for cell in cells[1:least]):
                raise self.error(line, "the row lacks an item, or is a secondary parameter, which is not supported")
            for heading, cell in zip(headings, cells, strict=False):
                if heading in _NUMBERS and parse_number(cell) is None:
                    raise self.error(line, f"{cell!r:.40} is not a number")
        return inline_page(self.path, rows, headings)

    def _parameter_page(self) -> Page:
        lines = self._lines("parameter data")
        ties = [line for line in lines if len(line.text.split()) == 2]
        rows = [line for line in lines if len(line.text.split()) != 2]
        page = self._checked_page(rows, _PARAMETERS, _PARAMETERS.index("pargp"))
        names = [name.lower() for name in page.columns["parnme"]]
        parents = {
            name: "" for name, kind in zip(names, page.columns["partrans"], strict=True) if kind.lower() == "tied"
        }
        for line in ties:
            child, parent = line.text.lower().split()
            if parents.get(child) not in ("", parent):
                advice = "Make it 'tied', and give it one parent" if child in names else nearest(child, names)
                raise self.error(
                    line, f"{child!r:.60} is not a tied parameter that lacks a parent. {advice.rstrip('.')}"
                )
            parents[child] = parent
        return page._replace(columns=page.columns | {"partied": [parents.get(name, "") for name in names]})

    def _observation_page(self) -> Page:
        return self._checked_page(self._lines("observation data"), _OBSERVATIONS, _OBSERVATIONS.index("obgnme"))

    def _equation_page(self) -> Page:
        joined: list[Row] = []
        for line in self._lines("prior information"):
            if line.text.startswith("&") and joined:
                joined[-1].cells.extend(line.text[1:].split())
            else:
                joined.append(Row(line.number, line.text.split()))
        for number, words in joined:
            if len(words) < len(_EQUATIONS) or "=" not in "".join(words[1:-2]):
                cause = "prior information needs a name, an equation, a weight and a group, as in 'pi 1 * a = 2 1.0 g'"
                raise located(self.path, number, cause)
        rows = [Row(number, [words[0], " ".join(words[1:-2]), *words[-2:]]) for number, words in joined]
        return inline_page(self.path, rows, _EQUATIONS)

    def _group_page(self) -> Page:
        """A number after a group's name is a target for its Φ, which only steers PEST."""
        rows = [
            Row(line.number, [line.words[0], *(word for word in line.words[1:] if parse_number(word) is None)])
            for line in self._lines("observation groups")
        ]
        return inline_page(self.path, rows, ["obgnme", "covfle"])

    def _file_page(self, lines: list[Line]) -> Page:
        for line in lines:
            if len(line.words) != 2:
                raise self.error(
                    line, "expected two files, PEST's and the model's. Put quotes around a name with blanks"
                )
        return inline_page(self.path, [Row(line.number, line.words) for line in lines], _FILES)
