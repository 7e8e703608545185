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
            the variance of one row about the fit.
    """

    centre: Tensor
    offset: Tensor
    slope: Tensor
    errors: Tensor
    leverage: Tensor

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
) -> RidgeFit:
    """Minimise Σ w_i ‖y_i − a − x_i B‖² + λ ‖B‖², from one thin SVD of the inputs.

    Args:
        inputs: Shape (n, p).
        outputs: Shape (n, q).
        weights: The w_i, shape (n,); ones by default.
        penalty: λ. `None` gives each output the λ with the least weighted leave-one-out error.
        shared: Choose one λ for all outputs, so that the fit does not depend on how they are rotated.
    """
    weights = inputs.new_ones(len(inputs)) if weights is None else weights
    share, root = weights / weights.sum(), weights.sqrt()[:, None]
    centre, offset = share @ inputs, share @ outputs
    left, singular, right = torch.linalg.svd(root * (inputs - centre), full_matrices=False)
    rank = int((singular > 1e-10 * singular[0]).sum())
    left, singular, right = left[:, :rank], singular[:rank], right[:rank]
    power = singular.square()[:, None]
    targets = root * (outputs - offset)
    projected = left.T @ targets
    # Split into what no penalty can fit and what the penalty gives up. When the fit interpolates,
    # the first parts vanish exactly and the errors keep their accuracy as λ → 0.
    spare = len(inputs) > rank + 1
    outside = (targets - left @ projected) * spare
    squares = left.square()
    slack = (1 - share - squares.sum(1)).clamp_min(1e-12)[:, None] * spare

    def held_out(penalties: Tensor) -> Tensor:
        given_up = penalties / (power + penalties)
        return (outside + left @ (given_up * projected)) / (slack + squares @ given_up).clamp_min(1e-300)

    top = float(power[0]) if rank else 1.0
    if penalty is None:
        grid = top * torch.logspace(-14, 2, 41, dtype=inputs.dtype)
        scores = torch.stack([held_out(value[None]).square().sum(0) for value in grid])
        penalties = grid[(scores.sum(1, keepdim=True) if shared else scores).argmin(0)]
    else:
        penalties = inputs.new_full((1,), max(penalty, 1e-20 * top))
    slope = right.T @ (singular[:, None] / (power + penalties) * projected)
    leverage = right.T * (1 / (power + penalties)).mean(1).sqrt()
    return RidgeFit(centre, offset, slope, held_out(penalties) / root.clamp_min(1e-150), leverage)
