"""Reading users' arguments, with errors that name the argument, what arrived and the fix."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

_MOST_LISTED = 20  # items, which fill about two lines of a terminal


def as_tensor(value: Any, name: str) -> Tensor:
    """Copy a tensor, an array or a list into a floating tensor. Plain numbers become float64."""
    try:
        if isinstance(value, Tensor):
            tensor = value.detach().clone()
        elif isinstance(value, list | tuple) and value and all(isinstance(row, Tensor) for row in value):
            tensor = torch.stack(list(value)).detach()
        elif isinstance(value, np.ma.MaskedArray):
            tensor = torch.from_numpy(np.where(np.ma.getmaskarray(value), np.nan, value.data).astype(float, order="C"))
        else:
            tensor = torch.from_numpy(_as_array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers with rows of equal length; got {describe(value)}."
        ) from error
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. Give its real and imaginary parts as separate entries.")
    return tensor if tensor.is_floating_point() else tensor.double()


def _as_array(value: Any) -> np.ndarray:
    """A copy in a dtype that torch has: not big-endian, extended, or one of pandas' own."""
    array = np.array(value, order="C")
    if array.dtype == object and hasattr(value, "isna"):
        array = np.array(np.where(value.isna(), np.nan, array).tolist())
    if array.dtype.kind in "iuf" and (not array.dtype.isnative or array.dtype == np.longdouble):
        return array.astype(float)
    return array


def as_vectors(value: Any, name: str, width: int) -> Tensor:
    """Read a layer's input, shape (..., width), and keep its autograd history."""
    tensor = value if isinstance(value, Tensor) and value.is_floating_point() else as_tensor(value, name)
    if tensor.ndim == 0 or tensor.shape[-1] != width:
        hint = " Transpose it?" if tensor.ndim == 2 and len(tensor) == width else ""
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}; expected (..., {width}), one row per sample.{hint}")
    return tensor


def as_count(value: Any, name: str, *, least: int = 1, most: int | None = None, limit: str = "") -> int:
    """Read a whole number between `least` and `most`; `limit` says in words where `most` comes from."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number; got {describe(value)}.")
    if not _as_float(value, name).is_integer():
        raise ValueError(f"{name} must be a whole number; got {value}.")
    if value < least:
        raise ValueError(f"{name}={value} is too small. Use at least {least}.")
    if most is not None and not value <= most:
        raise ValueError(f"{name}={value} is larger than {limit}. Use at most {most}.")
    return int(cast(int, value))


def as_positive(value: Any, name: str) -> float:
    """Read a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number above zero; got {describe(value)}.")
    if not 0 < _as_float(value, name) < math.inf:
        raise ValueError(f"{name} must be finite and above zero; got {value}.")
    return float(value)


def _as_float(value: numbers.Real, name: str) -> float:
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} has more than 300 digits. Give a number of ordinary size.") from None


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, choices))}.")


def check_type(value: Any, name: str, kind: type) -> None:
    """Refuse anything but an instance of one of our classes."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a torchlis.{kind.__name__}; got {describe(value)}.")


def describe(value: Any) -> str:
    """Name a value briefly, for an error message."""
    if hasattr(value, "shape"):
        return f"{type(value).__name__} of shape {tuple(value.shape)}"
    text = repr(value)
    return text if len(text) <= 60 else f"a {type(value).__name__}"


def listed(items: Sequence[object]) -> str:
    """The first few items, and how many more there are."""
    more = len(items) - _MOST_LISTED
    return ", ".join(f"{item!r:.80}" for item in items[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def printable(name: str) -> str:
    """A name for a table, with its line breaks and control characters spelt out."""
    return name if name.isprintable() else repr(name)
