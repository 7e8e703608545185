"""What one step of a descent minimises."""

import torch
from torch import Tensor

from torchlis.linalg.bases import principal_axes
from torchlis.runs.ledger import Ledger
from torchlis.surrogate.linearization import Linearization

_DAMPINGS = torch.cat([torch.zeros(1), torch.logspace(-3, 15, 145)]).double()  # eight to a decade


class Objective:
    """rᵀ (I / α + S)⁻¹ r + ‖w‖², for the residual r = y − G(w).

    S is the `allowance` times the covariance that the unknown slopes would give the outputs under the prior. Without
    it, the modes that were probed first would be bent to explain what the others have caused.
    """

    def __init__(self, linear: Linearization, level: float, allowance: float) -> None:
        self.linear = linear
        self.level = level
        self._axes = linear.right.T[:, :0]
        self._kept = linear.singular[:0]
        self._left = linear.axes
        self._singular = linear.singular
        right = linear.right
        if allowance and len(scatter := linear.slopes.scatter()):
            variances, self._axes = principal_axes(scatter)
            self._kept = (1 + level * allowance * variances).rsqrt()
            mixing, self._singular, right = torch.linalg.svd(
                self._soften(linear.singular[:, None] * right), full_matrices=False
            )
            self._left = linear.axes @ mixing
        self._pull = level * self._singular * (right @ self._soften(linear.residual))

    def actual(self, ledger: Ledger, rows: Tensor) -> Tensor:
        """Its value at some runs, whose rows are in rising order."""
        along = self.linear.outputs.project(ledger.table.residuals[rows]) @ self._axes
        misfits = ledger.misfits[rows] - along.square() @ (1 - self._kept.square())
        return self.level * misfits + ledger.points[rows].square().sum(1)

    def predicted(self, step: Tensor) -> float:
        """Its value at w = centre + step, by the linear model."""
        linear = self.linear
        misfit = self._soften(linear.residual - step @ linear.slopes.mean).square().sum()
        return float(self.level * misfit + (linear.centre + step).square().sum())

    def step(self, radius: float) -> Tensor:
        """The Levenberg–Marquardt step (k,): the one with the least value among those no longer than `radius`."""
        inner = self.linear.centre @ self._left
        rest = self._left @ inner - self.linear.centre
        along = (self._pull - inner) / (self.level * self._singular.square() + 1 + _DAMPINGS[:, None])
        fits = along.square().sum(1) + rest.square().sum() / (1 + _DAMPINGS).square() <= radius**2
        least = fits.int().argmax() if fits.any() else -1
        return self._left @ along[least] + rest / (1 + _DAMPINGS[least])

    def _soften(self, residuals: Tensor) -> Tensor:
        return residuals + (residuals @ self._axes * (self._kept - 1)) @ self._axes.T
