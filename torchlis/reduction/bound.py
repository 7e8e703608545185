"""The α-LIS bound on the information that a reduction loses."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlis.linalg.bases import compress_rows, reject


class Term(NamedTuple):
    """Runs of one level.

    Attributes:
        jacobians: One for each run, shape (n, d_y, d_x), or one for all, shape (1, d_y, d_x).
        residuals: y − G at each run, shape (n, d_y).
        spread: The level's weight times (1 − α).
        pull: The level's weight times α².
    """

    jacobians: Tensor
    residuals: Tensor
    spread: float
    pull: float


class Bound:
    """A sum over Jacobians A_g (d_y, d_x), each with M_g = a_g I + R_gᵀR_g, in whitened units.

    For inputs, H = Σ A_gᵀ M_g A_g. For outputs, J(V) = Σ tr(A_gᵀ P M_g P A_g) with P = I − VVᵀ.
    Runs that share a Jacobian share one g, so their number does not enter the cost.

    Attributes:
        jacobians: The A_g, shape (g, d_y, d_x).
        spreads: The a_g, shape (g,).
        residuals: The R_g, shape (g, m, d_y), padded with rows of zeros.
        shares: Each g's weight in the data-free average of A Aᵀ, shape (g,).
    """

    def __init__(self, jacobians: Tensor, spreads: Tensor, residuals: Tensor, shares: Tensor) -> None:
        self.jacobians = jacobians
        self.spreads = spreads
        self.residuals = residuals
        self.shares = shares

    @classmethod
    def from_terms(cls, terms: Sequence[Term]) -> "Bound":
        """Average each level over its runs, and add the levels up."""
        jacobians = torch.cat([term.jacobians for term in terms])
        counts = [len(term.jacobians) for term in terms]

        def per_jacobian(values: list[float]) -> Tensor:
            return torch.cat([jacobians.new_full((n,), v / n) for n, v in zip(counts, values, strict=True)])

        spreads = per_jacobian([term.spread for term in terms])
        shares = per_jacobian([term.spread + term.pull for term in terms])
        scaled = [term.residuals * (term.pull / len(term.residuals)) ** 0.5 for term in terms]
        blocks = [
            compress_rows(rows)[None] if n == 1 else rows[:, None] for rows, n in zip(scaled, counts, strict=True)
        ]
        height = max(block.shape[1] for block in blocks)
        residuals = torch.cat([pad(block, (0, 0, 0, height - block.shape[1])) for block in blocks])
        return cls(jacobians, spreads, residuals, shares).merged()

    def merged(self) -> "Bound":
        """The same bound with one Jacobian, if all are the same."""
        first = self.jacobians[:1]
        if not all((jacobian - first).norm() <= 1e-12 * first.norm() for jacobian in self.jacobians):
            return self
        residuals = compress_rows(self.residuals.flatten(0, 1))[None]
        return Bound(first.clone(), self.spreads.sum()[None], residuals, self.shares.sum()[None])

    def restricted(self, inputs: Tensor | None, outputs: Tensor | None) -> "Bound":
        """The bound of the problem that sees only the spans of these orthonormal bases; `None` for all."""
        jacobians = self.jacobians if inputs is None else self.jacobians @ inputs
        if outputs is None:
            return Bound(jacobians, self.spreads, self.residuals, self.shares)
        return Bound(outputs.T @ jacobians, self.spreads, self.residuals @ outputs, self.shares)

    @cached_property
    def input_factor(self) -> Tensor:
        """F with FᵀF = H, shape (at most d_x, d_x)."""
        scores = (self.residuals @ self.jacobians).flatten(0, 1)
        return compress_rows(torch.cat([_stacked(self.jacobians, self.spreads), scores]))

    @cached_property
    def output_factor(self) -> Tensor:
        """F with FᵀF = Σ shares A Aᵀ, the data-free diagnostic of the outputs."""
        return _stacked(self.jacobians.mT, self.shares)

    @cached_property
    def spread_factor(self) -> Tensor:
        """F with FᵀF = Σ a A Aᵀ, the part of J that does not depend on the residuals."""
        return _stacked(self.jacobians.mT, self.spreads)

    def input_loss(self, basis: Tensor) -> Tensor:
        """tr U⊥ᵀ H U⊥, for an orthonormal U (d_x, r)."""
        return reject(self.input_factor, basis).square().sum()

    def output_loss(self, basis: Tensor) -> Tensor:
        """J(V), for an orthonormal V (d_y, s)."""
        scores = reject(self.residuals, basis) @ self.jacobians
        return reject(self.spread_factor, basis).square().sum() + scores.square().sum()


def _stacked(matrices: Tensor, weights: Tensor) -> Tensor:
    """F with FᵀF = Σ w_g B_gᵀB_g, from a few B_g at a time."""
    factor = matrices.new_zeros(0, matrices.shape[2])
    for block, weight in zip(matrices.split(64), weights.split(64), strict=True):
        factor = compress_rows(torch.cat([factor, (weight.sqrt()[:, None, None] * block).flatten(0, 1)]))
    return factor
