"""Bases, their sizes and their spectra, from the bound."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlis.linalg.bases import extend, orthonormalize, principal_axes, reject
from torchlis.reduction.bound import Bound
from torchlis.reduction.scf import iterate_column
from torchlis.reduction.solvers import WarmStarts, descend_column, solve_jointly, solve_nested
from torchlis.reduction.subspace import TAIL

SOLVERS: dict[str, Callable[[WarmStarts, int], Tensor]] = {
    "auto": partial(solve_jointly, steps=60, every_start=False),
    "adam": partial(solve_jointly, steps=500, every_start=True),
    "greedy": partial(solve_nested, next_column=descend_column),
    "scf": partial(solve_nested, next_column=iterate_column),
}


def count_needed(values: Tensor, dim: int | None, tail: float) -> int:
    """`dim`, or else the fewest of the falling values that leave a sum of `tail` at most."""
    return dim or max(int((values.flip(0).cumsum(0) > tail).sum()), 1)


def truncate(values: Tensor, axes: Tensor, dim: int | None, tail: float, generator: Generator) -> tuple[Tensor, Tensor]:
    """Keep the axes that `count_needed` asks for, and all values; filled up with random axes and zeros."""
    dim = count_needed(values, dim, tail)
    return extend(axes, dim, generator), pad(values, (0, max(dim - len(values), 0)))


def informed_inputs(bound: Bound, dim: int | None, tolerance: float, generator: Generator) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors of H, and half its eigenvalues."""
    values, axes = principal_axes(bound.input_factor)
    return truncate(values / 2, axes, dim, tolerance, generator)


def informed_outputs(
    bound: Bound, dim: int | None, tolerance: float, solver: str, generator: Generator
) -> tuple[Tensor, Tensor]:
    """A basis that minimises J, and the fall in J / 2 at each of its columns and at a few more."""
    starts = WarmStarts(bound, generator)
    full = bound.jacobians.shape[1]

    def is_enough(size: int) -> bool:
        return bool(bound.output_loss(starts.best(size)) / 2 <= tolerance)

    dim = dim or 1 + bisect_left(range(1, min(full, len(starts.values))), True, key=is_enough)
    # With no residuals (α = 0) the eigenvectors are the exact minimum; past the model's rank J is zero.
    settled = not bound.residuals.any() or dim >= int((starts.values > 1e-24 * starts.values[0]).sum())
    basis = starts.candidates(dim)[0] if settled else SOLVERS[solver](starts, dim)
    if solver in ("auto", "adam") and not settled:  # any rotation is as good: put the responsive directions first
        basis = basis @ extend(principal_axes(bound.output_factor @ basis)[1], dim, generator)
    return basis, output_spectrum(bound, basis)


def output_spectrum(bound: Bound, basis: Tensor) -> Tensor:
    """The fall in J / 2 at each column of a basis (d_y, s), and at a few more."""
    further = principal_axes(reject(bound.output_factor, basis))[1][:, : min(TAIL, len(basis) - basis.shape[1])]
    basis = orthonormalize(torch.cat([basis, further], dim=1))
    along = bound.residuals @ basis
    slopes = basis.T @ bound.jacobians
    scores = reject(bound.residuals, basis) @ bound.jacobians
    squares = []
    for column in reversed(range(basis.shape[1])):  # the scores with ever fewer columns taken out
        squares.append(scores.square().sum())
        scores = scores + along[:, :, column, None] * slopes[:, None, column]
    return (
        (bound.spread_factor @ basis).square().sum(0) + torch.stack([*squares, scores.square().sum()]).diff().flip(0)
    ) / 2
