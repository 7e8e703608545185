"""Log-densities and their gradients, which come in closed form if they are known, and else from autograd."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd

LogDensity = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class ClosedForm:
    """A `log_density` (n, d) -> (n,), and a quicker way than autograd to get it `with_gradient` (n, d).

    It `is_partial` if that still takes autograd for a part of the density. A `coarse` one is rounded, and quicker yet.
    """

    log_density: LogDensity
    with_gradient: Callable[[Tensor], tuple[Tensor, Tensor]]
    is_partial: bool = False
    coarse: LogDensity | None = None

    def __call__(self, positions: Tensor) -> Tensor:
        return self.log_density(positions)


def _standard(z: Tensor) -> Tensor:
    return -0.5 * torch.linalg.vecdot(z, z)


STANDARD = ClosedForm(_standard, lambda z: (_standard(z), -z))  # N(0, I), not normalised


def differentiate(log_density: LogDensity, positions: Tensor) -> tuple[Tensor, Tensor]:
    """The values (n,) and the gradients (n, d) at positions with no autograd history."""
    if isinstance(log_density, ClosedForm):
        return log_density.with_gradient(positions)
    with autograd():
        points = positions.clone().requires_grad_()
        values = log_density(points)
        return values.detach(), torch.autograd.grad(values.sum(), points)[0]


def coarsest(log_density: LogDensity) -> LogDensity:
    """The quickest form of a density, for where its rounding does no harm."""
    return (isinstance(log_density, ClosedForm) and log_density.coarse) or log_density


def tempered(log_prior: LogDensity, log_likelihood: LogDensity, alpha: float) -> LogDensity:
    """The density prior × likelihood^α. It has a closed form if both parts have."""

    def log_density(z: Tensor) -> Tensor:
        return log_prior(z) + alpha * log_likelihood(z)

    def with_gradient(z: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = differentiate(log_prior, z)
        more, steeper = differentiate(log_likelihood, z)
        return value.add(more, alpha=alpha), gradient.add(steeper, alpha=alpha)

    if not isinstance(log_prior, ClosedForm) or not isinstance(log_likelihood, ClosedForm):
        return log_density
    has_coarse = log_prior.coarse or log_likelihood.coarse
    coarse = tempered(coarsest(log_prior), coarsest(log_likelihood), alpha) if has_coarse else None
    return ClosedForm(log_density, with_gradient, log_prior.is_partial or log_likelihood.is_partial, coarse)


def excluding(log_density: LogDensity, is_outside: Callable[[Tensor], Tensor]) -> LogDensity:
    """The density that is zero at the positions (n, d) which a test marks."""

    def inside(z: Tensor) -> Tensor:
        return log_density(z).masked_fill(is_outside(z), -torch.inf)

    def with_gradient(z: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = differentiate(log_density, z)
        return value.masked_fill(is_outside(z), -torch.inf), gradient

    if not isinstance(log_density, ClosedForm):
        return inside
    coarse = log_density.coarse and excluding(log_density.coarse, is_outside)
    return ClosedForm(inside, with_gradient, log_density.is_partial, coarse)
