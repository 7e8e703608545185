"""The ranges of a distribution's arguments, which torch checks only for a whole batch."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchlis.linalg.sizes import unexpanded


def mark_undefined(distribution: Distribution, terms: Tensor) -> Tensor:
    """Log-densities of independent entries, with NaN wherever an argument of the distribution is out of range."""
    for defined in () if distribution.event_shape else _checks(distribution):
        if not defined.all():
            terms = terms.masked_fill(~defined, torch.nan)
    return terms


def _checks(distribution: Distribution) -> Iterator[Tensor]:
    """A mask for each argument. A Beta keeps its own in a Dirichlet, and a mixture in its components."""
    held = vars(distribution)
    try:
        ranges = distribution.arg_constraints
    except NotImplementedError:
        ranges = {}
    for name, allowed in ranges.items():
        is_plain = allowed is not constraints.real and not constraints.is_dependent(allowed)
        if isinstance(value := held.get(name), Tensor) and is_plain:
            yield allowed.check(unexpanded(value, allowed.event_dim))
    shape = distribution.batch_shape
    for inner in held.values():
        if isinstance(inner, Distribution) and inner.batch_shape[: len(shape)] == shape:
            for defined in _checks(inner):
                is_deeper = len(inner.batch_shape) > len(shape)
                yield defined.expand(inner.batch_shape).flatten(len(shape)).all(-1) if is_deeper else defined
