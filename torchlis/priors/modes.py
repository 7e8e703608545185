"""The prior's modes: the directions of z that move the parameters most."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.seeds import seeded_globals
from torchlis.linalg.sizes import LARGEST_DENSE


class Modes(NamedTuple):
    """Orthonormal directions Q (d, k) in z, which need not be stored. Neighbours in this order are alike.

    Attributes:
        variances: The eigenvalues of the prior's correlation matrix along them, shape (k,). Correlations have
            no units, so neither has the order of the modes.
        project: z ↦ z Q, for rows (n, d).
        expand: w ↦ w Qᵀ, for rows (n, k).
    """

    variances: Tensor
    project: Callable[[Tensor], Tensor]
    expand: Callable[[Tensor], Tensor]

    def take(self, index: Tensor) -> "Modes":
        """Some of the modes."""
        return Modes(
            self.variances[index],
            lambda z: self.project(z)[:, index],
            lambda w: self.expand(w.new_zeros(len(w), len(self.variances)).index_copy_(1, index, w)),
        )


def coordinate_modes(variances: Tensor) -> Modes:
    """Those of a prior whose modes are the entries of z."""
    return Modes(variances, lambda z: z, lambda w: w)


def dense_modes(root: Tensor) -> Modes:
    """Those of x = L z for a triangular L (d, d). Groups that are independent of each other keep their own."""
    edges = independent_groups(root)
    return join_modes([_leading(root[a:b, a:b]) for a, b in pairwise(edges)], edges)


def independent_groups(root: Tensor) -> list[int]:
    """The edges of the diagonal blocks of a triangular matrix, from 0 to its size."""
    first = (root != 0).byte().argmax(1).flip(0).cummin(0).values.flip(0)
    return [*(first == torch.arange(len(root))).nonzero()[:, 0].tolist(), len(root)]


def stretched_modes(axes: Tensor, stretch: Tensor) -> Modes:
    """Those of a root that stretches orthonormal `axes` (d, r): these, and then all others, by reflections."""
    reflections = torch.geqrf(axes)
    variances = torch.cat([stretch.square(), stretch.new_ones(len(axes) - len(stretch))])
    return Modes(
        variances / variances.mean(),
        lambda z: torch.ormqr(*reflections, z, left=False),
        lambda w: torch.ormqr(*reflections, w, left=False, transpose=True),
    )


def join_modes(parts: Sequence[Modes], edges: Sequence[int]) -> Modes:
    """Those of independent parts, of which the i-th has the entries of z from edges[i] to edges[i + 1].

    A part's total counts as the root of its size: a lone parameter is seldom as slight as one cell of a field.
    """
    counts, spans = [len(part.variances) for part in parts], list(pairwise(edges))
    return Modes(
        torch.cat([part.variances / (b - a) ** 0.5 for part, (a, b) in zip(parts, spans, strict=True)]),
        lambda z: torch.cat([part.project(z[:, a:b]) for part, (a, b) in zip(parts, spans, strict=True)], dim=1),
        lambda w: torch.cat([part.expand(piece) for part, piece in zip(parts, w.split(counts, 1), strict=True)], dim=1),
    )


def _leading(root: Tensor) -> Modes:
    scaled = root / root.norm(dim=1, keepdim=True)
    if len(root) > LARGEST_DENSE:
        with seeded_globals(0):
            _, singular, axes = torch.svd_lowrank(scaled, LARGEST_DENSE, niter=1)
        variances = singular.square()
    else:
        variances, axes = (part.flip(-1) for part in torch.linalg.eigh(scaled.T @ scaled))
    return Modes(variances.clamp_min(1e-12), lambda z: z @ axes, lambda w: w @ axes.T)
