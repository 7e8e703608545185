"""Data of which different entries have different kinds of distribution."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchlis.noise.censored import Censored
from torchlis.noise.ranges import mark_undefined


class Interleaved(Distribution):
    """Independent entries, of which each part covers some places along the last axis."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, parts: Sequence[Distribution], places: Sequence[Tensor], shape: torch.Size) -> None:
        self.pairs = list(zip(parts, places, strict=True))
        self._order = torch.cat(list(places)).argsort()
        super().__init__(shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.joined([mark_undefined(part, part.log_prob(value[..., places])) for part, places in self.pairs])

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.joined([part.sample(torch.Size(sample_shape)) for part, _ in self.pairs])

    def joined(self, pieces: list[Tensor]) -> Tensor:
        """All entries in their order, from those of each part."""
        return torch.cat(pieces, dim=-1)[..., self._order]


def censored_entries(distribution: Distribution, data: Tensor) -> Tensor:
    """Mark the data (d_y,) that are at or beyond a limit."""
    if isinstance(distribution, Interleaved):
        return distribution.joined([censored_entries(part, data[places]) for part, places in distribution.pairs])
    return (
        distribution.is_censored(data)
        if isinstance(distribution, Censored)
        else torch.zeros_like(data, dtype=torch.bool)
    )
