"""The model's derivative products at some runs, in whitened units, and the linear fit that they give."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd
from torchlis.conventions.labels import arrange
from torchlis.linalg.sizes import FINER, blocks
from torchlis.problem.problem import InverseProblem
from torchlis.runs.results import match_outputs
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable, succeeded
from torchlis.surrogate.linear import LinearEmulator, every_sixth

_DEPENDENT = 1e-6  # a singular value of a run's cotangents, over their largest, that float32 cannot tell from zero


@dataclass(frozen=True)
class Sensitivities:
    """The `products` vᵀ∇G (p, d_x) with the `cotangents` v (p, d_y), at these rising `rows` (p,) of a table."""

    rows: Tensor
    cotangents: Tensor
    products: Tensor

    @classmethod
    @autograd()
    def of(cls, problem: InverseProblem, runs: Runs, table: RunTable) -> Self | None:
        """Those of the runs that are in their `table`. A product that involves an unobserved output is left out."""
        if not runs.derivatives or not (given := runs.derivatives.of_runs(succeeded(problem, runs).nonzero()[:, 0])):
            return None
        prior = problem.whitened.prior
        noise = problem.whitened.observations.whitening
        products = arrange(given.products, given.labels[0], prior.labels, "runs.derivatives", "the prior").double()
        vectors = match_outputs(problem, given.cotangents, given.labels[1], "runs.derivatives")[:, noise.observed]
        kept = vectors.count_nonzero(1) == given.cotangents.count_nonzero(1)
        rows = torch.arange(len(table)).repeat_interleave(given.counts)
        y = torch.zeros(vectors.shape, dtype=torch.float64, requires_grad=True)
        cotangents = torch.autograd.grad(noise.inv(y)[:, noise.observed], y, vectors.double())[0]
        inputs = table.inputs.dense()
        whitened = []
        for block in blocks(len(rows), FINER * problem.input_dim):
            z = inputs[rows[block]].requires_grad_()
            whitened.append(torch.autograd.grad(prior.inv(z), z, products[block])[0])
        return cls(rows, cotangents, torch.cat(whitened)).take(kept).usable()

    def take(self, chosen: Tensor) -> Self:
        """The products that a mask (p,) marks."""
        return type(self)(self.rows[chosen], self.cotangents[chosen], self.products[chosen])

    def usable(self) -> Self | None:
        """Those that are finite and have a cotangent, made orthonormal; or `None` if there are none."""
        some = self.take(self.products.isfinite().all(1) & self.cotangents.any(1))
        return some.orthonormal() if len(some.rows) else None

    @classmethod
    def join(cls, parts: Iterable[Self | None]) -> Self | None:
        """Those of ever later runs, as one."""
        columns = [(part.rows, part.cotangents, part.products) for part in parts if part]
        return cls(*map(torch.cat, zip(*columns, strict=True))) if columns else None

    def of_inputs(self, basis: Tensor) -> Self:
        """Along the columns of a basis (d_x, k)."""
        return replace(self, products=self.products @ basis)

    def of_outputs(self, matrix: Tensor) -> Self:
        """For the coordinates c (m,) of G = matrix @ c. What the matrix (d_y, m) leaves out counts as an error."""
        return replace(self, cotangents=self.cotangents @ matrix).orthonormal()

    def orthonormal(self) -> Self:
        """The same knowledge, with orthonormal cotangents at each run. So it does not matter which were chosen."""
        counts = self.rows.bincount()[self.rows]
        cotangents = torch.zeros_like(self.cotangents)
        products = torch.zeros_like(self.products)
        for count in counts.unique().tolist():
            index = (counts == count).nonzero().view(-1, count)
            left, singular, right = torch.linalg.svd(self.cotangents[index], full_matrices=False)
            counts_too = (singular > _DEPENDENT * singular[:, :1])[..., None]
            places = index[:, : singular.shape[1]]
            cotangents[places] = right * counts_too
            products[places] = torch.where(counts_too, left.mT @ self.products[index] / singular[..., None], 0)
        return type(self)(self.rows, cotangents, products).take(cotangents.any(1))


@dataclass(frozen=True)
class Lesson:
    """What an emulator learns from: `inputs` (n, k), `outputs` (n, m), and `sensitivities` in the same coordinates.

    Attributes:
        weights: On each run's squared errors, shape (n,).
        held: Marks the runs that only judge, shape (n,).
    """

    inputs: Tensor
    outputs: Tensor
    sensitivities: Sensitivities
    weights: Tensor
    held: Tensor

    @classmethod
    def of(cls, inputs: Tensor, outputs: Tensor, sensitivities: Sensitivities, weights: Tensor | None) -> Self:
        """That of a user's runs, with every sixth of those that have weight held out."""
        weights = torch.ones(len(inputs), dtype=torch.float64) if weights is None else weights
        LinearEmulator().fit(inputs[:, :1], outputs[:, :1], weights=weights)  # refuses bad weights before any training
        counted = weights > 0
        held = counted.masked_scatter(counted, every_sixth(int(counted.sum())))
        return cls(inputs, outputs, sensitivities, weights, held)

    @property
    def taught(self) -> Sensitivities:
        """Those of the other runs."""
        return self.sensitivities.take(~self.held[self.sensitivities.rows])

    def in_basis(self, basis: Tensor) -> Self:
        """With the inputs along orthonormal columns (k, r)."""
        return replace(self, inputs=self.inputs @ basis, sensitivities=self.sensitivities.of_inputs(basis))

    def linear_fit(self) -> tuple[Tensor, Tensor]:
        """The offset a (m,) and the slope B (k, m) that minimise Σ ‖y − a − x B‖² + k Σ ‖p − B v‖² + λ ‖B‖².

        Curvature adds about as much to the k entries of a product p together as to one output, hence the factor. The
        normal equations are XᵀX B + k B VᵀV + λ B = XᵀY + k PᵀV, which two eigenbases make diagonal. The held runs
        choose λ.
        """
        weights = self.weights * ~self.held
        centre, mean = (weights @ columns / weights.sum() for columns in (self.inputs, self.outputs))
        x = self.inputs - centre
        y = self.outputs - mean
        taught = self.taught
        weighted = taught.cotangents * (x.shape[1] * weights[taught.rows, None])
        of_inputs, left = torch.linalg.eigh(x.T * weights @ x)
        of_outputs, right = torch.linalg.eigh(taught.cotangents.T @ weighted)
        pull = left.T @ (x.T * weights @ y + taught.products.T @ weighted) @ right
        power = (of_inputs[:, None] + of_outputs).clamp_min(0)
        penalties = power.max().clamp_min(1e-200) * torch.logspace(-12, 1, 27, dtype=power.dtype)
        slopes = (left @ (pull / (power + penalty)) @ right.T for penalty in penalties)
        slope = min(slopes, key=lambda slope: self.score(y[self.held] - x[self.held] @ slope))
        return mean - centre @ slope, slope

    def score(self, errors: Tensor) -> float:
        """The typical size of errors (h, m) at the held runs, as `NeuralEmulator` measures it."""
        return float(self.weights[self.held] ** 1.5 @ errors.double().norm(dim=1).nan_to_num(torch.inf))
