"""The logarithm of the probability beyond a value. Torch's `cdf` rounds it away where a search starts."""

import math

import torch
from torch import Tensor
from torch import distributions as td

# The exp-sinh rule for an integral from 0 to Inf. Its 61 nodes reach from 5e-12 to 4e18, and give about eight digits.
_STEP = 0.125
_FIRST = -3.5
_LAST = 4.0
_MOST_COUNT = 10_000  # the probabilities up to a limit are added one by one


def log_tail(distribution: td.Distribution, value: Tensor, sides: Tensor) -> Tensor:
    """ln P(y ≥ value) where `sides` is 1, and ln P(y ≤ value) where it is −1. Where it is 0, any finite number."""
    if isinstance(distribution, td.Normal):
        return torch.special.log_ndtr(sides * (distribution.loc - value) / distribution.scale)
    if isinstance(distribution, td.StudentT):
        scores, freedom, sides = torch.broadcast_tensors(
            sides * (value - distribution.loc) / distribution.scale, distribution.df, sides
        )
        wanted = sides != 0
        return torch.zeros_like(scores).masked_scatter(wanted, _student(scores[wanted], freedom[wanted]))
    if isinstance(distribution, td.LogNormal):
        return log_tail(distribution.base_dist, value.log(), sides)
    below, at = _below_and_at(distribution, value, sides)
    tail = torch.where(sides > 0, 1 - below, below + at.exp())
    is_resolved = tail > 0
    return tail.where(is_resolved, 1.0).log().masked_fill(~is_resolved & (sides != 0), -math.inf).maximum(at)


def _below_and_at(distribution: td.Distribution, value: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """P(y < value), and ln P(y = value), which is the least that either tail can have."""
    if not _is_count(distribution):
        try:
            below = distribution.cdf(value)
        except NotImplementedError:
            raise TypeError(
                f"Censored needs the cdf of a {type(distribution).__name__}, and torch has none. Use a Normal, a "
                "LogNormal or a StudentT, or give your own class a method cdf."
            ) from None
        return below, torch.full_like(below, -math.inf)
    value = torch.where(sides > 0, value.ceil(), value.floor()).clamp_min(0)
    if (largest := int((value * sides.abs()).nan_to_num().max())) > _MOST_COUNT:
        raise ValueError(f"the limit {largest} is too large for a count in Censored. Use a Normal in its place.")
    axes = max(value.ndim, len(distribution.batch_shape))
    counts = torch.arange(largest, dtype=value.dtype).reshape(largest, *[1] * axes)
    return (distribution.log_prob(counts).exp() * (counts < value)).sum(0), distribution.log_prob(value)


def _is_count(distribution: td.Distribution) -> bool:
    try:
        return distribution.support is not None and distribution.support.is_discrete
    except NotImplementedError:
        return False


def _student(scores: Tensor, freedom: Tensor) -> Tensor:
    """ln P(t ≥ scores), shape (n,). The smaller tail is integrated, in units of the length over which it falls."""
    is_small = scores >= 0
    start = torch.where(is_small, scores, -scores)[:, None]
    freedom = freedom[:, None]
    spread = freedom + start.square()
    length = spread / ((freedom + 1) * start + (spread * (freedom + 1)).sqrt())
    steps = torch.arange(_FIRST, _LAST + _STEP / 2, _STEP, dtype=scores.dtype, device=scores.device)
    nodes = length * (math.pi / 2 * steps.sinh()).exp()
    weights = nodes * (_STEP * math.pi / 2 * steps.cosh())
    small = (td.StudentT(freedom, validate_args=False).log_prob(start + nodes) + weights.log()).logsumexp(1)
    return torch.where(is_small, small, (-small.exp()).log1p())
