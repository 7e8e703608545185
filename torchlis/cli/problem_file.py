"""Reading `problem.toml`."""

import re
import sys
import tomllib
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import torch

from torchlis.cli.fields import read_field
from torchlis.cli.noise import read_noise, stated_noise
from torchlis.cli.records import Record, name_outputs, read_data, read_prior
from torchlis.cli.source import Source
from torchlis.external.command import Command
from torchlis.external.deck import Deck
from torchlis.files.messages import closest, located, nearest
from torchlis.files.text import name_key, read_text
from torchlis.pest.modelled import FACTOR_SPREAD
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitened import entry_names
from torchlis.runs.simulator import Simulator

_LARGEST = 20_000_000  # bytes
_LONGEST_KEY = 4096  # characters, which hold any path
_MOST_DOTS = 50  # in a key, for which tomllib takes time and memory as their square
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MOST_DOTS + 1}}}""")
_SECTION = re.compile(r"^[ \t]*\[[ \t]*model[ \t]*\]", re.MULTILINE)
_WHOLE, _FLAG, _TEXT = ((int,), "a whole number"), ((bool,), "true or false"), ((str,), "text in quotes")
_ROWS = (str, list), "the name of a file, or a list of tables"
_OPTIONS = dict.fromkeys(("budget", "seed", "num_samples", "realizations", "min_ess"), _WHOLE) | {
    "exact": _FLAG,
    "sampler": _TEXT,
}
_KEYS = _OPTIONS | {
    "parameters": _ROWS,
    "observations": _ROWS,
    "fields": ((dict,), "sections such as [fields.k]"),
    "stochastic": _FLAG,
    "noise": ((dict,), "a section, [noise]"),
    "model": ((dict,), "a section, [model]"),
}
_MODEL_KEYS = {
    "command": ((list,), 'a list such as ["./model", "{input}", "{output}"], since no shell reads it'),
    "files": _TEXT,
    "templates": ((dict, list), 'a table such as { "model.tpl" = "model.in" }'),
    "instructions": ((dict, list), 'a table such as { "model.ins" = "model.out" }'),
    "keep_runs": _FLAG,
    "url": _TEXT,
    "name": _TEXT,
    "config": ((dict,), "a table"),
    "timeout": ((int, float), "a number of seconds"),
    "workers": _WHOLE,
    "id": _TEXT,
}


class ProblemFile(Source):
    """A problem file with its tables. Paths in it are taken from its folder. Reading it runs nothing."""

    def __init__(self, path: Path, noise_factors: bool = False) -> None:
        self.path, self._text = path, read_text(path, _LARGEST)
        if found := _DEEP_KEY.search(self._text):
            line = self._text.count("\n", 0, found.start()) + 1
            raise located(path, line, f"a key has more than {_MOST_DOTS} dots, and no setting has so many. Remove it")
        try:
            self._entries = tomllib.loads(self._text)
        except (ValueError, RecursionError) as error:
            advice = (
                "A backslash in double quotes starts an escape, so put such text in single quotes"
                if re.search(r"'\\'|hex value|Unicode", str(error))
                else "`torchlis init` writes one that is"
            )
            raise ValueError(f"{path} is not valid TOML: {error}. {advice}.") from None
        _refuse_absurd(path, self._entries)
        self._check(self._entries, _KEYS)
        self.model = self._entries.get("model", {})
        self._check(self.model, _MODEL_KEYS)
        for key in ["parameters"] * (not self._entries.get("fields")) + ["observations"]:
            if key not in self._entries:
                raise ValueError(f"{path} has no {key}. Give it above the first [section]: {_KEYS[key][1]}.")
        self.options = {key: self._entries[key] for key in _OPTIONS if key in self._entries}
        self.options["model_id"] = self.model.get("id")
        self.prior, self.parameters = self._read_prior()
        records, self._values = read_data(self._entries["observations"], path, needs_std="noise" not in self._entries)
        self.groups = [record.texts["group"] for record in records]
        self.outputs, self._series = name_outputs(records)
        self.ranges = torch.tensor([record.range for record in records], dtype=torch.float64).T
        self.has_factors = noise_factors
        self.stated_noise = None if "noise" in self._entries else stated_noise(records)
        self._noise = self.stated_noise
        if (section := self._noise_section(records)) is not None:
            self._noise, self._values = read_noise(section, records, str(path))

    def problem(self, forward: Simulator | None = None) -> InverseProblem:
        return InverseProblem(
            forward,
            self.prior,
            self._noise,
            dict(zip(self.outputs, self._values, strict=True)),
            stochastic=self._entries.get("stochastic", False),
        )

    def simulator(self, folder: Path, executor: Executor | None) -> Simulator:
        model, timeout = self.model, self.model.get("timeout")
        if ("command" in model) == ("url" in model) or ("url" in model) != ("name" in model):
            raise ValueError(
                f"{self.path}: [model] needs either a command, or the url and the name of an UM-Bridge model. "
                "To run the model yourself, use `torchlis ask` and `torchlis tell`."
            )
        if "url" in model:
            config = model.get("config")
            return Simulator.from_umbridge(
                model["url"], model["name"], config=config, executor=executor, timeout=timeout
            )
        base, deck = self.path.parent, None
        if model.keys() & {"files", "templates", "instructions"}:
            files = base / model["files"] if "files" in model else None
            deck = Deck(files, base, model.get("templates"), model.get("instructions"))
        command = Command([model["command"]], folder, self.outputs, timeout, base, deck)
        command.series, command.keeps = self._series, model.get("keep_runs", not command.copies)
        return Simulator(command, executor=executor)

    def _read_prior(self) -> tuple[dict[str, Any], list[str]]:
        """The scalars and then the fields, and a name for each of their entries."""
        prior = read_prior(self._entries["parameters"], self.path) if "parameters" in self._entries else {}
        names = list(prior)
        for name, section in self._entries.get("fields", {}).items():
            field = read_field(name, section, self.path)
            entries = list(entry_names({name: field.event_shape}))
            if not name.isprintable() or not {*map(name_key, [*prior, *names])}.isdisjoint(
                map(name_key, [name, *entries])
            ):
                raise ValueError(f"{self.path}: the field {name!r} has a name that is taken or unprintable. Rename it.")
            prior[name] = field
            names += entries
        return prior, names

    def _noise_section(self, records: list[Record]) -> dict[str, Any] | None:
        """The file's own, or one that --noise-factors or a censored value calls for."""
        if not self.has_factors:
            return self._entries.get("noise", {} if any(record.sign for record in records) else None)
        if "noise" in self._entries:
            raise ValueError(
                f"{self.path} has a section [noise], so --noise-factors cannot be used. Give a prior for factor there, "
                "with by_group = true."
            )
        factor = {"distribution": "lognormal", "log_mean": 0, "log_std": FACTOR_SPREAD}
        return {"factor": factor, "by_group": any(self.groups)}

    def _check(self, entries: dict[str, Any], known: dict[str, Any]) -> None:
        for key, value in entries.items():
            if key not in known:
                advice = self._advice(key, value, known)
                raise ValueError(f"{self._place(key, known)}: the key {key!r} is not known here. {advice}")
            if type(value) not in known[key][0]:
                raise ValueError(f"{self._place(key, known)}: {key} must be {known[key][1]}; got {value!r:.60}.")

    def _advice(self, key: str, value: Any, known: dict[str, Any]) -> str:
        """How to correct a key that is misspelt, stands in the wrong place, or both."""
        if key == "model":
            inner = next(iter(value), "timeout") if isinstance(value, dict) else "name"
            return f"Under [model], write {inner} = ..., without 'model.' in front."
        if (meant := closest(key, _KEYS | _MODEL_KEYS)) is None:
            return nearest(key, known)
        guess = "" if meant == key else f"Did you mean {meant!r}? "
        siblings = self._entries if meant in _KEYS else self._entries.get("model")
        if isinstance(siblings, dict) and meant in siblings:
            return f"{guess}The file gives {meant} already, so remove this one."
        if meant in known:
            return guess.strip()
        if meant in _KEYS:
            return f"{guess}Move it above the first [section]."
        if _SECTION.search(self._text):
            return f"{guess}Move it under [model]."
        if re.search(r"^[ \t]*model[ \t]*=", self._text, re.MULTILINE):
            return f"{guess}Move it between the braces of model = {{ ... }}."
        if "model" in self._entries:  # TOML allows no [model] beside dotted keys
            return f"{guess}Write it as model.{meant}."
        return f"{guess}End the file with a line [model], and move it under that."

    def _place(self, key: str, known: dict[str, Any]) -> str:
        """The line that starts with a key, in the part of the file that has the `known` keys."""
        section = _SECTION.search(self._text)
        start = section.end() if section and known is _MODEL_KEYS else 0
        found = re.compile(rf"^[ \t\[\"']*{re.escape(key)}[ \t\"']*[=\].]", re.MULTILINE).search(self._text, start)
        return f"{self.path}, line {self._text.count(chr(10), 0, found.start()) + 1}" if found else str(self.path)


def _refuse_absurd(path: Path, entries: dict[str, Any]) -> None:
    """TOML sets no limit on the digits of a whole number, or on the length of a key."""
    pending = list(entries.items())
    while pending:
        key, value = pending.pop()
        if len(key) > _LONGEST_KEY:
            raise ValueError(f"{path}: the key that starts with {key[:20]!r} has {len(key):,} characters. Remove it.")
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise ValueError(f"{path}: {key} has more than 300 digits. Give a number of ordinary size.")
        if isinstance(value, dict):
            pending += value.items()
        elif isinstance(value, list):
            pending += [(key, item) for item in value]
