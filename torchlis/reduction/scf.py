"""The next output direction as a nonlinear eigenvalue problem, by self-consistent field iteration."""

import torch
from torch import Tensor

from torchlis.conventions.seeds import normal
from torchlis.linalg.bases import orthonormalize
from torchlis.reduction.bound import Bound
from torchlis.reduction.solvers import WarmStarts, complement, descend_column

_TOLERANCE = 1e-4
_MOST_ITERATIONS = 400


class _Field:
    """The problem of adding a unit vector u to a basis, in coordinates of that basis's complement.

    With C_g = A_g A_gᵀ, J(u) = J(0) − 2 uᵀ F u + Σ (uᵀC_g u)(uᵀM_g u), for F = Σ Sym(C_g M_g).
    Its stationary points are eigenvectors of F + B(u), with B(u) = −½ Σ (uᵀM_g u) C_g + (uᵀC_g u) M_g.
    """

    def __init__(self, bound: Bound, rest: Tensor) -> None:
        self.jacobians = rest.T @ bound.jacobians
        self.residuals = bound.residuals @ rest
        self.spreads = bound.spreads
        self.identity = torch.eye(rest.shape[1], dtype=rest.dtype)
        pulled = self.residuals @ self.jacobians @ self.jacobians.mT
        product = self._gram(self.jacobians.mT, self.spreads) + pulled.flatten(0, 1).T @ self.residuals.flatten(0, 1)
        self.fixed = (product + product.T) / 2

    def varying(self, vector: Tensor) -> Tensor:
        """B(u), for u of shape (k, 1)."""
        reach, misfit = (form[:, 0] for form in self._forms(vector))
        metric = self._gram(self.residuals, reach) + (reach @ self.spreads) * self.identity
        return -0.5 * (self._gram(self.jacobians.mT, misfit) + metric)

    def best_eigenvector(self, varying: Tensor) -> Tensor:
        """The eigenvector of F + B with the least J, shape (k, 1)."""
        vectors = torch.linalg.eigh(self.fixed + varying).eigenvectors
        reach, misfit = self._forms(vectors)
        return vectors[:, ((reach * misfit).sum(0) - 2 * (vectors * (self.fixed @ vectors)).sum(0)).argmin(), None]

    def _forms(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """uᵀC_g u and uᵀM_g u for each g and each column u."""
        reach = (self.jacobians.mT @ vectors).square().sum(1)
        return reach, self.spreads[:, None] + (self.residuals @ vectors).square().sum(1)

    @staticmethod
    def _gram(matrices: Tensor, weights: Tensor) -> Tensor:
        return (weights[:, None, None] * matrices).flatten(0, 1).T @ matrices.flatten(0, 1)


def iterate_column(starts: WarmStarts, basis: Tensor) -> Tensor:
    """The next column, with the damping, perturbation, reset and fallback of Bouillon and Dunbar."""
    rest = complement(basis)
    field = _Field(starts.bound, rest)

    def random_vector() -> Tensor:
        return orthonormalize(normal(starts.generator, rest.shape[1], 1))

    varying = field.varying(random_vector())
    damping = most_damping = 0.8
    errors: list[float] = []  # since the last reset
    undisturbed = 0  # iterations since the last reset or perturbation
    for _ in range(_MOST_ITERATIONS):
        vector = field.best_eigenvector(varying)
        fresh = field.varying(vector)
        errors.append(float((varying - fresh).norm()))
        undisturbed += 1
        if errors[-1] < _TOLERANCE:
            return rest @ vector
        if len(errors) - 1 - errors.index(min(errors)) > 40:
            fresh = field.varying(random_vector())
            damping = 1.0
            most_damping = max(0.01, 0.8 * most_damping)
            errors = []
            undisturbed = 0
        elif undisturbed > 20 and torch.tensor(errors[-21:], dtype=torch.float64).diff().min() >= -_TOLERANCE:
            damping = 1.0
            undisturbed = 0
        elif len(errors) == 1 or errors[-1] <= 1.01 * errors[-2]:
            damping = min(most_damping, 1.1 * damping)
        else:
            damping /= 2
        varying = varying.lerp(fresh, damping)
    return descend_column(starts, basis)
