"""A linear model of the residuals about one point, and the Gaussian posteriors that it gives."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal, probes
from torchlis.linalg.bases import orthonormalize
from torchlis.linalg.rows import Span
from torchlis.priors.modes import Modes
from torchlis.runs.ledger import Ledger
from torchlis.surrogate.surrogate import Slopes, Surrogate

_SLIGHT = 0.02  # a singular value that takes 0.02% off the prior's sd


class Jacobian(NamedTuple):
    """∇G = outputs diag(singular) inputsᵀ in whitened units, with orthonormal columns (d_x, r) and (d_y, r)."""

    inputs: Tensor
    singular: Tensor
    outputs: Tensor


class Linearization:
    """y − G(w) ≈ residual − (w − centre) A, for the mean A of the `slopes`.

    Points w (k,) are coordinates along the prior's `modes`, and residuals are coordinates in the span `outputs`.
    """

    def __init__(self, centre: Tensor, residual: Tensor, slopes: Slopes, modes: Modes, outputs: Span) -> None:
        self.centre = centre
        self.residual = residual
        self.slopes = slopes
        self.modes = modes
        self.outputs = outputs
        self.axes, self.singular, self.right = torch.linalg.svd(slopes.mean, full_matrices=False)

    @classmethod
    def of(cls, surrogate: Surrogate) -> "Linearization":
        """That about a surrogate's origin."""
        return cls(surrogate.origin, surrogate.residual, surrogate.belief(), surrogate.modes, surrogate.outputs)

    def scatter(self, count: int, level: float) -> Tensor:
        """Changes (2 count, d_y) in the outputs, in opposite pairs, as large as those of the posterior at level α."""
        signs = probes(count + 1, len(self.singular))[1:].sign()
        changes = self.outputs.expand(signs * self.singular / (1 + level * self.singular.square()).sqrt() @ self.right)
        return torch.cat([changes, -changes])

    def predict(self, point: Tensor) -> Tensor:
        """y − G at a point (k,), shape (d_y,)."""
        return self.outputs.expand((self.residual - (point - self.centre) @ self.slopes.mean)[None])[0]

    def explain(self, residuals: Tensor) -> Tensor:
        """The steps (n, k) by which the posterior's mean would move if the residual changed by rows (n, d_y)."""
        gain = self.singular / (1 + self.singular.square())
        return (self.outputs.project(residuals) @ self.right.T * gain) @ self.axes.T

    def spread(self, rows: Tensor, level: float) -> Tensor:
        """Multiply rows (n, k) by the symmetric root of the covariance at level α, (I + α AAᵀ)^−½."""
        return rows + (rows @ self.axes * ((1 + level * self.singular.square()).rsqrt() - 1)) @ self.axes.T

    def narrowing(self, level: float) -> float:
        """ln det(I + α AAᵀ): what the Gaussian's small volume adds to the cost, as a measure of its mass."""
        return float((level * self.singular.square()).log1p().sum())

    def distances(self, points: Tensor, level: float) -> Tensor:
        """The squared distances (n,) from the centre to points (n, k), in the sd of the Gaussian at level α."""
        steps = points - self.mode(level)
        return steps.square().sum(1) + level * (steps @ self.slopes.mean).square().sum(1)

    def mode(self, level: float) -> Tensor:
        """That of the linear model's posterior at level α, shape (k,)."""
        pull = level * self.singular * (self.right @ (self.residual + self.centre @ self.slopes.mean))
        return self.axes @ (pull / (1 + level * self.singular.square()))

    def holds(self, points: Tensor, level: float) -> Tensor:
        """Mark the points (n, k) whose outputs it puts no farther from the centre's than those of draws at level α."""
        changes = (points - self.centre) @ self.slopes.mean
        return level * changes.square().sum(1) < 2 * len(self.singular) + 10

    def least_sure(self, count: int, level: float, generator: Generator) -> tuple[Tensor, Tensor]:
        """The steps of one posterior sd along which the doubt in the slopes changes the outputs most.

        Returns:
            The expected squared errors in tempered noise sd, largest first, and the steps (at least `count`, k).
        """

        def weigh(rows: Tensor) -> Tensor:
            return level * self.spread(self.slopes.doubt(self.spread(rows, level)), level)

        rows = normal(generator, min(len(self.centre), count + count // 2 + 8), len(self.centre))
        for _ in range(3):  # of subspace iteration; where the spectrum is flat, the steps stay random
            rows = orthonormalize(weigh(rows).T).T
        values, mixing = torch.linalg.eigh(weigh(rows) @ rows.T)
        return values.flip(0), self.spread((mixing.T @ rows).flip(0), level)

    def unprobed(self, count: int) -> Tensor:
        """The `count` modes with the most posterior variance whose slope is unknown, as steps in z of that sd."""
        informed = self.axes.square() @ (1 - 1 / (1 + self.singular.square()))
        shares = self.slopes.unknown() * (1 - informed).clamp_min(0)
        index = (shares * self.modes.variances).argsort(descending=True, stable=True)[:count]
        return self.modes.expand(torch.nn.functional.one_hot(index, len(shares)) * shares.sqrt())

    def jacobian(self, most: int, least: float = _SLIGHT) -> Jacobian:
        """Up to `most` directions, with singular values above `least`, in the full spaces."""
        rank = min(max(int((self.singular > least).sum()), 1), most)
        inputs = self.modes.expand(self.axes.T[:rank]).T
        outputs = self.outputs.basis(self.right[:rank].T)
        return Jacobian(inputs, self.singular[:rank], outputs)


def jacobian_at(
    ledger: Ledger, row: int, most: int, least: float = _SLIGHT, held_out: Tensor | None = None
) -> Jacobian:
    """The slopes at one run, from all the others but the rows that are `held_out` to test a fit.

    `most` and `least` are as in `Linearization.jacobian`.
    """
    return Linearization.of(Surrogate(ledger, row, held_out=held_out)).jacobian(most, least)
