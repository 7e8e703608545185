"""A Gaussian that differs from N(0, I) within a subspace, and exact motion under it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.mcmc.densities import STANDARD, ClosedForm
from torchlis.mcmc.moves import Drift

WIDEST = 256  # up to this many dimensions, the subspace is the whole space


class Ellipse:
    """The distribution of z with Uᵀz ~ N(centre, root rootᵀ) and N(0, I) in the rest. `basis` is U (d, r); `None` is I.

    As a flow it splits the Hamiltonian: the motion under this Gaussian is a rotation, which has no error at
    any step size or dimension, and only what the target adds to it is a force.
    """

    def __init__(self, basis: Tensor | None, centre: Tensor, root: Tensor) -> None:
        self.basis = basis
        self.centre = centre
        self.root = root
        self.inverse = torch.linalg.inv(root)

    def enter(self, z: Tensor) -> Tensor:
        """Rows (n, d) in the coordinates u where the Gaussian is N(0, I)."""
        return self._within(z, lambda inner: (inner - self.centre) @ self.inverse.T)

    def leave(self, u: Tensor) -> Tensor:
        """The way back."""
        return self._within(u, lambda inner: self.centre + inner @ self.root.T)

    def force(self, u: Tensor, gradient: Tensor) -> Tensor:
        """The gradient in u of the log of the target over the Gaussian, from the target's in z."""
        return self._within(gradient, lambda inner: inner @ self.root) + u

    def drift_by(self, angle: Tensor) -> Drift:
        """The rotation of u and the momentum into each other."""
        cos = angle.cos()
        sin = angle.sin()
        return lambda u, momentum: ((cos * u).addcmul_(sin, momentum), (cos * momentum).addcmul_(sin, u, value=-1))

    @property
    def log_density(self) -> ClosedForm:
        """That of the Gaussian, not normalised."""

        def with_gradient(z: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = STANDARD.with_gradient(self.enter(z))
            return value, self._within(gradient, lambda inner: inner @ self.inverse)

        return ClosedForm(lambda z: STANDARD(self.enter(z)), with_gradient)

    def _within(self, rows: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        if self.basis is None:
            return change(rows)
        inner = rows @ self.basis
        return rows + (change(inner) - inner) @ self.basis.T
