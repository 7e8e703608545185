"""A program's outputs as a table of dates: with a column for each name, or with the columns `name` and `value`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchlis.files.cells import Row, read_numbers
from torchlis.files.dates import BadDate, Date, date_text, has_zone, is_surely_date, possible_dates, read_dates
from torchlis.files.tables import Table
from torchlis.files.text import name_key

DATE_HEADINGS = "date", "datetime", "time", "timestamp"


class LackingDate(ValueError):
    """A table has dates, but not one that is wanted."""


def read_series(path: Path, wanted: Sequence[tuple[str, Date]]) -> np.ndarray:
    """The value for each pair of a name and a date. Other names and dates are passed over."""
    headings = {name: name for name, _ in wanted}
    try:
        table = Table(path, ["name", "value"])
        owners = [name_key(name) for name in table.texts("name")]
        headings = dict.fromkeys(headings, "value")
    except ValueError:
        table = Table(path, list(headings))
        owners = []
    dates = _dates_of_rows(table, {date_text(date) for _, date in wanted})
    places: dict[tuple[str, str], list[int]] = {}
    for index, date in dates.items():
        places.setdefault((owners[index] if owners else "", date_text(date)), []).append(index)
    columns = {heading: table.texts(heading) for heading in set(headings.values())}
    cells = []
    zones_differ = False
    for name, date in wanted:
        if not (found := places.get((name_key(name) if owners else "", date_text(date)))):
            span = sorted(map(date_text, dates.values()))
            raise LackingDate(
                f"{path} has no row for {name!r} on {date_text(date)}. Its dates run from {span[0]} to {span[-1]}."
            )
        column = columns[headings[name]]
        if other := next((index for index in found if column[index] != column[found[0]]), None):
            raise table.error(other, f"{name!r} has a second value on {date_text(date)}. Write each date once")
        cells.append(Row(table.rows[found[0]].line, [column[found[0]]]))
        zones_differ |= has_zone(date) != has_zone(dates[found[0]])
    if zones_differ:
        warnings.warn(
            "A time has a zone in only one of the observations and the model's table, so the other is taken to be in "
            "UTC. Write the zone in both, or in neither.",
            stacklevel=2,
        )
    return np.array(read_numbers(path, cells, table.separator))[:, 0]


def _dates_of_rows(table: Table, wanted: set[str]) -> dict[int, Date]:
    """By the row's index. Not all rows have one, since a log may follow the table."""
    headings = [*(heading for heading in DATE_HEADINGS if heading in table), table.header[0]]
    texts = max(map(table.texts, headings), key=lambda cells: sum(map(is_surely_date, cells)))
    possible = {date_text(date) for text in set(texts) for date in possible_dates(text)}
    if wanted.isdisjoint(possible) and not any(map(is_surely_date, texts)):
        raise ValueError(f"{table.path} has no row for {min(wanted)}. It has no dates.")
    rows = [index for index, text in enumerate(texts) if possible_dates(text)]
    try:
        return dict(zip(rows, read_dates([texts[index] for index in rows]), strict=True))
    except BadDate as error:
        fault = table.error(rows[error.index], str(error))
        raise (fault if wanted <= possible else LackingDate(*fault.args)) from None
