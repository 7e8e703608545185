"""Results as cells, tables and paragraphs."""

import math
import textwrap
from collections.abc import Callable, Iterable
from statistics import median


def number(value: float) -> str:
    """With three decimals below 1, two below 10, and none above."""
    if not math.isfinite(value):
        return "∞"
    return f"{value:,.{3 if abs(value) < 1 else 2 if abs(value) < 10 else 0}f}"


def whole(value: float) -> str:
    return f"{value:,.0f}"


def values(results: Iterable[dict], key: str) -> list[float]:
    """A figure that is NaN counts as the worst there can be, so that it cannot drop out of a median."""
    return [math.inf if math.isnan(result[key]) else result[key] for result in results]


def middle(results: list[dict], *keys: str, form: Callable[[float], str] = number) -> str:
    """The median of each of these figures."""
    return ", ".join(form(median(values(results, key))) for key in keys)


def ranged(figures: list[float], form: Callable[[float], str] = number) -> str:
    """The median, with the range in brackets."""
    return f"{form(median(figures))} ({form(min(figures))} to {form(max(figures))})"


def ratio(above: list[dict], below: list[dict], key: str) -> str:
    """Of a figure, seed by seed."""
    return ranged([a / b for a, b in zip(values(above, key), values(below, key), strict=True)])


def tally(results: list[dict], key: str = "passed") -> str:
    return f"{sum(result[key] for result in results):.0f} of {len(results)}"


def grid(rows: Iterable[dict[str, object]]) -> str:
    """A table from the cells of each row, by their headings. A row may lack some."""
    rows = list(rows)
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, ["---"] * len(headings), *([str(row.get(key, "")) for key in headings] for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def paragraph(text: str) -> str:
    return textwrap.fill(text, 120, break_long_words=False, break_on_hyphens=False)
