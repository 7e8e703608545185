"""Minimising J(V), or another loss on a basis, with Riemannian Adam."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchlis.conventions.contexts import autograd, quiet_imports
from torchlis.linalg.bases import extend, orthonormalize, principal_axes, reject, spectral
from torchlis.reduction.bound import Bound
from torchlis.reduction.subspace import stiefel_parameter

# The first step turns a basis by about 10°, and the short memories suit runs of a few dozen steps.
_RATE, _BETAS = 0.2, (0.8, 0.99)
_COLUMN_STEPS = 100  # one column has settled by then


class WarmStarts:
    """Cheap output bases of any size, from the data-free eigenvectors and the typical residual."""

    def __init__(self, bound: Bound, generator: Generator) -> None:
        self.bound = bound
        self.generator = generator
        self.values, self.axes = principal_axes(bound.output_factor)
        # The leading axis of the residuals: their mean, wherever that matters.
        self.residual = principal_axes(bound.residuals.flatten(0, 1))[1][:, :1]

    def candidates(self, dim: int) -> list[Tensor]:
        """The leading eigenvectors, and the same with the residual in place of the last."""
        plain = extend(self.axes, dim, self.generator)
        return [plain, orthonormalize(torch.cat([plain[:, :-1], self.residual], dim=1))]

    def best(self, dim: int) -> Tensor:
        """The candidate with the lower J."""
        return min(self.candidates(dim), key=lambda basis: float(self.bound.output_loss(basis)))


def stretch_for(factor: Tensor, values: Tensor, dim: int, *more: Tensor) -> Tensor:
    """T such that a loss on span(T W) is about equally curved in every entry of W (d, dim).

    The loss is like ‖F (I − VVᵀ)‖² for a `factor` F, whose eigenvalues are `values`, and for `more` rows as they are.
    The eigenvalues span many orders, and Riemannian Adam has one step size for a whole basis.
    """
    last = values[min(dim, len(values)) - 1].clamp_min(1e-12 * values[0] + 1e-300)
    rows = torch.cat([factor / last.sqrt(), *more])
    return spectral(rows.T @ rows, lambda values: (1 + values.clamp_min(0)).sqrt())


@autograd()
def descend(loss: Callable[[Tensor], Tensor], start: Tensor, stretch: Tensor, steps: int) -> Tensor:
    """Minimise loss(V) over V = orth(T W), with W a Stiefel parameter. Returns the best V met."""
    with quiet_imports():
        from geoopt.optim import RiemannianAdam

    best = start
    least = float(loss(start).detach())
    parameter = stiefel_parameter(orthonormalize(torch.linalg.solve(stretch, start)))
    optimizer = RiemannianAdam([parameter], betas=_BETAS)
    for step in range(steps):
        basis = orthonormalize(stretch @ parameter)
        value = loss(basis)
        if not value > 0:
            break
        if value < least:
            best = basis.detach()
            least = float(value.detach())
        optimizer.param_groups[0]["lr"] = _RATE * (1 - step / steps)
        parameter.grad = torch.autograd.grad(value.log(), parameter)[0].nan_to_num(0.0, 0.0, 0.0)
        optimizer.step()
    return best


def solve_jointly(starts: WarmStarts, dim: int, steps: int, *, every_start: bool) -> Tensor:
    """All columns at once, from the best warm start or from each of them."""
    bound = starts.bound
    loss = starts.bound.output_loss
    stretch = stretch_for(bound.output_factor, starts.values, dim, bound.residuals.flatten(0, 1))
    origins = starts.candidates(dim) if every_start else [starts.best(dim)]
    return min((descend(loss, origin, stretch, steps) for origin in origins), key=lambda basis: float(loss(basis)))


def solve_nested(starts: WarmStarts, dim: int, next_column: Callable[[WarmStarts, Tensor], Tensor]) -> Tensor:
    """One column at a time, each the best given those before it."""
    basis = starts.axes[:, :0]
    for _ in range(dim):
        basis = orthonormalize(torch.cat([basis, next_column(starts, basis)], dim=1))
    return basis


def descend_column(starts: WarmStarts, basis: Tensor) -> Tensor:
    """The next column, by Riemannian Adam on the sphere of directions orthogonal to `basis`."""
    rest = complement(basis)

    def loss(column: Tensor) -> Tensor:
        return starts.bound.output_loss(torch.cat([basis, rest @ column], dim=1))

    leading = principal_axes(reject(starts.bound.output_factor, basis))[1][:, :1]
    origins = [orthonormalize(rest.T @ column) for column in (leading, starts.residual)]
    stretch = torch.eye(rest.shape[1], dtype=rest.dtype)
    found = [descend(loss, origin, stretch, _COLUMN_STEPS) for origin in origins]
    return rest @ min(found, key=lambda column: float(loss(column)))


def complement(basis: Tensor) -> Tensor:
    """An orthonormal basis of all directions orthogonal to the columns (d, k); shape (d, d − k)."""
    return torch.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
