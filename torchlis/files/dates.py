"""Dates in their usual spellings."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(r"[ t_]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_PARTS = re.compile(r"([a-z]+|\d+)(?:st|nd|rd|th)?[-/., ]*([a-z]+|\d+)(?:st|nd|rd|th)?[-/., ]*(\d+)")


class BadDate(ValueError):
    """A date that cannot be read, with its `index` among those that were given."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(f"{cause}. Write dates like 2020-01-31")
        self.index = index


def is_like_date(text: str) -> bool:
    """Whether text is a date in some order of its parts."""
    return bool(_readings(text))


def read_dates(texts: Sequence[str]) -> list[datetime]:
    """One column of dates. Whether the day or the month comes first must be clear from some of them."""
    readings, orders = [_readings(text) for text in texts], {"day", "month"}
    for index, found in enumerate(readings):
        if not found:
            raise BadDate(index, f"{texts[index][:60]!r} is not a date with a year of four digits")
        if not (orders := orders & found.keys()):
            raise BadDate(index, f"{texts[index]!r} has its day and month in another order than the dates above it")
    for index, found in enumerate(readings):
        if len({found[order] for order in orders}) > 1:
            raise BadDate(index, f"{texts[index]!r} is ambiguous: no date shows whether the day or the month is first")
    return [found[min(orders)] for found in readings]


def date_text(date: datetime) -> str:
    """In ISO's form, with the time only if it is not midnight."""
    return date.isoformat().removesuffix("T00:00:00")


def _readings(text: str) -> dict[str, datetime]:
    """The date if the day is first, and if the month is, where it is one. Many spellings give both the same."""
    text, later = text.strip().lower()[:60], timedelta()
    if clock := _CLOCK.search(text):
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        later, text = timedelta(hours=hours, minutes=int(clock[2]), seconds=float(clock[3] or 0)), text[: clock.start()]
        if clock[5] and clock[5][0] in "+-":
            later -= timedelta(hours=int(clock[5][:3]), minutes=int(clock[5][0] + clock[5][-2:]))
    if not (found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text) or (not text.isdigit() and _PARTS.fullmatch(text))):
        return {}
    first, second, third = found.groups()
    if first.isdigit() and len(first) == 4:
        choices = dict.fromkeys(("day", "month"), (first, second, third))
    elif len(third) != 4:
        return {}
    elif first.isalpha() or second.isalpha():
        choices = dict.fromkeys(("day", "month"), (third, first, second) if first.isalpha() else (third, second, first))
    else:
        choices = {"day": (third, second, first), "month": (third, first, second)}
    return {order: date + later for order, parts in choices.items() if (date := _date(*parts))}


def _date(year: str, month: str, day: str) -> datetime | None:
    named = [number for number, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    try:
        return datetime(int(year), named[0] if named else int(month), int(day)) if 1 < int(year) < 9999 else None
    except (ValueError, OverflowError):
        return None
