"""A program's outputs as a table of dates: with a column for each name, or with the columns `name` and `value`."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from torchlis.files.cells import Row, read_numbers
from torchlis.files.dates import BadDate, date_text, is_like_date, read_dates
from torchlis.files.tables import Table
from torchlis.files.text import name_key

DATE_HEADINGS = "date", "datetime", "time", "timestamp"


def read_series(path: Path, wanted: Sequence[tuple[str, datetime]]) -> np.ndarray:
    """The value for each pair of a name and a date. Other names and dates are passed over."""
    names = list(dict.fromkeys(name for name, _ in wanted))
    try:
        table, is_long = Table(path, ["name", "value"]), True
    except ValueError:
        table, is_long = Table(path, names), False
    headings = [*(heading for heading in DATE_HEADINGS if heading in table), table.header[0]]
    texts = max(map(table.texts, headings), key=lambda cells: sum(map(is_like_date, cells)))
    rows = [index for index, text in enumerate(texts) if is_like_date(text)]  # a log may follow the table
    try:
        dates = read_dates([texts[index] for index in rows])
    except BadDate as error:
        raise table.error(rows[error.index], str(error)) from None
    owners = [name_key(name) for name in table.texts("name")] if is_long else [""] * len(texts)
    places: dict[tuple[str, datetime], list[int]] = {}
    for index, date in zip(rows, dates, strict=True):
        places.setdefault((owners[index], date), []).append(index)
    columns, cells = {name: table.texts("value" if is_long else name) for name in names}, []
    for name, date in wanted:
        if not (found := places.get((name_key(name) if is_long else "", date))):
            span = (
                f"Its dates run from {date_text(min(dates))} to {date_text(max(dates))}" if dates else "It has no dates"
            )
            raise ValueError(f"{path} has no row for {name!r} on {date_text(date)}. {span}.")
        if other := next((index for index in found if columns[name][index] != columns[name][found[0]]), None):
            raise table.error(other, f"{name!r} has a second value on {date_text(date)}. Write each date once")
        cells.append(Row(table.rows[found[0]].line, [columns[name][found[0]]]))
    return np.array(read_numbers(path, cells, table.separator))[:, 0]
