"""Numbers with names: dicts, and the objects of pandas and xarray. Neither library is imported."""

import datetime
import math
import numbers
import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import as_tensor, listed

_DIGITS = 12  # of a label that is a float, so that 3 × 0.1 is 0.3


class Mismatch(ValueError):
    """Values do not fit the entries that are wanted. If they only lack some, `is_short` is true."""

    def __init__(self, message: str, is_short: bool = False) -> None:
        super().__init__(message)
        self.is_short = is_short


@dataclass(frozen=True)
class Labels:
    """The names of a vector's entries.

    Attributes:
        keys: Those of its parts.
        sizes: For each part that is an array its size, and else `None`. Empty if no part is an array.
        tagged: If an index has several named levels, each entry's name in a form that their order does not change.
        is_default: Whether they are the 0, 1, 2, ... that pandas gives where the user gave none.
    """

    keys: tuple[str, ...]
    sizes: tuple[int | None, ...] = ()
    tagged: tuple[str, ...] = ()
    is_default: bool = False

    @cached_property
    def names(self) -> list[str]:
        """That of each entry, such as `rate` or `field[3]`."""
        parts = zip(self.keys, self.sizes or [None] * len(self.keys), strict=True)
        return [name for key, size in parts for name in ([key] if size is None else _indexed(key, range(size)))]


def read_labelled(value: Any, name: str, *, rows: bool = False) -> tuple[Tensor, Labels | None]:
    """The numbers in a value, and their labels if it has any. A dict's tensors keep their autograd history.

    Labelled values come flat: with shape (d,), or with `rows` (n, d).
    """
    if isinstance(value, Mapping):
        return _read_dict(value, name, rows)
    if rows and isinstance(value, list | tuple) and value and all(map(is_labelled, value)):
        each = [read_labelled(row, name) for row in value]
        first = each[0][1]
        return torch.stack([arrange(*row, first, f"a row of {name}", "its first row") for row in each]), first
    if not is_labelled(value):
        return as_tensor(value, name), None
    values = as_tensor(value, name)
    axes = [axis for axis in _axes(value)[rows:] if len(axis) != 1] or _axes(value)[rows:][-1:]
    return (values.flatten(int(rows)), _labels_of(axes)) if axes else (values, None)


def names_at(labels: Labels | None, places: Tensor) -> list[Any]:
    """The user's label, or else the index, of each of these entries."""
    return places.tolist() if labels is None or labels.is_default else [labels.names[i] for i in places.tolist()]


def is_labelled(value: Any) -> bool:
    """Whether a value is a dict, or has an index on each axis."""
    return isinstance(value, Mapping) or hasattr(value, "axes") or hasattr(value, "get_index")


def row_labels(value: Any) -> Labels | None:
    """The labels along the first axis of a table, or of the first column of a dict."""
    if isinstance(value, Mapping):
        return row_labels(next(iter(value.values()), None))
    return _labels_of(_axes(value)[:1]) if is_labelled(value) and _axes(value) else None


def in_row_order(values: Tensor, given: Labels | None, wanted: Labels | None) -> Tensor:
    """Rows (n, ...) in the wanted order, if their labels are the wanted ones in another. Other labels say nothing."""
    if given is None or wanted is None or given.is_default or sorted(given.names) != sorted(wanted.names):
        return values
    return arrange(values.movedim(0, -1), given, Labels(wanted.keys), "one table", "the other").movedim(-1, 0)


def arrange(
    values: Tensor, given: Labels | None, wanted: Labels | None, what: str, other: str, needed: Tensor | None = None
) -> Tensor:
    """Put values (..., k) into the order of the `wanted` labels. If either side has none, they stay as they are.

    Both sides must have the same labels, unless there is a mask (d,) of the `needed` ones. Other values are then
    dropped, and those that are not needed may be lacking, and become NaN. `what` and `other` name the sides in errors.
    """
    if given is None or wanted is None or given == wanted:
        return values
    is_tagged = not set(given.tagged).isdisjoint(wanted.tagged)
    have, want = (given.tagged, wanted.tagged) if is_tagged else (given.names, wanted.names)
    if have == want:
        return values
    by_position = "To pair them by position, pass plain arrays, as from .to_numpy()"
    if (given.is_default or wanted.is_default) and not is_tagged:
        if set(have) != set(want):
            return values
        raise Mismatch(
            f"{what} and {other} are both labelled 0 to {len(have) - 1}, but in another order, and one of them only by "
            f"default. Give both an index of your own, or sort them. {by_position}."
        )
    for side, names in (what, have), (other, want):
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise Mismatch(
                f"{side} has the label {twice[0]!r} more than once, and the two differ in their order. {by_position}."
            )
    places = {name: place for place, name in enumerate(have)}
    index = torch.tensor([places.get(name, len(have)) for name in want])
    lacking = (index == len(have)) & (True if needed is None else needed)
    if lacking.any():
        names = [wanted.names[place] for place in lacking.nonzero()[:, 0].tolist()]
        raise Mismatch(
            f"{what} has no label {listed(names)}, which {other} has. Its own are {listed(given.names)}. "
            f"Use the same labels for both. {by_position}.",
            is_short=set(have) <= set(want) or not lacking.all(),
        )
    if needed is None and (extra := sorted(set(have) - set(want))):
        raise Mismatch(f"{what} has the label {listed(extra)}, which {other} lacks. Use the same labels for both.")
    return torch.cat([values, values.new_full((*values.shape[:-1], 1), torch.nan)], dim=-1)[..., index]


def are_in_step(first: Labels | None, second: Labels | None) -> bool:
    """Whether values with these labels can be paired by position."""
    if first is None or second is None or first == second:
        return True
    places = torch.arange(len(first.names), dtype=torch.float64)
    try:
        return torch.equal(arrange(places, first, second, "", ""), places)
    except Mismatch:
        return False


def flatten_alike(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether arrays of two shapes list the same entries in the same order: one only merges axes of the other."""
    cuts = sorted(({1, *accumulate(shape, operator.mul)} for shape in (first, second)), key=len)
    return math.prod(first) == math.prod(second) and cuts[0] <= cuts[1]


def label_text(label: Any) -> str:
    """A label as text, which is the same for equal numbers and dates of any type. ("w", 3) is `w[3]`."""
    if isinstance(label, tuple) and len(label) > 1:
        return label_text(label[0]) + "".join(f"[{label_text(part)}]" for part in label[1:])
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, datetime.datetime) and label == label:  # which NaT is not
        return (label.astimezone(datetime.UTC) if label.tzinfo else label).isoformat().removesuffix("T00:00:00")
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return f"{float(str(label)) if isinstance(label, np.floating) else float(label):.{_DIGITS}g}"
    return str(label)


def _read_dict(parts: Mapping, name: str, rows: bool) -> tuple[Tensor, Labels]:
    if not parts:
        raise Mismatch(f"{name} is an empty dict. Give it an entry for each name.", is_short=True)
    pieces: list[Tensor] = []
    tagged: dict[Any, Any] = {}
    keys, sizes = [], []
    order = row_labels(parts) if rows else None
    for key, part in parts.items():
        where, key = f"{name}[{key!r}]", label_text(key)
        is_ready = isinstance(part, Tensor) and part.is_floating_point()
        values, inner = (part, None) if is_ready else read_labelled(np.nan if part is None else part, where, rows=rows)
        if rows and (values.ndim == 0 or (pieces and len(values) != len(pieces[0]))):
            raise Mismatch(f"{where} has shape {tuple(values.shape)}. Give every entry one row for each run.")
        if inner is None or (inner.is_default and not inner.tagged):
            keys.append(key)
            sizes.append(None if values.ndim == rows else values.shape[rows:].numel())
        else:
            names = list(_indexed(key, inner.names))
            keys, sizes = keys + names, sizes + [None] * len(names)
            tagged.update(zip(names, _indexed(key, inner.tagged), strict=False))
        values = values.reshape(*values.shape[:rows], values.shape[rows:].numel())
        pieces.append(values if order is None else in_row_order(values, row_labels(part), order))
    labels = Labels(tuple(keys), tuple(sizes))
    tags = tuple(tagged.get(name, name) for name in labels.names) if tagged else ()
    return torch.cat(pieces, dim=-1), Labels(labels.keys, labels.sizes, tags)


def _indexed(key: str, inner: Iterable) -> Iterator[str]:
    """`key[a]` for a name a, and `key[a][b]` for a[b]."""
    return (f"{key}[{head}]{mark}{rest}" for head, mark, rest in (str(name).partition("[") for name in inner))


def _axes(value: Any) -> list[Any]:
    """A pandas index for each axis."""
    return list(value.axes) if hasattr(value, "axes") else [value.get_index(dim) for dim in value.dims]


def _labels_of(axes: list[Any]) -> Labels:
    """The labels of an array with these indexes, once it is flattened."""
    defaults = [(getattr(axis, "start", None), getattr(axis, "step", None)) == (0, 1) for axis in axes]
    parts = ([entry if isinstance(entry, tuple) else (entry,) for entry in _entries(axis)] for axis in axes)
    entries, levels = [sum(entry, ()) for entry in product(*parts)], [name for axis in axes for name in axis.names]
    keys = tuple(label_text(entry if len(entry) > 1 else entry[0]) for entry in entries)
    if len(levels) == 1 or None in levels:
        return Labels(keys, is_default=all(defaults))
    tagged = (
        sorted(f"{level}={label_text(part)}" for level, part in zip(levels, entry, strict=True)) for entry in entries
    )
    return Labels(keys, tagged=tuple(map(", ".join, tagged)), is_default=all(defaults))


def _entries(axis: Any) -> Iterable:
    """An index's own iterator would widen float32, and 0.1 would no longer be 0.1."""
    return axis.to_numpy() if axis.dtype == np.float32 else axis
