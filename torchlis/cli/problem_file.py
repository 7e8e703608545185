"""Reading `problem.toml`."""

import re
import tomllib
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import torch
from torch.distributions import Normal

from torchlis.cli.records import read_data, read_prior
from torchlis.external.command import Command
from torchlis.files.tables import nearest
from torchlis.files.text import read_text
from torchlis.problem.problem import InverseProblem
from torchlis.problem.simulator import Simulator

_LARGEST = 20_000_000  # bytes
_WHOLE, _FLAG, _TEXT = ((int,), "a whole number"), ((bool,), "true or false"), ((str,), "text in quotes")
_ROWS = (str, list), "the name of a file, or a list of tables"
_OPTIONS = {"budget": _WHOLE, "seed": _WHOLE, "num_samples": _WHOLE, "exact": _FLAG, "min_ess": _WHOLE}
_KEYS = _OPTIONS | {
    "parameters": _ROWS,
    "observations": _ROWS,
    "stochastic": _FLAG,
    "model": ((dict,), "a section, [model]"),
}
_MODEL_KEYS = {
    "command": ((list,), 'a list such as ["./model", "{input}", "{output}"], since no shell reads it'),
    "url": _TEXT,
    "name": _TEXT,
    "config": ((dict,), "a table"),
    "timeout": ((int, float), "a number of seconds"),
    "workers": _WHOLE,
    "id": _TEXT,
}


class ProblemFile:
    """A problem file with its tables. Paths in it are taken from its folder. Reading it runs nothing.

    Attributes:
        options: The keywords of `solve` that it gives.
        model: Its section [model].
        outputs: The names of the observations.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._text = path, read_text(path, _LARGEST)
        try:
            self._entries = tomllib.loads(self._text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"{path} is not valid TOML: {error}. `torchlis init` writes one that is.") from None
        self._check(self._entries, _KEYS, _MODEL_KEYS, "under [model]")
        self.model: dict[str, Any] = self._entries.get("model", {})
        self._check(self.model, _MODEL_KEYS, _KEYS, "above the first [section]")
        for key in "budget", "parameters", "observations":
            if key not in self._entries:
                raise ValueError(f"{path} has no {key}. Give it above the first [section]: {_KEYS[key][1]}.")
        self.options = {key: self._entries[key] for key in _OPTIONS if key in self._entries}
        self.options["model_id"] = self.model.get("id")
        self.prior = read_prior(self._entries["parameters"], path)
        self.outputs, self._values, self._stds = read_data(self._entries["observations"], path)

    def problem(self, forward: Simulator | None = None) -> InverseProblem:
        """The problem, with this model."""
        noise = Normal(0.0, torch.tensor(self._stds, dtype=torch.float64))
        return InverseProblem(
            forward, self.prior, noise, self._values, stochastic=self._entries.get("stochastic", False)
        )

    def simulator(self, folder: Path, executor: Executor | None) -> Simulator:
        """The model that the file names. A program's runs are made in `folder`."""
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
        return Simulator(Command(model["command"], folder, self.outputs, timeout, self.path.parent), executor=executor)

    def _check(self, entries: dict[str, Any], known: dict[str, Any], others: dict[str, Any], elsewhere: str) -> None:
        for key, value in entries.items():
            if key not in known:
                mend = f"Move it {elsewhere}." if key in others else nearest(key, known)
                raise ValueError(f"{self._place(key)}: the key {key!r} is not known here. {mend}")
            if type(value) not in known[key][0]:
                raise ValueError(f"{self._place(key)}: {key} must be {known[key][1]}; got {value!r:.60}.")

    def _place(self, key: str) -> str:
        found = re.search(rf"^[ \t\[\"']*{re.escape(key)}[ \t\"']*[=\].]", self._text, re.MULTILINE)
        return f"{self.path}, line {self._text.count(chr(10), 0, found.start()) + 1}" if found else str(self.path)
