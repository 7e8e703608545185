"""The parameters and the observations of a problem file: rows of a table, or entries of the TOML."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import distributions as td

from torchlis.files.cells import Row, read_numbers
from torchlis.files.dates import BadDate, Date, date_text, is_surely_date, read_dates
from torchlis.files.messages import nearest
from torchlis.files.series import DATE_HEADINGS
from torchlis.files.tables import Table
from torchlis.files.text import name_key, parse_number
from torchlis.priors.priors import OfLogarithm


def _log_uniform(low: torch.Tensor, high: torch.Tensor) -> td.Distribution:
    return td.TransformedDistribution(td.Uniform(low.log(), high.log()), td.ExpTransform())


# The numbers of each distribution, those of them that must be above zero, and what makes it of them.
DISTRIBUTIONS: dict[str, tuple[str, str, Callable[..., Any]]] = {
    "normal": ("mean std", "std", td.Normal),
    "lognormal": ("log_mean log_std", "log_std", td.LogNormal),
    "uniform": ("low high", "", td.Uniform),
    "loguniform": ("low high", "low", _log_uniform),
    "halfnormal": ("scale", "scale", td.HalfNormal),
    "exponential": ("rate", "rate", td.Exponential),
    "gamma": ("shape rate", "shape rate", td.Gamma),
    "beta": ("a b", "a b", td.Beta),
    "fixed": ("value", "", float),
}
_BOUNDED, _BOUNDS = ("normal", "lognormal"), {"low": -math.inf, "high": math.inf}
_FARTHEST_BOUND = 30  # sd, beyond which the weight that is left is below 1e-197
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?")
_ROUNDED_TOTAL = 1e-3  # relative: a spreadsheet saves the digits that it shows
_SIGNS = {"<=": "≤", ">=": "≥"}
_LIMIT = re.compile(rf"({'|'.join(_SIGNS)}|[<>≤≥])\s*+(?=[-+\u2212]?[.,]?\d)(.*)", re.DOTALL)
_NUMBERS = list(dict.fromkeys(name for names, _, _ in DISTRIBUTIONS.values() for name in names.split()))


class Record(NamedTuple):
    """One row: where it stands, its texts, those of its numbers that are not blank, and a sign before its value."""

    place: str
    texts: dict[str, str]
    numbers: dict[str, float]
    sign: str = ""

    @property
    def range(self) -> tuple[float, float]:
        """The least and the most that an observation allows."""
        value = self.numbers.get("value", math.nan)
        return -math.inf if self.sign in ("<", "≤") else value, math.inf if self.sign in (">", "≥") else value

    def error(self, cause: str) -> ValueError:
        """The error for a fault in this row."""
        return ValueError(f"{self.place}: {cause}")

    def number(self, key: str, *, positive: bool) -> float:
        """A number that must be there."""
        if key not in self.numbers:
            raise self.error(f"{self.texts['name']!r} has no {key}. Give it one, under that name.")
        if not (0 if positive else -math.inf) < self.numbers[key] < math.inf:
            raise self.error(f"{key} is {self.numbers[key]:g}. It must be finite{' and above zero' * positive}.")
        return self.numbers[key]


def read_prior(source: str | list, toml: Path) -> dict[str, Any]:
    """Each parameter's distribution or fixed value, by name."""
    records = _read_records(source, toml, "parameters", ["name", "distribution"], _NUMBERS, [])
    _refuse_repeats(records, [record.texts["name"] for record in records])
    return {record.texts["name"]: _distribution(record) for record in records}


def read_entry(entry: dict[str, Any], name: str, place: str) -> Any:
    """The distribution or the fixed value that one table of the TOML gives to `name`."""
    record = _from_entry(entry, f"{place}, {name}", ["distribution"], _NUMBERS)
    return _distribution(record._replace(texts=record.texts | {"name": name}))


def read_data(source: str | list, toml: Path, *, needs_std: bool = True) -> tuple[list[Record], list[float]]:
    """The observations' rows, and their values, with NaN for a blank. A group is spelt as in its first row."""
    needed = ["value"] + ["std"] * needs_std
    records = _read_records(source, toml, "observations", ["name"], ["value", "std"], needed, ["group", "date"])
    values = [record.number("value", positive=False) if "value" in record.numbers else math.nan for record in records]
    _warn_of_total(records[-1], values)
    spellings: dict[str, str] = {}
    for record in records:
        record.texts["group"] = spellings.setdefault(name_key(record.texts["group"]), record.texts["group"])
    return records, values


def name_outputs(records: list[Record]) -> tuple[list[str], list[tuple[str, Date]]]:
    """The name of each observation's output; and if they are series, the name and the date of each.

    If names repeat, their dates tell them apart, as in `well 2020-01-31`. If none does, a date may be a mere remark.
    """
    names, texts = ([record.texts[key] for record in records] for key in ("name", "date"))
    repeats = len(set(map(name_key, names))) < len(names)
    series = []
    try:
        if any(texts) if repeats else any(map(is_surely_date, texts)):
            series = list(zip(names, read_dates(texts), strict=True))
    except BadDate as error:
        if repeats:
            raise records[error.index].error(f"{error}.") from None
        warnings.warn(
            f"{records[error.index].place}: {error}. So outputs are matched by name alone, whatever their date.",
            stacklevel=2,
        )
    names = [f"{name} {date_text(date)}" for name, date in series] if series and repeats else names
    _refuse_repeats(records, names, "" if series else ", or give the observations a column date")
    return names, series


def _warn_of_total(last: Record, values: list[float]) -> None:
    """A spreadsheet's row of sums reads as one more observation, which would count the data twice."""
    name, total = last.texts["name"], sum(value for value in values[:-1] if not math.isnan(value))
    if _TOTAL.fullmatch(name_key(name)) and math.isclose(values[-1], total, rel_tol=_ROUNDED_TOTAL):
        warnings.warn(
            f"{last.place}: {name!r} is the sum of the rows above it, and is read as one more observation. "
            "Remove the row, unless it was measured by itself.",
            stacklevel=2,
        )


def _distribution(record: Record) -> Any:
    given = record.texts["distribution"]
    if record.sign:
        raise record.error(f"only an observation's value may have the sign {record.sign}. Give a prior low or high.")
    if (kind := name_key(given).translate(str.maketrans("", "", "-_ "))) not in DISTRIBUTIONS:
        raise record.error(f"the distribution {given!r:.60} is not known. {nearest(given, DISTRIBUTIONS)}")
    names, positive, make = DISTRIBUTIONS[kind]
    bounds = [key for key in _BOUNDS if key in record.numbers and kind in _BOUNDED]
    if unused := [key for key in record.numbers if key not in (*names.split(), *bounds)]:
        raise record.error(
            f"{kind} takes {names.replace(' ', ' and ')}, and would ignore {unused[0]}. Leave that blank."
        )
    values = [record.number(key, positive=key in positive.split()) for key in names.split()]
    low, high = (record.numbers.get(key, default) for key, default in _BOUNDS.items())
    if not low < high:
        raise record.error(f"low is {low:g} and high is {high:g}. Make low the smaller.")
    if not bounds:
        return make(*torch.tensor(values, dtype=torch.float64))
    if kind == "normal":
        return _truncated_normal(record, values, low, high)
    high = math.log(record.number("high", positive=True)) if high < math.inf else high
    return OfLogarithm(_truncated_normal(record, values, math.log(low) if low > 0 else -math.inf, high))


def _truncated_normal(record: Record, values: list[float], low: float, high: float) -> Any:
    from scipy import stats

    mean, std = values
    low, high = (low - mean) / std, (high - mean) / std
    if not max(low, -_FARTHEST_BOUND) < min(high, _FARTHEST_BOUND):
        raise record.error("the distribution has no weight between low and high. Are they in the parameter's units?")
    return stats.truncnorm(low, high, mean, std)


def _read_records(
    source: str | list,
    toml: Path,
    title: str,
    texts: list[str],
    numbers: list[str],
    needed: list[str],
    optional: Sequence[str] = (),
) -> list[Record]:
    if isinstance(source, str):
        records = _from_table(Table(toml.parent / source, texts + needed, index="name"), [*texts, *optional], numbers)
    else:
        records = [
            _from_entry(entry, f"{toml}, entry {n} of {title}", [*texts, *optional], numbers)
            for n, entry in enumerate(source, 1)
        ]
    if not records:
        raise ValueError(f"{toml}: {title} is empty. Give one or more.")
    for record in records:
        if blank := [key for key in texts if not record.texts[key]]:
            raise record.error(f"the {blank[0]} is missing. Give one.")
        if "\0" in record.texts["name"]:
            raise record.error("the name holds the character NUL, which no result file can store. Remove it.")
    return records


def _refuse_repeats(records: list[Record], names: list[str], advice: str = "") -> None:
    seen: dict[str, Record] = {}
    for record, name in zip(records, names, strict=True):
        if (first := seen.setdefault(name_key(name), record)) is not record:
            raise record.error(f"the name {name!r} is taken by {first.place}. Give each its own{advice}.")


def _from_table(table: Table, texts: Sequence[str], numbers: Sequence[str]) -> list[Record]:
    if "date" in texts:
        table.rename(DATE_HEADINGS, "date")
    table.warn_of_other_columns([*texts, *numbers])
    present = [key for key in numbers if key in table]
    limits = [_split_sign(cell) for cell in (table.texts("value") if "value" in table else [""] * len(table.rows))]
    cells = [[text for _, text in limits] if key == "value" else table.texts(key) for key in present]
    rows = [Row(row.line, words) for row, *words in zip(table.rows, *cells, strict=True)]
    values = read_numbers(table.path, rows, table.separator)
    columns = [table.texts(key) if key in table else [""] * len(table.rows) for key in texts]
    return [
        Record(
            f"{table.path}, line {row.line}",
            dict(zip(texts, words, strict=True)),
            {key: value for key, value in zip(present, row_values, strict=True) if not math.isnan(value)},
            sign,
        )
        for row, row_values, (sign, _), *words in zip(table.rows, values, limits, *columns, strict=True)
    ]


def _split_sign(text: str) -> tuple[str, str]:
    """The sign of a limit such as `<0.05`, or empty text; and the rest."""
    found = _LIMIT.fullmatch(text)
    return (_SIGNS.get(found[1], found[1]), found[2]) if found else ("", text)


def _from_entry(entry: Any, place: str, texts: Sequence[str], numbers: Sequence[str]) -> Record:
    record = Record(place, dict.fromkeys(texts, ""), {})
    if not isinstance(entry, dict):
        raise record.error(f'it must be a table such as {{ name = "a", ... }}; got {entry!r}.')
    for key, value in entry.items():
        if key not in (*texts, *numbers):
            raise record.error(f"the key {key!r} is not known. {nearest(key, [*texts, *numbers])}")
        if key == "value" and isinstance(value, str):
            sign, rest = _split_sign(value.strip())
            if sign and (limit := parse_number(rest)) is not None:
                record = record._replace(sign=sign)
                value = limit
        if type(value) not in ((str,) if key in texts else (int, float)):
            raise record.error(f"{key} must be {'text in quotes' if key in texts else 'a number'}; got {value!r}.")
        if key in texts:
            record.texts[key] = value.strip()
        elif not math.isnan(number := float(str(value))):  # by way of text, a huge whole number becomes inf
            record.numbers[key] = number
    return record
