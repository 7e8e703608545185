"""Weighted ridge regression, with the penalty chosen by leave-one-out cross-validation."""

from typing import NamedTuple

import torch
from torch import Tensor


class RidgeFit(NamedTuple):
    """An affine fit y ≈ offset + (x − centre) @ slope, of n rows, p inputs and q outputs.

    Attributes:
        centre: Weighted mean of the inputs, shape (p,).
        offset: Weighted mean of the outputs, shape (q,).
        slope: Shape (p, q).
        errors: The error at each row of the fit that leaves this row out, shape (n, q).
        leverage: A matrix L, shape (p, k). The fit's variance at x is ‖(x − centre) L‖² times
            the variance about the fit of a row with weight 1, as far as x lies in the span of the rows.
        inflation: The variance of each of `errors` in the same unit, shape (n,).
        penalty: The one λ that suits all outputs best, which those two are computed with.
    """

    centre: Tensor
    offset: Tensor
    slope: Tensor
    errors: Tensor
    leverage: Tensor
    inflation: Tensor
    penalty: float

    def predict(self, inputs: Tensor) -> Tensor:
        """Evaluate the fit, (..., p) -> (..., q)."""
        return self.offset + (inputs - self.centre) @ self.slope


def fit_ridge(
    inputs: Tensor,
    outputs: Tensor,
    *,
    weights: Tensor | None = None,
    penalty: float | None = None,
    shared: bool = False,
    judges: Tensor | None = None,
    caution: float = 0.0,
) -> RidgeFit:
    """Minimise Σ w_i ‖y_i − a − x_i B‖² + λ ‖B‖², from one thin SVD of the inputs.

    Args:
        inputs: Shape (n, p).
        outputs: Shape (n, q).
        weights: The w_i, shape (n,); ones by default.
        penalty: λ. `None` gives each output the λ with the least weighted leave-one-out error.
        shared: Choose one λ for all outputs, so that the fit does not depend on how they are rotated.
        judges: How much each row's weighted error counts in that choice, shape (n,); ones by default.
        caution: Give each output the largest λ whose error is within so many standard errors of the least.
    """
    weights = inputs.new_ones(len(inputs)) if weights is None else weights
    share = weights / weights.sum()
    root = weights.sqrt()[:, None]
    centre = share @ inputs
    offset = share @ outputs
    left, singular, right = torch.linalg.svd(root * (inputs - centre), full_matrices=False)
    rank = int((singular > 1e-10 * singular[0]).sum())
    left = left[:, :rank]
    singular = singular[:rank]
    right = right[:rank]
    power = singular.square()[:, None]
    targets = root * (outputs - offset)
    projected = left.T @ targets
    # Split into what no penalty can fit and what the penalty gives up. When the fit interpolates,
    # the first parts vanish exactly and the errors keep their accuracy as λ → 0.
    spare = len(inputs) > rank + 1
    outside = (targets - left @ projected) * spare
    squares = left.square()
    slack = (1 - share - squares.sum(1)).clamp_min(1e-12)[:, None] * spare

    def freedom(given_up: Tensor) -> Tensor:
        return (slack + squares @ given_up).clamp_min(1e-300)

    def held_out(penalties: Tensor) -> Tensor:
        given_up = penalties / (power + penalties)
        return (outside + left @ (given_up * projected)) / freedom(given_up)

    def scores_of(grid: Tensor, votes: Tensor) -> Tensor:
        """Those of each penalty for each output. Rows with no vote, often most of them, are not computed."""
        rows = votes != 0
        given_up = grid / (power + grid)
        voters = left[rows]
        unfitted = outside[rows]
        freedoms = freedom(given_up)[rows]
        errors = (
            unfitted.addmm(voters, lost[:, None] * projected) / free[:, None]
            for lost, free in zip(given_up.T, freedoms.T, strict=True)
        )
        return torch.stack([votes[rows] @ each.square() for each in errors])

    top = float(power[0]) if rank else 1.0
    if penalty is None:
        grid = top * torch.logspace(-16, 2, 46, dtype=inputs.dtype)
        votes = torch.ones_like(weights) if judges is None else judges
        scores = scores_of(grid, votes)
        allowed = 1 + caution * (2 * votes.square().sum()).sqrt() / votes.sum()
        common = grid[scores.sum(1).argmin()][None]
        penalties = common if shared else _largest_within(grid, scores, allowed)
    else:
        penalties = common = inputs.new_full((1,), max(penalty, 1e-20 * top))
    root = root.clamp_min(1e-150)
    return RidgeFit(
        centre,
        offset,
        slope=right.T @ (singular[:, None] / (power + penalties) * projected),
        errors=held_out(penalties) / root,
        leverage=right.T * (power + common).rsqrt().T,
        inflation=1 / (freedom(common / (power + common)) * root.square())[:, 0].clamp_min(1e-300),
        penalty=float(common),
    )


def _largest_within(grid: Tensor, scores: Tensor, factor: Tensor) -> Tensor:
    """For each column of scores (g, q), the largest point of the grid (g,) whose score is so near the least."""
    return grid[:, None].where(scores <= factor * scores.amin(0), grid[0]).amax(0)
