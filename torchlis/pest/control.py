"""A PEST control file. pyEMU reads its tables, from a copy that is tidied of what pyEMU would misread."""

import csv
import re
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

from torchlis.files.messages import located
from torchlis.files.paths import find_path
from torchlis.files.tables import Table
from torchlis.files.text import name_key, parse_number, read_text

_WORDS = re.compile(r"\"([^\"]*)\"|'([^']*)'|(\S+)")
_OPTION = re.compile(r"(\w+)\s*\(([^()]*)\)")
_IN_A_NAME, _MASK = re.compile(r"(?<=\S)tied|tied(?=\S)", re.IGNORECASE), "ti|ed"  # pyEMU counts lines with "tied"
# Which columns are numbers, and what the last ones are if a row lacks them.
_TABLES = {"parameter data": ("0001110111", ["group", "1", "0", "1"]), "observation data": ("0110", ["group"])}
_NEEDED: dict[str, list[tuple[str, ...]]] = {
    "parameter data": [("parnme", "name"), ("parval1", "value")],
    "observation data": [("obsnme", "name"), ("obsval", "value"), ("weight",)],
}
_NUMBERS = {"parval1", "parlbnd", "parubnd", "scale", "offset", "obsval", "weight", "value", "standard_deviation"}
_HEAD = 10_000  # characters, which hold a table's header
_DERCOM = 9  # the column that is a whole number
# pyEMU needs these sections. Of the user's we need only a few words, some of which it would put in lower case.
_STAND_INS = ["pcf", "* control data keyword", "noptmax 0", "* model command line", "none", "* model input", "a b"]


class Line(NamedTuple):
    """A line of the file without its comment, and its number."""

    text: str
    number: int

    @property
    def words(self) -> list[str]:
        """Split at blanks outside quotes."""
        return ["".join(parts) for parts in _WORDS.findall(self.text)]


class ControlFile:
    """The classic format, or version 2.

    Attributes:
        sections: The lines of each, by its title in lower case, without "external" or "keyword".
        options: The value and the line of each keyword and each option of PEST++, by its name in lower case.
        parameters: pyEMU's table, in which a blank is NaN.
        observations: Likewise.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        self.sections: dict[str, list[Line]] = {}
        self.options: dict[str, Line] = {}
        self._kinds: dict[str, str] = {}
        self._split(read_text(path).split("\n"))
        for title in ("control data", *_TABLES, "model command line"):
            if not self.sections.get(title):
                raise ValueError(f"{path} has no section '* {title}', or it is empty. Is it a whole control file?")
        self._read_settings()
        self.parameters, self.observations = self._read_tables()

    def error(self, line: Line, cause: str) -> ValueError:
        """The error for a fault in a line."""
        return located(self.path, line.number, cause)

    def place(self, title: str, name: str) -> str:
        """The file and the line of a parameter or an observation, given its section."""
        for path, lines in self._sources(title):
            for line in lines:
                if name_key(name) in map(
                    name_key, re.split(r"[\s,;\"']+", line.text)[: 1 if path == self.path else None]
                ):
                    return f"{path}, line {line.number}"
        return str(self.path)

    def rows(self, title: str) -> list[Line]:
        """The rows of a section, wherever they are, without headers."""
        return [line for path, lines in self._sources(title) for line in lines[path != self.path :]]

    def model_files(self) -> tuple[list[list[str]], list[list[str]]]:
        """The pairs of a template and an input file, and of instructions and an output file."""
        if both := self.sections.get("model input/output"):
            pairs = [self._pair(line) for line in both]
            stated = self.options.get("ntplfle", Line("", 0)).text
            tags = (read_text(find_path(self.folder, name)).lstrip()[:3].lower() for name, _ in pairs)
            count = int(stated) if stated.isdigit() else sum(tag in ("ptf", "jtf") for tag in tags)
            return pairs[:count], pairs[count:]
        if not (self.sections.get("model input") and self.sections.get("model output")):
            raise ValueError(f"{self.path} names no templates or no instructions. Add '* model input/output'.")
        return self._pairs("model input"), self._pairs("model output")

    def _split(self, lines: list[str]) -> None:
        section: list[Line] | None = None
        for number, text in enumerate((line.strip() for line in lines), 1):
            line = Line(re.split(r"(?:^|\s)#", text)[0].strip(), number)
            if text.startswith("++"):
                found = _OPTION.findall(line.text.partition("#")[0])
                self.options |= {key.lower(): Line(value.strip(" \"'"), number) for key, value in found}
            elif text.startswith("*"):
                words = line.text[1:].lower().split() or [""]
                kind = words.pop() if words[-1] in ("external", "keyword") else ""
                if (title := " ".join(words)) in self.sections:
                    raise self.error(line, f"the section '* {title}' is given twice. Join them")
                self._kinds[title], section = kind, self.sections.setdefault(title, [])
            elif line.text and section is not None:
                section.append(line)

    def _read_settings(self) -> None:
        lines = self.sections["control data"]
        if self._kinds["control data"] == "keyword":
            pairs = ((re.split(r"[\s=]+", line.text + " ", maxsplit=1), line.number) for line in lines)
            self.options = {key.lower(): Line(value.strip(" \"'"), n) for (key, value), n in pairs} | self.options
            return
        for line, names in zip(lines, ["rstfle pestmode", "npar nobs", "ntplfle"], strict=False):
            self.options |= {
                name: Line(word, line.number) for name, word in zip(names.split(), line.words, strict=False)
            }

    def _sources(self, title: str) -> list[tuple[Path, list[Line]]]:
        if self._kinds.get(title) != "external":
            return [(self.path, self.sections.get(title, []))]
        paths = [find_path(self.folder, line.words[0]) for line in self.sections[title]]
        texts = ([Line(text.strip(), n) for n, text in enumerate(read_text(path).split("\n"), 1)] for path in paths)
        return [
            (path, [line for line in lines if line.text[:1] not in "#"])
            for path, lines in zip(paths, texts, strict=True)
        ]

    def _pair(self, line: Line) -> list[str]:
        if len(line.words) != 2:
            raise self.error(line, "expected two files, PEST's and the model's. Put quotes around a name with blanks")
        return line.words

    def _pairs(self, title: str) -> list[list[str]]:
        if self._kinds[title] != "external":
            return [self._pair(line) for line in self.sections[title]]
        tables = (
            Table(find_path(self.folder, line.words[0]), ["pest_file", "model_file"]) for line in self.sections[title]
        )
        return [list(pair) for t in tables for pair in zip(t.texts("pest_file"), t.texts("model_file"), strict=True)]

    def _read_tables(self) -> tuple[Any, Any]:
        try:
            with warnings.catch_warnings(action="ignore"):
                import pyemu
        except ImportError as error:
            raise ImportError("PEST cases need the extra `pest`. Run: pip install pyemu") from error
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"), redirect_stdout(None):
            tables = (line for title in _TABLES for line in self._tidied(title, Path(folder)))
            (copy := Path(folder) / "case.pst").write_text("\n".join([*_STAND_INS, *tables, "* model output", "a b\n"]))
            case = pyemu.Pst(str(copy), load=False)
            # It would give a blank bound or value a default.
            case.par_defaults = case.par_defaults | dict.fromkeys(("parval1", "parlbnd", "parubnd"), float("nan"))
            case.obs_defaults = case.obs_defaults | dict.fromkeys(("obsval", "weight"), float("nan"))
            try:
                case.load(str(copy), parse_metadata=False)
            except Exception as error:
                cause = str(error).rpartition("case.pst': ")[2]
                raise ValueError(f"{self.path}: its parameters or observations cannot be read: {cause}.") from None
        parameters = case.parameter_data.map(
            lambda cell: cell.replace(_MASK, "tied") if isinstance(cell, str) else cell
        )
        for key, table in ("npar", parameters), ("nobs", case.observation_data):
            if key in self.options and self.options[key].text != str(len(table)):
                raise self.error(
                    self.options[key], f"{key.upper()} is {self.options[key].text}, but there are {len(table)}"
                )
        return parameters, case.observation_data

    def _tidied(self, title: str, folder: Path) -> list[str]:
        """A section for pyEMU. Its external files are copied into `folder`."""
        if self._kinds[title] == "external":
            copies = [folder / f"{title[:3]}{index}.csv" for index in range(len(self.sections[title]))]
            for line, copy in zip(self.sections[title], copies, strict=True):
                _copy_table(find_path(self.folder, line.words[0]), copy, _NEEDED[title])
            return [f"* {title} external", *(copy.name for copy in copies)]
        return [f"* {title}", *(self._tidied_row(title, line) for line in self.sections[title])]

    def _tidied_row(self, title: str, line: Line) -> str:
        """With all its columns, since pyEMU takes their number from the first row; and no exponent that is a D."""
        numeric, last = _TABLES[title]
        words = (_IN_A_NAME.sub(_MASK, line.text) if title == "parameter data" else line.text).split()
        if title == "parameter data" and len(words) == 2 and "=" not in line.text:  # a tie
            return " ".join(words)
        if "=" in line.text.replace(words[0], "", 1) or len(words) < (least := len(numeric) - len(last)):
            raise self.error(line, "the row lacks an item, or is a secondary parameter, which is not supported")
        for index, word in enumerate(words := [*words, *last[len(words) - least :]][: len(numeric)]):
            if numeric[index] == "1" and (value := parse_number(word)) is None:
                raise self.error(line, f"{word!r:.40} is not a number")
            words[index] = repr(value) if numeric[index] == "1" and index < _DERCOM else word
        return " ".join(words)


def _copy_table(source: Path, copy: Path, needed: list[tuple[str, ...]]) -> None:
    """As a plain CSV file, however it was saved. It needs one of the headings in each of `needed`."""
    words = set(re.split(r"\W+", read_text(source)[:_HEAD].lower()))
    table = Table(source, [next((heading for heading in each if heading in words), each[0]) for each in needed])
    columns: dict[str, list[Any]] = {}
    for heading in filter(None, map(name_key, table.header)):
        columns[heading] = [row[0] for row in table.numbers([heading])] if heading in _NUMBERS else table.texts(heading)
    with open(copy, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
