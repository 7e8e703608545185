"""Reading the mean, the sd and the length scales of a `FieldPrior`."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_positive, as_tensor, describe
from torchlis.priors.priors import read_parts
from torchlis.priors.uncertain import medians
from torchlis.priors.whitening import Blocks, Whitening


def read_hyperprior(std: Any, length_scale: Any, axes: int) -> Blocks:
    """The prior of the factor on the sd, and that of one length or of one for each axis. Numbers are fixed in it."""
    lengths = length_scale if isinstance(length_scale, list | tuple) else [length_scale]
    if not any(map(is_distribution, lengths)):
        lengths = each_axis(length_scale, "length_scale", axes)
    parts = _positive([std if is_distribution(std) else 1.0], "std"), _positive(lengths, "length_scale")
    if parts[0].size > 1:
        raise ValueError(f"std is a distribution of {parts[0].size} numbers; expected one, for the whole field.")
    if parts[1].size not in (1, axes):
        raise ValueError(f"length_scale has {parts[1].size} entries; expected one, or one for each of {axes} axes.")
    return Blocks(parts)


def _positive(entries: Sequence, name: str) -> Whitening:
    """The map of some numbers and distributions, which must stay above zero."""
    prior = read_parts(dict(enumerate(entries)), name)[0]
    prior.labels = None
    if not ((prior.bounds()[0] >= 0) & (medians(prior) > 0)).all():
        raise ValueError(f"{name} must stay above zero. Give it a distribution such as LogNormal or HalfNormal.")
    return prior


def each_axis(value: Any, name: str, axes: int) -> tuple[float, ...]:
    values = as_tensor(value, name).flatten().tolist()
    if len(values) not in (1, axes):
        raise ValueError(f"{name} must be one number, or one for each of {axes} axes; got {describe(value)}.")
    return tuple(as_positive(number, name) for number in values) * (axes // len(values))


def each_point(value: Any, name: str, shape: torch.Size) -> Tensor:
    if is_distribution(value):
        raise TypeError(f"{name} is a distribution. Make it a parameter of its own, and add it in the model.")
    values = torch.tensor(float(value)) if isinstance(value, numbers.Real) else as_tensor(value, name)
    if values.shape not in ((), shape, (shape.numel(),)) or not values.isfinite().all():
        raise ValueError(f"{name} must be a finite number, or {tuple(shape)} of them; got {describe(value)}.")
    return values.flatten().expand(shape.numel())


def is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob") or hasattr(value, "logpdf")


def with_graph(read: Tensor, given: Any) -> Tensor:
    """The values (n,) that were read, or the user's own tensors for them if those take gradients."""
    if isinstance(given, list | tuple) and any(map(takes_gradients, given)):
        given = torch.stack([torch.as_tensor(entry).to(read).squeeze() for entry in given])
    return given.to(read).flatten().expand_as(read) if takes_gradients(given) else read


def takes_gradients(value: Any) -> bool:
    """Whether it is a tensor that requires them, or a list with one."""
    if isinstance(value, list | tuple):
        return any(map(takes_gradients, value))
    return isinstance(value, Tensor) and value.requires_grad
