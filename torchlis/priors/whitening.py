"""Invertible maps from the user's units to coordinates in which a Gaussian is N(0, I)."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution, Independent, LowRankMultivariateNormal, MultivariateNormal, Normal

from torchlis.conventions.labels import Labels
from torchlis.conventions.seeds import normal
from torchlis.linalg.bases import principal_axes
from torchlis.linalg.memory import require_memory
from torchlis.linalg.sizes import is_large
from torchlis.priors.modes import Modes, coordinate_modes, dense_modes, independent_groups, join_modes, stretched_modes

GAUSSIANS = (Normal, MultivariateNormal, LowRankMultivariateNormal)
_SMALL_GROUPS = 256  # entries, whose product costs less than a call for each group would


def standard_log_density(z: Tensor) -> Tensor:
    """The log-density of N(0, I), up to a constant; (..., d) -> (...)."""
    return -0.5 * z.square().sum(-1)


class Whitening(nn.Module):
    """A map x ↦ z on rows of length `size`. As for a torch `Transform`, `inv` is the way back.

    Attributes:
        is_exact: Whether z is exactly N(0, I). If not, its density is N(0, I) exp(correction).
        is_affine: Whether the map is known to have a constant Jacobian.
        labels: The user's names for the entries of x, on the map of a whole prior or of all outputs.
    """

    size: int
    is_exact = True
    is_affine = False
    labels: Labels | None = None

    @property
    def dim(self) -> int:
        """The length of z."""
        return self.size

    def inv(self, z: Tensor) -> Tensor:
        """Map z back to the user's units."""
        raise NotImplementedError

    def correction(self, z: Tensor) -> Tensor:
        """Log of the density of z over that of N(0, I), up to a constant; (..., d) -> (...)."""
        return z.new_zeros(z.shape[:-1])

    def log_density(self, z: Tensor) -> Tensor:
        """The log-density of z, up to a constant; (..., d) -> (...)."""
        return self.correction(z) + standard_log_density(z)

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Independent draws of z, shape (count, d)."""
        return normal(generator, count, self.size)

    def log_determinant(self) -> Tensor:
        """ln |det ∂x/∂z|, for the maps that noise can have."""
        raise NotImplementedError

    def bounds(self) -> Tensor:
        """The lower and upper limit of each x, shape (2, d)."""
        return torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64).expand(2, self.size)

    def modes(self) -> Modes:
        """The directions of z, with how much each moves x. By default the entries are independent."""
        return coordinate_modes(torch.ones(self.size, dtype=torch.float64))

    def extra_repr(self) -> str:
        return f"size={self.size}"


class Diagonal(Whitening):
    """x = loc + scale z."""

    is_affine = True
    loc: Tensor
    scale: Tensor

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.size = len(loc)
        self.register_buffer("loc", loc)
        self.register_buffer("scale", scale)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.loc) / self.scale

    def inv(self, z: Tensor) -> Tensor:
        return self.loc + self.scale * z

    def log_determinant(self) -> Tensor:
        return self.scale.log().sum()


class Triangular(Whitening):
    """x = loc + L z, with L the Cholesky factor of the covariance."""

    is_affine = True
    loc: Tensor
    tril: Tensor

    def __init__(self, loc: Tensor, tril: Tensor) -> None:
        super().__init__()
        self.size = len(loc)
        self.register_buffer("loc", loc)
        self.register_buffer("tril", tril)

    def forward(self, x: Tensor) -> Tensor:
        rows = (x - self.loc).reshape(-1, self.size)
        return torch.linalg.solve_triangular(self.tril.T, rows, upper=True, left=False).reshape(x.shape)

    def inv(self, z: Tensor) -> Tensor:
        return self.loc + z @ self.tril.T

    def log_determinant(self) -> Tensor:
        return self.tril.diagonal().abs().log().sum()

    def modes(self) -> Modes:
        return dense_modes(self.tril)


class LowRank(Diagonal):
    """x = loc + scale (I + WWᵀ)^½ z, for the covariance diag(scale²) + FFᵀ and W = F / scale.

    That root stretches the orthonormal `axes` (d, k) by `stretch` (k,).
    """

    axes: Tensor
    stretch: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, axes: Tensor, stretch: Tensor) -> None:
        super().__init__(loc, scale)
        self.register_buffer("axes", axes)
        self.register_buffer("stretch", stretch)

    def forward(self, x: Tensor) -> Tensor:
        return self._stretched(super().forward(x), 1 / self.stretch)

    def inv(self, z: Tensor) -> Tensor:
        return super().inv(self._stretched(z, self.stretch))

    def log_determinant(self) -> Tensor:
        return super().log_determinant() + self.stretch.log().sum()

    def modes(self) -> Modes:
        return stretched_modes(self.axes, self.stretch)

    def _stretched(self, rows: Tensor, stretch: Tensor) -> Tensor:
        return rows + (rows @ self.axes * (stretch - 1)) @ self.axes.T


class Blocks(Whitening):
    """Independent parts, laid end to end."""

    def __init__(self, parts: Sequence[Whitening]) -> None:
        super().__init__()
        self.parts: Sequence[Whitening] = nn.ModuleList(parts)  # type: ignore[assignment]
        self.sizes = [part.size for part in parts]
        self.dims = [part.dim for part in parts]
        self.size = sum(self.sizes)
        self.is_exact = all(part.is_exact for part in parts)
        self.is_affine = all(part.is_affine for part in parts)

    @property
    def dim(self) -> int:
        return sum(self.dims)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part(piece) for part, piece in self._split(x, self.sizes)], dim=-1)

    def inv(self, z: Tensor) -> Tensor:
        return torch.cat([part.inv(piece) for part, piece in self._split(z, self.dims)], dim=-1)

    def correction(self, z: Tensor) -> Tensor:
        return torch.stack([part.correction(piece) for part, piece in self._split(z, self.dims)]).sum(0)

    def draw(self, count: int, generator: Generator) -> Tensor:
        return torch.cat([part.draw(count, generator) for part in self.parts], dim=-1)

    def log_determinant(self) -> Tensor:
        return torch.stack([part.log_determinant() for part in self.parts]).sum()

    def bounds(self) -> Tensor:
        return torch.cat([part.bounds() for part in self.parts], dim=-1)

    def modes(self) -> Modes:
        return join_modes([part.modes() for part in self.parts], [0, *accumulate(self.dims)])

    def _split(self, rows: Tensor, widths: list[int]) -> list[tuple[Whitening, Tensor]]:
        return list(zip(self.parts, rows.split(widths, dim=-1), strict=True))


class Groups(Blocks):
    """The diagonal blocks of one `Triangular`, whose modes are weighed as those of the whole."""

    def modes(self) -> Modes:
        parts = [(part.modes(), part.size**0.5) for part in self.parts]
        return join_modes(
            [modes._replace(variances=modes.variances * size) for modes, size in parts], [0, *accumulate(self.sizes)]
        )


def nothing() -> Whitening:
    """The map of no entries."""
    return Diagonal(*torch.empty(2, 0, dtype=torch.float64))


def join(parts: Sequence[Whitening]) -> Whitening:
    """Lay independent parts end to end."""
    return Blocks(parts) if len(parts) > 1 else parts[0] if parts else nothing()


def linear_part(whitening: Whitening, dim: int, reach: float = 1.0) -> Tensor:
    """The matrix L with x ≈ x(0) + L z, by secants from z = −reach to reach. LLᵀ is a Gaussian's covariance.

    The rows of missing outputs are zero.
    """
    require_memory(
        8 * 4 * dim**2,
        f"a dense covariance of size {dim:,}",
        "At this size use `solve` and `reduce`, which form none.",
    )
    steps = reach * torch.eye(dim, dtype=torch.float64)
    return ((whitening.inv(steps) - whitening.inv(-steps)) / (2 * reach)).nan_to_num(0.0).T


def unwrap(distribution: Distribution) -> Distribution:
    """Strip `Independent`, which changes nothing once a draw is flattened into a row."""
    return unwrap(distribution.base_dist) if isinstance(distribution, Independent) else distribution


def shape_of(distribution: Distribution) -> torch.Size:
    """The shape of one draw."""
    return torch.Size([*distribution.batch_shape, *distribution.event_shape])


def whiten_gaussian(gaussian: Distribution, name: str, *, keep: Tensor | None = None) -> Whitening:
    """Whiten one of `GAUSSIANS`, or its marginal on the entries where the mask `keep` is true."""
    loc = gaussian.mean.detach().cpu().double().flatten()
    keep = torch.ones_like(loc, dtype=torch.bool) if keep is None else keep
    if not loc[keep].isfinite().all():
        raise ValueError(f"{name} has a mean that is NaN or infinite. Give finite numbers.")
    if isinstance(gaussian, Normal):
        return Diagonal(loc[keep], _positive(gaussian.scale.cpu().flatten()[keep], name))

    def blocks(tensor: Tensor) -> Tensor:
        return tensor.detach().cpu().double().reshape(gaussian.batch_shape.numel(), gaussian.event_shape[0], -1)

    parts: list[Whitening] = []
    for index, kept in enumerate(keep.reshape(-1, gaussian.event_shape[0])):
        if not kept.any():
            continue
        mean = blocks(loc)[index, kept, 0]
        if isinstance(gaussian, LowRankMultivariateNormal):
            scale = _positive(blocks(gaussian.cov_diag)[index, kept, 0], name).sqrt()
            values, axes = principal_axes(_finite(blocks(gaussian.cov_factor)[index, kept], name).T / scale)
            parts.append(LowRank(mean, scale, axes, (1 + values).sqrt()))
        elif isinstance(gaussian, MultivariateNormal):
            tril = _finite(blocks(gaussian.scale_tril)[index].tril(), name)
            _positive(tril.diagonal(), name)
            parts.append(_by_groups(mean.clone(), tril if kept.all() else torch.linalg.qr(tril[kept].T).R.T))
    return join(parts)


def _by_groups(loc: Tensor, tril: Tensor) -> Whitening:
    """A large factor is kept as its diagonal blocks, with small neighbours together."""
    edges, starts = [0], independent_groups(tril) if is_large(len(loc)) else []
    for start, end in pairwise(starts):
        edges += [start] * (start > edges[-1] and end - edges[-1] > _SMALL_GROUPS)
    parts = (
        [Triangular(loc[a:b].clone(), tril[a:b, a:b].clone()) for a, b in pairwise([*edges, len(loc)])]
        if edges[1:]
        else []
    )
    return Groups(parts) if parts else Triangular(loc, tril)


def _finite(values: Tensor, name: str) -> Tensor:
    if not values.isfinite().all():
        raise ValueError(f"{name} has a covariance or scale that is NaN or infinite. Give finite numbers.")
    return values


def _positive(scales: Tensor, name: str) -> Tensor:
    scales = _finite(scales.detach().double(), name)
    if (scales <= 0).any():
        raise ValueError(
            f"{name} is not positive definite: it has a scale of {float(scales.min()):g}. "
            "Give every entry a scale above zero, or add a small number to the covariance's diagonal."
        )
    return scales
