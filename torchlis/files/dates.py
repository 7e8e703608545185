"""Dates in their usual spellings, and in all those of ISO 8601."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache

Date = datetime | str  # a moment, in UTC if it has a zone; or a whole year, month or week as ISO 8601 writes it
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
_LONGEST = 60  # characters, which hold any spelling with nanoseconds and a zone
_REMEMBERED = 2**16  # spellings: every run writes the same ones, and a long table repeats each for every name
_CLOCK = re.compile(
    r"(?:[ t_]+(?=\d\d?:)|(?<=\d)t(?=\d\d))(?P<hours>\d\d?+)"
    r"(?:(?P<colon>:?)(?P<minutes>[0-5]\d)(?:(?P=colon)(?P<seconds>[0-5]\d|60))?)?(?P<fraction>[.,]\d+)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|(?P<sign>[+-])(?P<east>[01]\d|2[0-3])(?::?(?P<more>[0-5]\d))?)?$"
)
_UNITS = "hours", "minutes", "seconds"
_PART = r"([a-z]{3,}+|\d++)(?:st|nd|rd|th)?+"  # possessive, so that no number is cut in two
_PARTS = re.compile(rf"{_PART}[-/., ]*{_PART}[-/., ]*(\d+)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_ORDINAL = re.compile(r"(\d{4})-?(\d{3})")
_WEEK = re.compile(r"(\d{4})(-?)w(\d\d)(?:\2(\d))?")
_MONTH = re.compile(r"(?P<year>\d{4})(?:-(?P<month>\d\d))?")
_NAMED_MONTH = re.compile(r"(?P<month>[a-z]{3,})[-/., ]*(?P<year>\d{4})")
_ORDERS = "day", "month"  # which of them is first


class BadDate(ValueError):
    """A date that cannot be read, with its `index` among those that were given."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(f"{cause}. Write dates like 2020-01-31")
        self.index = index


def possible_dates(text: str) -> set[Date]:
    """What text means in either order of its day and month. It is empty if the text is no date."""
    return set(_readings(text).values())


def is_surely_date(text: str) -> bool:
    """Whether text is a date that cannot be a model's time, as 2020 and 2020123 can."""
    return bool(_readings(text)) and not (text.isdigit() and not _COMPACT.fullmatch(text))


def read_dates(texts: Sequence[str]) -> list[Date]:
    """One column of dates. Whether the day or the month comes first must be clear from some of them."""
    readings = [_readings(text) for text in texts]
    orders = set(_ORDERS)
    for index, found in enumerate(readings):
        if not found:
            raise BadDate(index, f"{texts[index][:_LONGEST]!r} is not a date with a year of four digits")
        if not (orders := orders & found.keys()):
            raise BadDate(index, f"{texts[index]!r} has its day and month in another order than the dates above it")
    for index, found in enumerate(readings):
        if len({found[order] for order in orders}) > 1:
            raise BadDate(index, f"{texts[index]!r} is ambiguous: no date shows whether the day or the month is first")
    return [found[min(orders)] for found in readings]


def date_text(date: Date) -> str:
    """In ISO's form with no zone, and with the time only if it is not midnight. Dates match if these are equal."""
    return date if isinstance(date, str) else date.replace(tzinfo=None).isoformat().removesuffix("T00:00:00")


def has_zone(date: Date) -> bool:
    """Whether a date was written with a time zone."""
    return isinstance(date, datetime) and date.tzinfo is not None


@lru_cache(_REMEMBERED)
def _readings(text: str) -> dict[str, Date]:
    """The date if the day is first, and if the month is, where it is one. Many spellings give both the same."""
    text = text.strip().lower().replace("\u2212", "-")
    if len(text) > _LONGEST:
        return {}
    clock = _CLOCK.search(text)
    found: dict[str, Date] = {}
    for order in _ORDERS:
        with suppress(ValueError, OverflowError):
            found[order] = _at(_day(text[: clock.start()], order), clock) if clock else _day(text, order)
    return found


def _day(text: str, order: str) -> Date:
    """A date with no time. Anything else raises a `ValueError`."""
    if found := _MONTH.fullmatch(text) or _NAMED_MONTH.fullmatch(text):
        start = _calendar_day(found["year"], found["month"] or "1", "1")
        return date_text(start).rsplit("-", 1 if found["month"] else 2)[0]
    if found := _WEEK.fullmatch(text):
        day = datetime.fromisocalendar(int(found[1]), int(found[3]), int(found[4] or 1))
        return day if found[4] else f"{found[1]}-W{found[3]}"
    if found := _ORDINAL.fullmatch(text):
        day = datetime(int(found[1]), 1, 1) + timedelta(int(found[2]) - 1)
        if day.year != int(found[1]):
            raise ValueError(text)
        return day
    if not (found := _COMPACT.fullmatch(text) or _PARTS.fullmatch(text)):
        raise ValueError(text)
    first, second, third = found.groups()
    if first.isdigit() and len(first) == 4:
        return _calendar_day(first, second, third)
    if first.isalpha() or (order == "month" and second.isdigit()):
        return _calendar_day(third, first, second)
    return _calendar_day(third, second, first)


def _calendar_day(year: str, month: str, day: str) -> datetime:
    named = (str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    month = next(named, month)
    if len(year) != 4 or len(month) > 2 or len(day) > 2:
        raise ValueError(year, month, day)
    return datetime(int(year), int(month), int(day))


def _at(day: Date, clock: re.Match[str]) -> datetime:
    """A day at this time. A decimal fraction belongs to the last unit that is written."""
    parts = {unit: float(clock[unit]) for unit in _UNITS if clock[unit]}
    if clock["half"]:
        if parts["hours"] > 12:
            raise ValueError(clock[0])
        parts["hours"] = parts["hours"] % 12 + 12 * (clock["half"] == "pm")
    parts[list(parts)[-1]] += float((clock["fraction"] or "0").replace(",", "."))
    if isinstance(day, str) or timedelta(**parts) > timedelta(days=1):
        raise ValueError(clock[0])
    moment = day + timedelta(**parts)
    if not clock["zone"]:
        return moment
    offset = timedelta(hours=int(clock["east"] or 0), minutes=int(clock["more"] or 0))
    return (moment + offset if clock["sign"] == "-" else moment - offset).replace(tzinfo=UTC)
