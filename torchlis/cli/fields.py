"""The sections [fields.name] of a problem file."""

from pathlib import Path
from typing import Any

import torch
from torch import distributions as td

from torchlis.cli.records import read_entry
from torchlis.files.cells import Row, read_numbers
from torchlis.files.messages import nearest
from torchlis.files.tables import Table
from torchlis.priors.field import FieldPrior

_AXES = "x", "y", "z"
_NUMBERS = "mean", "smoothness", "angle", "nugget"
_UNKNOWNS = "length_scale", "std"
_KEYS = "points", "log", *_NUMBERS, *_UNKNOWNS


def read_field(name: str, section: Any, toml: Path) -> td.Distribution:
    """A Matérn field at the points of a table, or with `log = true` its exponential."""
    place = f"{toml}, [fields.{name}]"
    if not isinstance(section, dict):
        raise ValueError(f"{place} must be a section with the keys points and length_scale; got {section!r:.60}.")
    if unknown := [key for key in section if key not in _KEYS]:
        raise ValueError(f"{place}: the key {unknown[0]!r} is not known. {nearest(unknown[0], _KEYS)}")
    if not isinstance(section.get("points"), str) or "length_scale" not in section:
        raise ValueError(f"{place} needs points, the name of a table in quotes, and a length_scale. Give both.")
    if not isinstance(is_log := section.get("log", False), bool):
        raise ValueError(f"{place}: log must be true or false; got {is_log!r:.60}.")
    options: dict[str, Any] = {key: _number(section[key], key, place) for key in _NUMBERS if key in section}
    options |= {key: _unknown(section[key], key, place) for key in _UNKNOWNS if key in section}
    options["mean"] = torch.tensor(options.get("mean", 0.0), dtype=torch.float64)
    points = _read_points(toml.parent / section["points"])
    try:
        field = FieldPrior.on_points(points, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None
    return td.TransformedDistribution(field, td.ExpTransform()) if is_log else field


def _read_points(path: Path) -> list[list[float]]:
    table = Table(path, _AXES[:1])
    columns = [table.texts(axis) for axis in _AXES if axis in table]
    rows = [Row(row.line, words) for row, *words in zip(table.rows, *columns, strict=True)]
    return read_numbers(table.path, rows, table.separator)


def _unknown(value: Any, key: str, place: str) -> Any:
    """A number or a distribution, or for the lengths a list of them."""
    if isinstance(value, list) and key == "length_scale":
        return [_unknown(entry, f"an entry of {key}", place) for entry in value]
    return read_entry(value, key, place) if isinstance(value, dict) else _number(value, key, place)


def _number(value: Any, key: str, place: str) -> float:
    if type(value) not in (int, float):
        raise ValueError(f"{place}: {key} must be a number; got {value!r:.60}.")
    return float(value)
