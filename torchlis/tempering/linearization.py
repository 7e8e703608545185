"""A linear model of the residuals about one point, and the Gaussian posteriors that it gives."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal, probes
from torchlis.linalg.bases import orthonormalize
from torchlis.linalg.rows import Span, span_of
from torchlis.problem.modes import Modes
from torchlis.tempering.slopes import Slopes

_DAMPINGS = torch.cat([torch.zeros(1), torch.logspace(-3, 15, 145)]).double()  # eight to a decade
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
        self.centre, self.residual, self.slopes, self.modes, self.outputs = centre, residual, slopes, modes, outputs
        self.axes, self.singular, self.right = torch.linalg.svd(slopes.mean, full_matrices=False)

    def about(self, centre: Tensor, residual: Tensor) -> "Linearization":
        """The same slopes about another point (k,), where the residual (d_y,) is known."""
        return Linearization(centre, self.outputs.project(residual[None])[0], self.slopes, self.modes, self.outputs)

    def converted(self, convert: Callable[[Tensor], Tensor], residual: Tensor) -> "Linearization":
        """The same model in other units, given the map of changes (n, d_y) in the outputs, and the new residual."""
        outputs = span_of(torch.cat([convert(self.outputs.expand(self.right)), residual[None]]))
        mean = self.axes * self.singular @ outputs.coordinates[:-1]
        gain = (mean.norm() / self.singular.norm()).nan_to_num(1.0)
        slopes = Slopes(mean, self.slopes.scales * gain**2, self.slopes.explained * gain)
        return Linearization(self.centre, outputs.coordinates[-1], slopes, self.modes, outputs)

    def scatter(self, count: int, level: float) -> Tensor:
        """Changes (2 count, d_y) in the outputs, in opposite pairs, as large as those of the posterior at level α."""
        signs = probes(count + 1, len(self.singular))[1:].sign()
        changes = self.outputs.expand(signs * self.singular / (1 + level * self.singular.square()).sqrt() @ self.right)
        return torch.cat([changes, -changes])

    def predict(self, point: Tensor) -> Tensor:
        """y − G at a point (k,), shape (d_y,)."""
        return self.outputs.expand((self.residual - (point - self.centre) @ self.slopes.mean)[None])[0]

    def cost(self, step: Tensor, level: float, anchor: Tensor | float = 0.0) -> float:
        """α ‖y − G‖² + ‖w − anchor‖², as predicted at w = centre + step."""
        misfit = (self.residual - step @ self.slopes.mean).square().sum()
        return float(level * misfit + (self.centre - anchor + step).square().sum())

    def step(self, level: float, radius: float, anchor: Tensor | float = 0.0) -> Tensor:
        """The Levenberg–Marquardt step (k,): the one with the least cost among those no longer than `radius`."""
        inner = (offset := self.centre - anchor) @ self.axes
        pull, rest = level * self.singular * (self.right @ self.residual) - inner, self.axes @ inner - offset
        along = pull / (level * self.singular.square() + 1 + _DAMPINGS[:, None])
        fits = along.square().sum(1) + rest.square().sum() / (1 + _DAMPINGS).square() <= radius**2
        least = fits.int().argmax() if fits.any() else -1
        return self.axes @ along[least] + rest / (1 + _DAMPINGS[least])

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

    def distance(self, point: Tensor, level: float) -> float:
        """The squared distance from the centre to a point (k,), in the sd of the Gaussian at level α."""
        step = point - self.centre
        return float(step.square().sum() + level * (step @ self.slopes.mean).square().sum())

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
        inputs, outputs = self.modes.expand(self.axes.T[:rank]).T, self.outputs.basis(self.right[:rank].T)
        return Jacobian(inputs, self.singular[:rank], outputs)
