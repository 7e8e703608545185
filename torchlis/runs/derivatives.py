"""The derivatives that a table of runs carries, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_tensor
from torchlis.conventions.labels import Labels, arrange

Sides = tuple[Labels | None, Labels | None]  # the labels of the inputs and of the outputs


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Products vᵀ ∂G/∂x, run after run. A row of a Jacobian is the product with a unit vector.

    Attributes:
        counts: How many each run has, shape (n,).
        cotangents: The v, shape (p, d_y).
        products: Shape (p, d_x).
        labels: Those of the columns of the products, and of the cotangents.
    """

    counts: Tensor
    cotangents: Tensor
    products: Tensor
    labels: Sides

    def of_runs(self, rows: Tensor) -> Self | None:
        """Those of the runs with these numbers, if they have any."""
        counts = self.counts[rows]
        shifts = self.counts.cumsum(0)[rows] - counts.cumsum(0)
        index = torch.arange(int(counts.sum())) + shifts.repeat_interleave(counts)
        if not len(index):
            return None
        return replace(self, counts=counts, cotangents=self.cotangents[index], products=self.products[index])

    def arranged(self, labels: Sides) -> Self:
        """With the columns in the order of these labels."""
        sides = zip((self.products, self.cotangents), self.labels, labels, strict=True)
        products, cotangents = (arrange(*side, "the derivatives", "the runs") for side in sides)
        return replace(self, cotangents=cotangents, products=products, labels=labels)


def read_derivatives(
    jacobians: Any, cotangents: Any, count: int, widths: tuple[int, int], labels: Sides
) -> Derivatives | None:
    """The arguments of `Runs`, for so many runs with these numbers of inputs and outputs."""
    if jacobians is None and cotangents is None:
        return None
    if jacobians is None:
        raise ValueError("cotangents needs jacobians, which then holds the products vᵀ ∂G/∂x. Give both, or neither.")
    inputs, outputs = widths
    products = as_tensor(jacobians, "jacobians").cpu()
    if cotangents is None:
        vectors = torch.eye(outputs, dtype=products.dtype).expand(count, -1, -1)
    else:
        vectors = as_tensor(cotangents, "cotangents").cpu()
    if vectors.ndim != 3 or vectors.shape[::2] != (count, outputs):
        raise ValueError(
            f"cotangents has shape {tuple(vectors.shape)}; expected ({count}, q, {outputs}), q vectors for each run."
        )
    if products.shape != (shape := (*vectors.shape[:2], inputs)):
        what = "∂G/∂x for each run. For products, give cotangents too" if cotangents is None else "a product for each v"
        raise ValueError(f"jacobians has shape {tuple(products.shape)}; expected {shape}, {what}.")
    known = products.isfinite().all(2) & vectors.isfinite().all(2)
    return Derivatives(known.sum(1), vectors[known], products[known], labels) if known.any() else None


def stack_derivatives(parts: Sequence[Derivatives | None], lengths: Sequence[int]) -> Derivatives | None:
    """Those of tables with so many runs each, which are put below each other."""
    if not (known := [part for part in parts if part]):
        return None
    counts = [
        part.counts if part else torch.zeros(length, dtype=torch.long)
        for part, length in zip(parts, lengths, strict=True)
    ]
    cotangents = torch.cat([part.cotangents for part in known])
    products = torch.cat([part.products for part in known])
    return Derivatives(torch.cat(counts), cotangents, products, known[0].labels)
