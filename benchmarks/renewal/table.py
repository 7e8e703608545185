"""A table is rows of trials, and the functions that turn their results into Markdown and pictures."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

# For each row that is complete, the results of each of its named lists of trials.
Rows = dict[Any, dict[str, list[dict]]]


@dataclass(frozen=True)
class Trial:
    """One call of a module's function, which returns a dict that JSON can hold.

    Attributes:
        lasting: Whether the result holds for any version of torchlis, as a peer's or a reference's does.
        alone: Whether it needs a new process, such as to measure its peak memory.
    """

    function: Callable[..., dict]
    arguments: tuple = ()
    lasting: bool = False
    alone: bool = False

    def __str__(self) -> str:
        return f"{self.function.__module__}.{self.function.__name__}({', '.join(map(repr, self.arguments))})"


def seeded(seeds: int, function: Callable[..., dict], *arguments: Hashable, **options: bool) -> list[Trial]:
    """A trial for each of so many seeds. The seed is the function's last argument."""
    return [Trial(function, (*arguments, seed), **options) for seed in range(seeds)]


@dataclass(frozen=True)
class Table:
    """What is measured, and what is made of it.

    Attributes:
        rows: For each row, whose `str` names it, some named lists of trials. Tables may share a trial.
        texts: For each marker in the pages, the function that gives its Markdown.
        pictures: For each file's name, the function that gives its Matplotlib figure.
    """

    rows: dict[Any, dict[str, list[Trial]]]
    texts: dict[str, Callable[[Rows], str]] = field(default_factory=dict)
    pictures: dict[str, Callable[[Rows], Any]] = field(default_factory=dict)

    def trials(self, row: Hashable) -> list[Trial]:
        return [trial for trials in self.rows[row].values() for trial in trials]

    def complete_rows(self, results: dict[Trial, dict]) -> Rows:
        return {
            row: {name: [results[trial] for trial in trials] for name, trials in lists.items()}
            for row, lists in self.rows.items()
            if all(trial in results for trial in self.trials(row))
        }
