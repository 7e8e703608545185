"""Observations that only bound an output."""

import numpy as np

from torchlis.pest.sheets import Sheet

# How the names of such groups start. The signs are PEST++'s: they read "the value is above the output", and below.
_LESS = "l_", "less", ">@"
_GREATER = "g_", "greater", "<@"


def read_ranges(sheet: Sheet, values: np.ndarray) -> np.ndarray:
    """The least and the most that each row allows, shape (2, n). For an ordinary row both are its value.

    As in PEST++, the name of a group wins over the columns greater_than and less_than.
    """
    groups = sheet.names("obgnme")
    is_less = np.array([group.startswith(_LESS) for group in groups], dtype=bool)
    is_greater = np.array([group.startswith(_GREATER) for group in groups], dtype=bool)
    stated = np.stack([sheet.numbers("greater_than"), sheet.numbers("less_than")])
    has_columns = ~np.isnan(stated).all(0) & ~is_less & ~is_greater
    by_group = np.where([is_less, is_greater], [[-np.inf], [np.inf]], values)
    return np.where(has_columns, np.where(np.isnan(stated), [[-np.inf], [np.inf]], stated), by_group)


def as_data(ranges: np.ndarray) -> np.ndarray:
    """The datum (n,) that stands for each range: its one finite end, or its middle."""
    bottom, top = np.where(np.isinf(ranges), ranges[::-1], ranges)
    with np.errstate(invalid="ignore"):
        return np.where(bottom == top, top, bottom / 2 + top / 2)
