"""A Gaussian field whose sd and length scales are unknown."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlis.priors.copies import Shared
from torchlis.priors.grids import OnGrid
from torchlis.priors.modes import Modes
from torchlis.priors.points import AtPoints
from torchlis.priors.refined import transposed_product
from torchlis.priors.whitening import Blocks, Whitening

# Between knots of ln ℓ, for each unknown length. Interpolating between them errs by a few percent in the finest modes.
_STEP = 1 / 8
_FARTHEST = 10.0  # of ln ℓ from its median: by then a field is all nugget, or one constant
_KEPT_BYTES = 2**30  # of the maps at the knots

Knot = tuple[int, ...]


class Measurements(NamedTuple):
    """x[places] = values + stds N(0, I), each of shape (k,)."""

    places: Tensor
    values: Tensor
    stds: Tensor


class UncertainField(Whitening):
    """x ~ N(loc, σ² C(ℓ)), given some `measured` points. Its unknowns are the rows θ = (σ, ℓ) of the `hyperprior`.

    The model never sees θ. So z stays that of the one `field` at their medians, and is not quite N(0, I). C is
    interpolated between knots of ℓ, since a new length takes a new factorisation.

    Args:
        hyperprior: Its two parts are σ, and one length or one for each axis. Known ones are fixed in it.
        scale: The field's sd (n,) at σ = 1.
    """

    loc: Tensor
    scale: Tensor

    def __init__(
        self, field: Whitening, layout: OnGrid | AtPoints, hyperprior: Blocks, loc: Tensor, scale: Tensor, measured: Any
    ) -> None:
        super().__init__()
        self.field = field
        self.layout = layout
        self.hyperprior = hyperprior
        self.measured = Measurements(*measured)
        self.size = field.size
        self.is_affine = True
        self.register_buffer("loc", loc)
        self.register_buffer("scale", scale)
        self._roots = Shared({})

    def forward(self, x: Tensor) -> Tensor:
        return self.field(x)

    def inv(self, z: Tensor) -> Tensor:
        return self.field.inv(z)

    def modes(self) -> Modes:
        return self.field.modes()

    def given(self, field: Whitening, more: Measurements) -> "UncertainField":
        """The same with more measurements, on which the new `field` is conditioned."""
        measured = [torch.cat(pair) for pair in zip(self.measured, more, strict=True)]
        return UncertainField(field, self.layout, self.hyperprior, self.loc, self.scale, measured)

    def unknowns(self, theta: Tensor) -> dict[str, Tensor]:
        """The columns of θ (n, ·) that are not known, by name."""
        named = {"std": theta[:, 0], "length_scale": theta[:, 1:].squeeze(1)}
        return {name: named[name] for name, part in zip(named, self.hyperprior.parts, strict=True) if part.dim}

    def roots(self, theta: Tensor) -> Iterator[tuple[Whitening, Tensor, Tensor]]:
        """Maps ε ↦ L ε, each with some rows of θ (n, ·) and their weights w. A row's covariance is Σ w LLᵀ."""
        for knot, weights in self.weights(theta).items():
            rows = weights.nonzero()[:, 0]
            yield self.root(knot), rows, weights[rows, None]

    def times_covariance(self, theta: Tensor, vectors: Tensor) -> Tensor:
        """Each of the vectors (n, size) times σ² C(ℓ) at its own row of θ."""
        products = torch.zeros_like(vectors)
        for root, rows, weights in self.roots(theta):
            products[rows] += weights * root.inv(transposed_product(root.inv, vectors[rows]))
        return products

    def weights(self, theta: Tensor) -> dict[Knot, Tensor]:
        """The weight (n,) of each knot's covariance in that of each row of θ."""
        places = (theta[:, 1:] / self._median_lengths()).log().clamp(-_FARTHEST, _FARTHEST) / self._step
        below = places.floor()
        weights: dict[Knot, Tensor] = {}
        for corner in torch.tensor(list(product((0, 1), repeat=places.shape[1]))):
            knots = (below + corner).long()
            shares = (1 - (places - knots).abs()).prod(1)
            for knot in knots[shares > 0].unique(dim=0):
                key = tuple(knot.tolist())
                weights[key] = weights.get(key, 0) + theta[:, 0].square() * shares * (knots == knot).all(1)
        return weights

    def root(self, knot: Knot) -> Whitening:
        """The map of x − loc at σ = 1 and the lengths of a knot, with no measurements."""
        kept = self._roots.value
        if knot in kept:
            return kept[knot]
        lengths = self._median_lengths() * (self._step * torch.tensor(knot).double()).exp()
        kept[knot] = root = self.layout.field(0 * self.loc, self.scale, lengths)
        if len(kept) * sum(buffer.nbytes for buffer in root.buffers()) > _KEPT_BYTES:
            del kept[next(iter(kept))]
        return root

    @property
    def _step(self) -> float:
        return _STEP * max(self.hyperprior.parts[1].dim, 1)

    def _median_lengths(self) -> Tensor:
        return medians(self.hyperprior)[1:]


def medians(hyperprior: Whitening) -> Tensor:
    """The θ at u = 0."""
    return hyperprior.inv(torch.zeros(hyperprior.dim, dtype=torch.float64))


def has_unknown_variogram(prior: Whitening) -> bool:
    """Whether one of its fields has."""
    return any(isinstance(part, UncertainField) for part in prior.modules())


def refuse_unknown_variogram(prior: Any, what: str) -> None:
    """For `what` takes z to be N(0, I)."""
    if isinstance(prior, Whitening) and has_unknown_variogram(prior):
        raise ValueError(
            f"{what} needs a field's std and length_scale to be known, but this prior has a distribution for one. "
            "Give numbers for both. Only `solve` and `sample` infer them, beside parts that are mapped exactly."
        )
