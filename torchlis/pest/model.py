"""A case's model: its commands, with templates that get all its parameters."""

import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchlis.external.command import Command
from torchlis.external.deck import Deck
from torchlis.external.redirection import Redirection, split_redirections
from torchlis.files.paths import find_path
from torchlis.pest.control import ControlFile, Line
from torchlis.pest.parameters import Parameters
from torchlis.pest.sheets import Sheet
from torchlis.pest.support import refuse_cycles

_SHELL = re.compile(r"[|&;<>`$*]|%\w+%|^(cd|call|set|export|source|\w+=\S*)\s", re.IGNORECASE)


class CaseModel(Command):
    """Takes the transformed adjustable parameters, and gives the observations in the order of the control file."""

    def __init__(
        self, control: ControlFile, parameters: Parameters, folder: Path | None, timeout: float | None
    ) -> None:
        refuse_cycles(control, *(files := control.model_files()))
        templates, instructions = map(_pairs, files)
        delimiters = control.option("additional_ins_delimiters")
        is_decimal = control.is_on("tpl_force_decimal")
        deck = Deck(control.folder, control.folder, templates, instructions, delimiters, is_decimal)
        names = control.observations.names("obsnme")
        deck.check_parameters(parameters.names, lambda name: control.parameters.place(parameters.names.index(name)))
        deck.check_outputs(names, lambda name: control.observations.place(names.index(name)))
        # PEST++ runs all the commands in turn. PEST keeps the later ones for derivatives, if parameters point to them.
        has_derivatives = (control.parameters.numbers("dercom", 1) > 1).any()
        lines = control.sections["model command line"][: 1 if has_derivatives else None]
        commands = [_command(control, deck, line) for line in lines]
        super().__init__([words for words, _ in commands], folder, names, timeout, control.folder, deck)
        self.redirections = [redirections for _, redirections in commands]
        self.case, self._deck = parameters, deck

    def __call__(
        self, x: np.ndarray, names: Sequence[str] | None = None, parameters: Sequence[str] | None = None
    ) -> np.ndarray:
        return super().__call__(self._written(x[None])[0], names, self.case.names)

    def check_names(self, parameters: Sequence[str] | None, outputs: Sequence[str] | None) -> None:
        """The control file has been checked."""

    def as_given(self, x: np.ndarray, parameters: Sequence[str], bounds: np.ndarray) -> np.ndarray:
        """A value beyond a bound stays as it is: the model of a correlated prior includes holding it there."""
        values, (low, high) = self._written(x), self.case.bounds
        is_rounded = (values != self.case.for_model(x)[0])[:, self.case.adjustable]
        return np.where(is_rounded & (low <= x) & (x <= high), self.case.from_model(values), x)

    def _written(self, x: np.ndarray) -> np.ndarray:
        return self._deck.as_written(self.case.names, *self.case.for_model(x))


def _pairs(files: Sheet) -> list[tuple[str, str]]:
    return list(zip(files.texts("pest_file"), files.texts("model_file"), strict=True))


def _command(control: ControlFile, deck: Deck, line: Line) -> tuple[list[str], list[Redirection]]:
    """The words of a command line, and where its streams go."""
    text, *others = line.words
    is_quoted = not others and " " in text and not os.path.exists(find_path(control.folder, text))
    text, redirections = split_redirections(text if is_quoted else line.text)
    for index, redirection in enumerate(redirections):
        if isinstance(redirection.target, str):
            try:
                redirections[index] = redirection._replace(target=str(deck.include(redirection.target)))
            except ValueError as error:
                raise control.error(line, str(error).rstrip(".")) from None
    return _words(control, Line(text, line.number)), redirections


def _words(control: ControlFile, line: Line) -> list[str]:
    """A command line without a shell. Windows' slashes, letter case and ".exe" are mended where that finds the file."""
    if not (words := line.words):
        raise control.error(line, "the command names no program. Write one first")
    is_batch = words[0].lower().endswith((".bat", ".cmd")) and os.name != "nt"
    if is_batch or _SHELL.search(re.sub(r"\"[^\"]*\"|'[^']*'", "", line.text)):
        raise control.error(
            line,
            f"the command {line.text!r} needs a shell, and none is used. Put it in a script, run.sh, and "
            "write 'sh run.sh' here",
        )

    def mended(word: str) -> str:
        path = find_path(control.folder, word)
        is_other = not os.path.exists(control.folder / word) and os.path.exists(path)
        return os.path.relpath(path, control.folder) if is_other else word

    name = words[0].replace("\\", "/")
    bare = re.sub(r"\.exe$", "", name, flags=re.IGNORECASE)
    for program in map(mended, [name] if os.name == "nt" else [bare, name, os.path.basename(bare)]):
        if shutil.which(str(control.folder / program)):  # as on Windows, the case's own program comes first
            return [os.path.join(".", program), *map(mended, words[1:])]
        if not os.path.dirname(program) and shutil.which(program):
            return [program, *map(mended, words[1:])]
    raise control.error(
        line,
        f"the program {words[0]!r} is not in the case's folder or on the path, or may not be executed. "
        "For a script, write its interpreter first",
    )
