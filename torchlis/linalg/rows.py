"""Few long rows, and the small space that they span."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.linalg.sizes import FINER, allocate, blocks, is_large

_RANK = 1e-13  # of a Gram matrix: the least eigenvalue that rounding leaves meaningful, over the largest


class Span(NamedTuple):
    """Orthonormal axes Q (d, m), which need not be stored.

    Attributes:
        coordinates: Of the rows that it was made for, shape (n, m).
        project: x ↦ x Q, for rows (b, d).
        expand: c ↦ c Qᵀ, for rows (b, m).
    """

    coordinates: Tensor
    project: Callable[[Tensor], Tensor]
    expand: Callable[[Tensor], Tensor]

    @staticmethod
    def of(within: Tensor | None) -> "Span":
        """That of orthonormal columns (d, m), or with `None` all of space."""
        if within is None:
            return Span(torch.empty(0), lambda rows: rows, lambda rows: rows)
        return Span(torch.empty(0), lambda rows: rows @ within, lambda rows: rows @ within.T)

    def basis(self, columns: Tensor) -> Tensor:
        """Orthonormal columns (m, k) in the full space, shape (d, k)."""
        rows = self.expand(columns.T)
        if rows.shape[1] > len(columns):  # take out the rounding, in place
            inverse = torch.linalg.inv(torch.linalg.cholesky(rows @ rows.T))  # near I, so a product is as good
            for part in blocks(rows.shape[1], FINER * len(rows)):
                rows[:, part] = inverse @ rows[:, part]
        return rows.T


class Rows:
    """A matrix (n, width) that grows by blocks, which are never copied. Its products are in float64."""

    def __init__(self, width: int, *parts: Tensor) -> None:
        self.width = width
        self._parts = list(parts)
        self._gram = torch.empty(0, 0, dtype=torch.float64)

    def append(self, block: Tensor) -> None:
        """Add rows (b, width)."""
        self._parts.append(block)

    def dense(self) -> Tensor:
        """All rows in one tensor."""
        return torch.cat(self._parts).double()

    def take(self, chosen: Tensor) -> Tensor:
        """The rows that a mask (n,) marks."""
        masks = chosen.split([len(part) for part in self._parts])
        return torch.cat([part[mask].double() for part, mask in zip(self._parts, masks, strict=True)])

    def last(self, count: int) -> "Rows":
        """So many rows from the end, with no copy."""
        skipped = len(self) - count
        parts = []
        for part in self._parts:
            parts.append(part[max(skipped, 0) :])
            skipped -= len(part)
        return Rows(self.width, *parts)

    def __getitem__(self, rows: Tensor) -> Tensor:
        """The rows with these numbers, in rising order."""
        return self.take(torch.zeros(len(self), dtype=torch.bool).index_fill_(0, rows, True))

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def __matmul__(self, matrix: Tensor) -> Tensor:
        return torch.as_tensor(sum(slab @ matrix[columns] for columns, slab in self._slabs()))

    def span(self, within: Tensor | None = None) -> Span:
        """That of orthonormal columns (d, m) if given; else the rows' span if d is large; else all of space."""
        if within is not None:
            return Span.of(within)._replace(coordinates=self @ within)
        if not is_large(self.width) or len(self) >= self.width:
            return Span.of(None)._replace(coordinates=self.dense())
        gram = self._extend_gram()
        held = Rows(self.width, *self._parts)
        norms = gram.diagonal().sqrt().clamp_min(1e-100)[:, None]  # so that long rows do not drown short ones
        values, vectors = torch.linalg.eigh(gram / norms / norms.T)
        kept = values > _RANK * values[-1]
        if not kept.any():  # all rows are zero
            return self.span(torch.eye(self.width, 1, dtype=torch.float64))
        values = values[kept].flip(0)
        vectors = vectors[:, kept].flip(1)
        mixing = vectors / values.sqrt() / norms
        return Span(
            norms * vectors * values.sqrt(),
            lambda rows: (held @ rows.T).T @ mixing,
            lambda rows: held.combine(rows @ mixing.T),
        )

    def combine(self, weights: Tensor) -> Tensor:
        """Weighted sums of the rows, (k, n) -> (k, width)."""
        result = allocate(len(weights), self.width)
        for columns, slab in self._slabs():
            result[:, columns] = weights @ slab
        return result

    def _extend_gram(self) -> Tensor:
        known = len(self._gram)
        if known < len(self):
            new = torch.as_tensor(sum(slab[known:] @ slab.T for _, slab in self._slabs()))
            self._gram = torch.cat([torch.cat([self._gram, new[:, :known].T], dim=1), new])
        return self._gram

    def _slabs(self) -> Iterator[tuple[slice, Tensor]]:
        """All rows, a few columns at a time."""
        for columns in blocks(self.width, FINER * len(self)):
            yield columns, torch.cat([part[:, columns] for part in self._parts]).double()


def span_of(rows: Tensor) -> Span:
    """Axes that span rows (n, m), and no more of them than there are rows."""
    count, width = rows.shape
    return Rows(width, rows).span(torch.linalg.qr(rows.T).Q if count < width and not is_large(width) else None)
