"""A posterior's draws, which at large sizes are kept reduced and lifted a block at a time."""

import math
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
from torchlis.conventions.contexts import autograd, progress_bar
from torchlis.linalg.bases import replace_within
from torchlis.linalg.sizes import block_size, blocks, in_blocks
from torchlis.problem.whitened import WhitenedProblem, entry_names, round_inside

_KEPT_COLUMNS = 100  # parameters whose draws are kept from the pass for the moments, as summaries and plots want them
_GROUP = 32  # long rows that are multiplied by a basis at once. With fewer, reading it takes longer than the product


class Moments(NamedTuple):
    """Of each parameter, shape (d_x,); and all draws of the `first` few."""

    mean: Tensor
    std: Tensor
    first: Tensor


@dataclass(eq=False)
class Draws:
    """`rows` in the user's units (n, d_x); or x_r (n, r) in a `basis` (d_x, r), with a `seed` for the rest of z.

    Row i belongs to chain i mod `chains`, and so does that of the noise's `unknowns`, which are in the user's units,
    and that of each of the unknowns of the fields' `variograms`.
    """

    problem: WhitenedProblem
    chains: int
    rows: Tensor
    basis: Tensor | None = None
    seed: int = 0
    unknowns: Tensor = field(default_factory=lambda: torch.empty(0, 0, dtype=torch.float64))
    variograms: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(
        cls, problem: WhitenedProblem, chains: int, states: Tensor, basis: Tensor | None = None, seed: int = 0
    ) -> Self:
        """From rows of z, or of x_r in a `basis`, that are followed by the whitened unknowns."""
        rows, u = problem.split(states)
        prior = problem.observations.unknowns.prior
        unknowns = round_inside(prior.inv(u), prior.bounds(), torch.float64)
        return cls(problem, chains, problem.to_user(rows) if basis is None else rows, basis, seed, unknowns)

    def named_unknowns(self) -> dict[str, Tensor]:
        """Those of the noise and those of the variograms, each of shape (n, ...)."""
        return self.problem.observations.unknowns.split(self.unknowns) | self.variograms

    def unknown_columns(self) -> tuple[list[str], Tensor]:
        """The same as one table (n, k), with a name for each column."""
        named = self.named_unknowns()
        names = list(entry_names({name: rows.shape[1:] for name, rows in named.items()}))
        columns = [rows.reshape(len(rows), -1) for rows in named.values()]
        return names, torch.cat([torch.empty(len(self.rows), 0, dtype=torch.float64), *columns], dim=1)

    def lifted(self) -> Iterator[Tensor]:
        """The draws in the user's units, in blocks (b, d_x). They are the same each time."""
        if self.basis is None:
            return (self.rows[block] for block in self._blocks())
        return map(self.problem.to_user, self.whitened())

    def whitened(self) -> Iterator[Tensor]:
        """The same blocks of z. Whole draws are whitened once, however often they are asked for."""
        if self.basis is None:
            yield from (self._whitened[block] for block in self._blocks())
            return
        size = block_size(self.problem.prior.size)
        for rows, rest in self._with_rest(size * math.ceil(_GROUP / size)):
            yield from replace_within(rest, self.basis, rows).split(size)

    @cached_property
    def moments(self) -> Moments:
        """From one pass over the draws."""
        sums = torch.zeros(2, self.problem.prior.size, dtype=torch.float64)
        origin = torch.empty(0)
        firsts: list[Tensor] = []
        with progress_bar(self._shows, "lifting the draws", len(self.rows), "draw") as bar:
            for block in self.lifted():
                origin = origin if firsts else block[0].double().clone()  # so that the squares do not cancel
                shifted = block.double() - origin
                sums[0] += shifted.sum(0)
                sums[1] += shifted.square_().sum(0)
                firsts.append(block[:, :_KEPT_COLUMNS].clone())
                bar.update(len(block))
        count = len(self.rows)
        variance = (sums[1] - sums[0].square() / count).clamp_min(0) / (count - 1)
        return Moments(sums[0] / count + origin, variance.sqrt(), torch.cat(firsts))

    def warn_of_rounding(self, stacklevel: int) -> None:
        """Say so if the model's dtype is too coarse for the spread of one of the first parameters."""
        if self.problem.dtype() == torch.float64:
            return
        rows = next(self.lifted())[:, :_KEPT_COLUMNS]
        steps = torch.finfo(rows.dtype).eps * rows.abs().amin(0)
        low, high = self.problem.bounds[:, :_KEPT_COLUMNS]
        if (coarse := (steps > rows.double().std(0)) & (low < high)).any():
            warnings.warn(
                f"the posterior of {listed(list(compress(self.problem.names(), coarse)))} is about as narrow as the "
                f"steps of {rows.dtype}, so its draws are rounded. Convert the model and the prior to float64, or "
                "subtract a typical value from that parameter.",
                stacklevel=stacklevel + 1,
            )

    def columns(self, index: Tensor) -> Tensor:
        """All draws of some parameters in float64, shape (n, len(index))."""
        is_kept = "moments" in vars(self) and index.max() < _KEPT_COLUMNS
        if self.basis is not None and self.problem.prior.is_affine and len(index) <= _GROUP and not is_kept:
            return self._affine_columns(index, self.basis)
        if index.max() < _KEPT_COLUMNS:
            return self.moments.first[:, index].double()
        return torch.cat([block[:, index].double() for block in self.lifted()])

    @cached_property
    def _whitened(self) -> Tensor:
        problem = self.problem
        return in_blocks(lambda x: problem.prior(round_inside(x.double(), problem.bounds, torch.float64)), self.rows)

    @property
    def _shows(self) -> bool | None:
        """A pass over draws that are too many to keep takes seconds, so it gets a bar on a terminal."""
        return False if self.basis is None else None

    def _blocks(self) -> list[slice]:
        return blocks(len(self.rows), self.problem.prior.size)

    def _with_rest(self, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """So many reduced draws at a time, each with a row of N(0, I). Those do not depend on the size."""
        stream = np.random.Generator(np.random.PCG64(self.seed))
        for rows in self.rows.split(size):
            yield rows, torch.from_numpy(stream.standard_normal((len(rows), self.problem.input_dim)))

    def _affine_columns(self, index: Tensor, basis: Tensor) -> Tensor:
        """Under an affine prior a parameter is c + L z, so it needs one row L, and no draw has to be lifted."""
        problem = self.problem
        parts = []
        with autograd():
            origin = torch.zeros(1, problem.input_dim, dtype=torch.float64, requires_grad=True)
            centre = problem.prior.inv(origin)[0, index.clone()]
            slopes = torch.cat([torch.autograd.grad(value, origin, retain_graph=True)[0] for value in centre])
        within = slopes @ basis
        slopes.addmm_(within, basis.T, alpha=-1)
        with progress_bar(self._shows, "lifting the draws", len(self.rows), "draw") as bar:
            for rows, rest in self._with_rest(block_size(problem.input_dim)):
                parts.append(centre.detach() + rows @ within.T + rest @ slopes.T)
                bar.update(len(rows))
        return round_inside(torch.cat(parts), problem.bounds[:, index], problem.dtype()).double()
