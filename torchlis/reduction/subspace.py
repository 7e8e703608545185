"""A whitening followed by a projection, as a layer."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchlis.conventions.arguments import as_count, as_vectors, describe
from torchlis.conventions.contexts import autograd, quiet_imports
from torchlis.conventions.labels import arrange, is_labelled, read_labelled
from torchlis.conventions.seeds import layer_generator, normal
from torchlis.linalg.bases import orthonormalize
from torchlis.reduction.saved_maps import below, whitening_for

TAIL = 10  # values of the spectrum beyond a basis, which are kept for its plot


def stiefel_parameter(basis: Tensor, requires_grad: bool = True) -> nn.Parameter:
    """Wrap orthonormal columns as a geoopt parameter, with no copy. The canonical metric would form d × d matrices."""
    with quiet_imports():
        import geoopt

    return geoopt.ManifoldParameter(
        basis.detach().contiguous(), manifold=geoopt.EuclideanStiefel(), requires_grad=requires_grad
    )


class Subspace(nn.Module):
    """The layer x ↦ Uᵀ z(x), of shape (..., d) -> (..., dim).

    It computes in the dtype of its basis, float64 unless converted, and answers in that of its input.

    Args:
        full_dim: The length of z.
        dim: The number of directions kept.
        transform: The whitening z(x): a callable with an `inv` method, such as a torch `Transform`.
            By default z = x.
        seed: Fixes the random starting basis. Without one, `torch.manual_seed` does.
        device: Torch's usual argument.
        dtype: Likewise.

    Attributes:
        basis: U, shape (full_dim, dim): a geoopt Stiefel parameter. Train it with
            `geoopt.optim.RiemannianAdam`, which keeps its columns orthonormal.
        spectrum: How much each column lowered the bound when `reduce` chose it, shape (dim,). For
            "pca" the variance along it, for "cca" its squared correlation; NaN for a random basis.
    """

    spectrum: Tensor
    transform: Any

    @autograd()
    def __init__(
        self,
        full_dim: int,
        dim: int,
        *,
        transform: Any = None,
        seed: int | None = None,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__()
        self.full_dim = as_count(full_dim, "full_dim")
        self.dim = as_count(dim, "dim", most=self.full_dim, limit=f"full_dim={full_dim}")
        if transform is not None and not (callable(transform) and hasattr(transform, "inv")):
            raise TypeError(
                f"transform must be callable and have an `inv`, as a torch Transform has; got {describe(transform)}."
            )
        # A module of our own, so that converting this layer does not convert the problem's.
        self.transform = copy.deepcopy(transform) if isinstance(transform, nn.Module) else transform
        self.basis = stiefel_parameter(orthonormalize(normal(layer_generator(seed, "basis"), self.full_dim, self.dim)))
        self.register_buffer("spectrum", torch.full((self.dim,), torch.nan, dtype=torch.float64))
        self.tail = self.spectrum[:0]
        self.to(device=device, dtype=dtype)

    def forward(self, x: Any) -> Tensor:
        """Reduced coordinates of x, (..., d) -> (..., dim)."""
        if is_labelled(x) and (labels := getattr(self.transform, "labels", None)):
            x = arrange(*read_labelled(x, "x", rows=getattr(x, "ndim", 1) > 1), labels, "x", "the layer")
        x = as_vectors(x, "x", getattr(self.transform, "size", self.full_dim))
        z = x.to(self.basis.dtype)
        return ((z if self.transform is None else self.transform(z)) @ self.basis).to(x.dtype)

    def decode(self, reduced: Any) -> Tensor:
        """The user's units again, with the discarded directions at zero; (..., dim) -> (..., d)."""
        reduced = as_vectors(reduced, "reduced", self.dim)
        z = reduced.to(self.basis.dtype) @ self.basis.T
        return (z if self.transform is None else self.transform.inv(z)).to(reduced.dtype)

    def extra_repr(self) -> str:
        return f"full_dim={self.full_dim}, dim={self.dim}"

    def _apply(self, *arguments: Any, **options: Any) -> "Subspace":
        super()._apply(*arguments, **options)
        self._keep_manifold()
        return self

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        if self.transform is None and (saved := below(state, f"{prefix}transform.")):
            self.transform = whitening_for(saved, self.full_dim).to(self.basis)
        super()._load_from_state_dict(state, prefix, *rest)
        self._keep_manifold()

    def _keep_manifold(self) -> None:
        if not hasattr(self.basis, "manifold"):  # `assign=True` and some moves leave a plain parameter
            self.basis = stiefel_parameter(self.basis, self.basis.requires_grad)

    def __deepcopy__(self, memo: dict) -> "Subspace":
        # Copying a geoopt parameter as a plain one would lose its manifold.
        memo.setdefault(id(self.basis), stiefel_parameter(self.basis.clone(), self.basis.requires_grad))
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(vars(self), memo))
        return twin


@autograd()
def subspace_of(basis: Tensor, spectrum: Tensor, transform: Any) -> Subspace:
    """The layer that has this very basis (d, k). `spectrum` may go on beyond k, into the directions left out."""
    layer = Subspace(1, 1, transform=transform, seed=0)
    layer.full_dim, layer.dim = basis.shape
    layer.basis = stiefel_parameter(basis)
    layer.spectrum, layer.tail = spectrum[: layer.dim].clone(), spectrum[layer.dim :][:TAIL].clone()
    return layer


def checked_basis(subspace: Subspace, name: str) -> Tensor:
    """A subspace's basis in float64, refused if an optimiser has pushed it off the manifold."""
    basis = subspace.basis.double()
    drift = (basis.detach().T @ basis.detach() - torch.eye(subspace.dim).to(basis)).abs().max()
    if not (drift.is_meta or drift < 1e-3):
        raise ValueError(
            f"{name}.basis is not orthonormal: UᵀU is off the identity by {drift:.2g}. Train it with "
            "geoopt.optim.RiemannianAdam, not a plain optimiser; `basis.proj_()` puts it back."
        )
    return basis
