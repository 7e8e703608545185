"""A posterior's draws, which at large sizes are kept reduced and lifted a block at a time."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import listed
from torchlis.linalg.bases import replace_within
from torchlis.linalg.sizes import blocks
from torchlis.problem.whitened import WhitenedProblem, round_inside

_KEPT_COLUMNS = 100  # parameters whose draws are kept from the pass for the moments, as summaries and plots want them


class Moments(NamedTuple):
    """Of each parameter, shape (d_x,); and all draws of the `first` few."""

    mean: Tensor
    std: Tensor
    first: Tensor


@dataclass(eq=False)
class Draws:
    """`rows` in the user's units (n, d_x); or x_r (n, r) in a `basis` (d_x, r), with a `seed` for the rest of z.

    Row i belongs to chain i mod `chains`, and so does that of the noise's `unknowns`, which are in the user's units.
    """

    problem: WhitenedProblem
    chains: int
    rows: Tensor
    basis: Tensor | None = None
    seed: int = 0
    unknowns: Tensor = field(default_factory=lambda: torch.empty(0, 0, dtype=torch.float64))

    @classmethod
    def of(
        cls, problem: WhitenedProblem, chains: int, states: Tensor, basis: Tensor | None = None, seed: int = 0
    ) -> Self:
        """From rows of z, or of x_r in a `basis`, that are followed by the whitened unknowns."""
        (rows, u), prior = problem.split(states), problem.observations.unknowns.prior
        unknowns = round_inside(prior.inv(u), prior.bounds(), torch.float64)
        return cls(problem, chains, problem.to_user(rows) if basis is None else rows, basis, seed, unknowns)

    def lifted(self) -> Iterator[Tensor]:
        """The draws in the user's units, in blocks (b, d_x). They are the same each time."""
        stream = np.random.Generator(np.random.PCG64(self.seed))  # it does not depend on the size of the blocks
        for block in blocks(len(self.rows), self.problem.prior.size):
            rows = self.rows[block]
            if self.basis is not None:
                rest = torch.from_numpy(stream.standard_normal((len(rows), self.problem.input_dim)))
                rows = self.problem.to_user(replace_within(rest, self.basis, rows))
            yield rows

    @cached_property
    def moments(self) -> Moments:
        """From one pass over the draws."""
        sums, firsts = torch.zeros(2, self.problem.prior.size, dtype=torch.float64), []
        origin = next(self.lifted())[0].double().clone()  # so that the squares do not cancel
        for block in self.lifted():
            shifted = block.double() - origin
            sums += torch.stack([shifted.sum(0), shifted.square_().sum(0)])
            firsts.append(block[:, :_KEPT_COLUMNS].clone())
        count = len(self.rows)
        variance = (sums[1] - sums[0].square() / count).clamp_min(0) / (count - 1)
        return Moments(sums[0] / count + origin, variance.sqrt(), torch.cat(firsts))

    def warn_of_rounding(self, stacklevel: int) -> None:
        """Say so if the model's dtype is too coarse for the spread of one of the first parameters."""
        rows = next(self.lifted())[:, :_KEPT_COLUMNS]
        steps, (low, high) = torch.finfo(rows.dtype).eps * rows.abs().amin(0), self.problem.bounds[:, :_KEPT_COLUMNS]
        if rows.dtype != torch.float64 and (coarse := (steps > rows.double().std(0)) & (low < high)).any():
            warnings.warn(
                f"the posterior of {listed(list(compress(self.problem.names(), coarse)))} is about as narrow as the "
                f"steps of {rows.dtype}, so its draws are rounded. Convert the model and the prior to float64, or "
                "subtract a typical value from that parameter.",
                stacklevel=stacklevel + 1,
            )

    def columns(self, index: Tensor) -> Tensor:
        """All draws of some parameters in float64, shape (n, len(index))."""
        if index.max() < _KEPT_COLUMNS:
            return self.moments.first[:, index].double()
        return torch.cat([block[:, index].double() for block in self.lifted()])
