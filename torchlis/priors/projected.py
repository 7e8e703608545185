"""What a prior with unknown variograms says of a few directions of z, and of the rest given those."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.priors.refined import transposed_product
from torchlis.priors.uncertain import Knot, UncertainField
from torchlis.priors.whitening import Blocks


class Gaussians(NamedTuple):
    """N(means, roots rootsᵀ) for each of n values of θ, and `log_weights` (n,): ln p(θ, the fields' measurements)."""

    means: Tensor
    roots: Tensor
    log_weights: Tensor


class _Seen(NamedTuple):
    """A field at a `place` in z, of which t has the linear functions `rows` (q, size)."""

    place: slice
    field: UncertainField
    rows: Tensor
    grams: dict[Knot, Tensor]

    def covariances(self, theta: Tensor) -> Tensor:
        """Its part of those of t, shape (n, q, q)."""
        weights = self.field.weights(theta)
        for knot in weights.keys() - self.grams.keys():
            factor = transposed_product(self.field.root(knot).inv, self.rows)
            self.grams[knot] = factor @ factor.T
        return torch.tensordot(torch.stack([*weights.values()], 1), torch.stack([self.grams[k] for k in weights]), 1)


class ProjectedPrior:
    """Given θ, the fields' measurements and x_r = Uᵀz are one Gaussian vector t. Rows u (n, k) are θ, whitened.

    Args:
        fields: Each with the place of its first entry in z. All other entries of z are N(0, I).
        basis: U, shape (d_x, r).

    Attributes:
        size: d_x.
        dim: r.
    """

    def __init__(self, fields: Sequence[tuple[int, UncertainField]], basis: Tensor) -> None:
        self.size, self.dim = basis.shape
        self.hyperprior = Blocks([field.hyperprior for _, field in fields])
        self._values = torch.cat([field.measured.values for _, field in fields])
        self._stds = torch.cat([field.measured.stds for _, field in fields])
        self._mean = torch.cat([0 * self._values, basis.new_zeros(self.dim)])
        self._rest = basis.clone()
        self._seen: list[_Seen] = []
        first = 0
        for start, field in fields:
            place = slice(start, start + field.size)
            measuring = basis.new_zeros(len(self._values), field.size)
            measuring[first + torch.arange(len(field.measured.places)), field.measured.places] = 1
            first += len(field.measured.places)
            rows = torch.cat([measuring, transposed_product(field, basis[place].T)]) if basis.numel() else measuring
            self._seen.append(_Seen(place, field, rows, {}))
            self._mean += torch.cat([measuring @ field.loc, field(field.loc) @ basis[place]])
            self._rest[place] = 0
        self._known = torch.block_diag(self._stds.square().diag(), self._rest.T @ self._rest)

    @property
    def width(self) -> int:
        """The numbers that one row of u takes to work with."""
        return len(self._mean) ** 2 + 1

    def gaussians(self, u: Tensor) -> Gaussians:
        """Those of x_r."""
        count = len(self._values)
        roots = self._roots(u)
        measured = roots[:, :count, :count]
        gaps = torch.linalg.solve_triangular(measured, (self._values - self._mean[:count])[:, None], upper=False)
        log_weights = self.hyperprior.log_density(u) - gaps.square().sum((1, 2)) / 2 - log_volumes(measured)
        return Gaussians(
            self._mean[count:] + (roots[:, count:, :count] @ gaps)[..., 0], roots[:, count:, count:], log_weights
        )

    def lift(self, u: Tensor, reduced: Tensor, generator: Generator, spread: Tensor | float = 1.0) -> Tensor:
        """Draws of z (n, d_x) given θ and x_r (n, r), with their sd times `spread`.

        A free draw is moved by the kriging of what it misses, which is Matheron's rule.
        """
        thetas = self.thetas(u)
        z = spread * normal(generator, len(u), self.size)
        drawn = self._mean + torch.cat(
            [spread * self._stds * normal(generator, len(u), len(self._stds)), z @ self._rest], 1
        )
        scatters = [torch.zeros_like(z[:, seen.place]) for seen in self._seen]
        for seen, theta, scatter in zip(self._seen, thetas, scatters, strict=True):
            for root, rows, weights in seen.field.roots(theta):
                scatter[rows] += weights.sqrt() * root.inv(normal(generator, len(rows), root.size))
            drawn += scatter.mul_(spread) @ seen.rows.T
        missed = torch.cat([self._values.expand(len(u), -1), reduced], dim=1) - drawn
        pulls = torch.cholesky_solve(missed[..., None], self._roots(u))[..., 0]
        z += pulls[:, len(self._values) :] @ self._rest.T
        for seen, theta, scatter in zip(self._seen, thetas, scatters, strict=True):
            z[:, seen.place] = seen.field(
                seen.field.loc + scatter + seen.field.times_covariance(theta, pulls @ seen.rows)
            )
        return z

    def thetas(self, u: Tensor) -> Sequence[Tensor]:
        """The rows θ of each field."""
        return self.hyperprior.inv(u).split(self.hyperprior.sizes, dim=1)

    def _roots(self, u: Tensor) -> Tensor:
        """The Cholesky factors of the covariances of t. One that rounding ruins is NaN."""
        parts = (seen.covariances(theta) for seen, theta in zip(self._seen, self.thetas(u), strict=True))
        roots, failed = torch.linalg.cholesky_ex(sum(parts, self._known))
        return roots.masked_fill_(failed[:, None, None] > 0, torch.nan)


def log_volumes(roots: Tensor) -> Tensor:
    """ln det of triangular matrices, (..., r, r) -> (...)."""
    return roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
