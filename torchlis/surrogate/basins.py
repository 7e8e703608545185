"""Where an emulator can be trusted: the basins that a search found, as Gaussians that are wider than the posterior.

An emulator has no runs elsewhere, and chains that came from the prior would find modes that it invents there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlis.linalg.bases import spectral
from torchlis.mcmc.ellipse import WIDEST
from torchlis.surrogate.linearization import Jacobian, Linearization

# Levels whose Gaussians are ten and three times as wide as the posterior's. The first holds its skewed tails, and the
# second stays clear of the next mode.
COVER = 0.01
_APART = 0.1
_SPREAD = 4  # times the runs' covariance, so that a part with a twentieth of them is about two sd from the mean


def cover_of(inputs: Tensor, weights: Tensor, within: Tensor) -> list[Tensor]:
    """The mean (r,) and covariance (r, r) of a Gaussian that holds weighted points (n, r), each with this spread."""
    shares = weights / weights.sum()
    between = (inputs - shares @ inputs).T * shares @ (inputs - shares @ inputs)
    return [shares @ inputs, spectral(within + _SPREAD * between, lambda values: values.clamp_max(1))]


def tempered_covariance(jacobian: Jacobian, basis: Tensor, level: float = COVER) -> Tensor:
    """That of a linear model's posterior at level α, in a basis (d_x, r)."""
    slopes = basis.T @ jacobian.inputs * jacobian.singular
    return spectral(slopes @ slopes.T, lambda values: 1 / (1 + level * values.clamp_min(0)))


class Basins(NamedTuple):
    """A Gaussian on each of k basins, with `means` (k, r) and `covariances` (k, r, r) in the reduced inputs."""

    means: Tensor
    covariances: Tensor

    @classmethod
    def of(cls, linears: Sequence[Linearization], basis: Tensor, inputs: Tensor, weights: Tensor) -> Self:
        """From the linear model at each floor, widened to hold the nearest of the weighted runs (n, r)."""
        first = cls(
            torch.stack([linear.modes.expand(linear.centre[None])[0] @ basis for linear in linears]),
            torch.stack([tempered_covariance(linear.jacobian(WIDEST), basis, _APART) for linear in linears]),
        )
        nearest = first.nearest(inputs)
        one = weights.new_ones(1)
        covers = (
            cover_of(torch.cat([end[None], inputs[nearest == k]]), torch.cat([one, weights[nearest == k]]), within)
            for k, (end, within) in enumerate(zip(*first, strict=True))
        )
        return cls(*map(torch.stack, zip(*covers, strict=True)))

    def nearest(self, positions: Tensor) -> Tensor:
        """The basin (n,) of each row, by the mean of their precisions. Columns beyond the r-th are ignored."""
        return self.finder()(positions)

    def finder(self) -> Callable[[Tensor], Tensor]:
        """`nearest`, for many calls."""
        precision = spectral(self.covariances, lambda values: 1 / values.clamp_min(1e-15)).mean(0)
        root = spectral(precision, lambda values: values.abs().sqrt())
        means = self.means @ root
        return lambda positions: torch.cdist(positions[:, : len(root)].detach() @ root, means).argmin(1)

    def cover(self, some: Sequence[int]) -> list[Tensor]:
        """The mean and covariance of one Gaussian that holds some of them."""
        return cover_of(self.means[some], self.means.new_ones(len(some)), self.covariances[some].mean(0))
