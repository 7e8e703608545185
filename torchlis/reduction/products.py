"""The bound from products with the model's Jacobians, none of which is formed."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.linalg.bases import compress_rows, spectral
from torchlis.linalg.krylov import leading_axes
from torchlis.linalg.rows import Span
from torchlis.reduction.bound import Bound
from torchlis.runs.model import Model


class Point(NamedTuple):
    """Where a Jacobian A is taken, z (d_x,), with M = spread I + RᵀR for the `residuals` R, and its share in E[AAᵀ]."""

    z: Tensor
    spread: float
    residuals: Tensor
    share: float


class Products:
    """Each side's part of the bound, in a small space that holds what matters to it.

    `spaces` holds orthonormal columns that each side is kept within, or `None`.
    """

    def __init__(
        self, model: Model, points: Sequence[Point], spaces: Sequence[Tensor | None], generator: Generator
    ) -> None:
        self.model = model
        self.generator = generator
        self.spans = [Span.of(columns) for columns in spaces]
        full = model.problem.whitened.input_dim, model.problem.whitened.output_dim
        self.sizes = [size if columns is None else columns.shape[1] for size, columns in zip(full, spaces, strict=True)]
        self.points = self._merged(
            [point._replace(residuals=self.spans[1].project(point.residuals)) for point in points]
        )

    def inputs(self, wanted: Callable[[Tensor], int]) -> tuple[Bound, Span]:
        """H = Σ AᵀMA, on its leading eigenvectors."""

        def multiply(point: Point, rows: Tensor) -> Tensor:
            pushed = self._push(point, rows)
            return self._pull(point, point.spread * pushed + pushed @ point.residuals.T @ point.residuals)

        values, axes = leading_axes(self._summed(multiply), self.sizes[0], wanted, self.generator)
        one = values.new_ones(1)
        bound = Bound(values.sqrt().diag()[None], one, values.new_zeros(1, 1, len(values)), one)
        return bound, Span.of(self.spans[0].expand(axes.T).T)

    def outputs(self, wanted: Callable[[Tensor], int]) -> tuple[Bound, Span]:
        """J, on the residuals and the leading eigenvectors of E[AAᵀ]. There, any B with BBᵀ = AAᵀ can stand for A."""
        multiply = self._summed(lambda point, rows: point.share * self._push(point, self._pull(point, rows)))
        axes = leading_axes(multiply, self.sizes[1], wanted, self.generator)[1]
        columns = torch.linalg.qr(torch.cat([axes, *(point.residuals.T for point in self.points)], dim=1)).Q
        roots = []
        for point in self.points:
            pulled = self._pull(point, columns.T)
            roots.append(spectral(pulled @ pulled.T, lambda values: values.clamp_min(0).sqrt()))
        spreads, shares = columns.new_tensor([(point.spread, point.share) for point in self.points]).T
        residuals = torch.stack([point.residuals @ columns for point in self.points])
        return Bound(torch.stack(roots), spreads, residuals, shares), Span.of(self.spans[1].expand(columns.T).T)

    def _merged(self, points: list[Point]) -> list[Point]:
        """Leave out Jacobians that are not finite. If the rest are all the same, one serves."""
        probe = normal(self.generator, 1, self.sizes[1])
        first = None
        gaps = []
        kept: list[Point] = []
        for point in points:
            if (pulled := self._pull(point, probe)).isfinite().all():
                first = pulled if first is None else first
                kept.append(point)
                gaps.append((pulled - first).norm() <= 100 * torch.finfo(self.model.problem.dtype).eps * first.norm())
        report_broken(len(points) - len(kept), len(points))
        if not all(gaps):
            return kept
        residuals = torch.cat([point.residuals for point in kept])
        return [
            Point(
                kept[0].z,
                sum(point.spread for point in kept),
                compress_rows(residuals),
                sum(point.share for point in kept),
            )
        ]

    def _summed(self, multiply: Callable[[Point, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda rows: torch.as_tensor(sum(multiply(point, rows) for point in self.points))

    def _push(self, point: Point, rows: Tensor) -> Tensor:
        return self.spans[1].project(self.model.push_forward(point.z, self.spans[0].expand(rows)))

    def _pull(self, point: Point, rows: Tensor) -> Tensor:
        return self.spans[0].project(self.model.pull_back(point.z[None], self.spans[1].expand(rows)[:, None]))


def report_broken(broken: int, total: int) -> None:
    """Warn of Jacobians that are NaN or Inf, or refuse if all are."""
    message = f"{broken} of {total} Jacobians are NaN or Inf"
    if broken == total:
        raise ValueError(f'{message}. Use gradients="linearized".')
    if broken:
        warnings.warn(f"{message}; they were left out.", stacklevel=2)
