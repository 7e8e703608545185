"""The modes of a large affine map, from products with it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd
from torchlis.linalg.sizes import in_blocks
from torchlis.priors.modes import Modes

_FEWEST, _MOST = 32, 512  # modes that are refined: the most is about what a budget probes one by one
_NUMBERS = 2**23  # in their products, which then take a few seconds
_SLIGHTEST = 1e-12  # variance, which rounding would make negative


@autograd()
def transposed_product(affine: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Lᵀ x for rows x (n, d), where `affine` is z ↦ c + L z."""
    origin = torch.zeros(rows.shape, dtype=rows.dtype, requires_grad=True)
    return torch.autograd.grad(affine(origin), origin, rows)[0]


def refined_modes(affine: Callable[[Tensor], Tensor], rough: Modes) -> Modes:
    """Rough modes by falling variance, with the leading ones turned into the eigenvectors of LᵀL within their span.

    `affine` is z ↦ c + L z, in units of each entry's sd.
    """
    rough = rough.take(rough.variances.argsort(descending=True, stable=True))
    total = len(rough.variances)
    count = min(max(_NUMBERS // total, _FEWEST), _MOST, total)

    def gram_rows(weights: Tensor) -> Tensor:
        z = rough.expand(torch.nn.functional.pad(weights, (0, total - count)))
        moves = affine(z) - affine(torch.zeros_like(z[:1]))
        return rough.project(transposed_product(affine, moves))[:, :count]

    values, axes = torch.linalg.eigh(in_blocks(gram_rows, torch.eye(count, dtype=torch.float64), total))
    axes = axes.flip(1)

    def turned(weights: Tensor, rotation: Tensor) -> Tensor:
        return torch.cat([weights[:, :count] @ rotation, weights[:, count:]], dim=1)

    return Modes(
        torch.cat([values.flip(0).clamp_min(_SLIGHTEST), rough.variances[count:]]),
        lambda z: turned(rough.project(z), axes),
        lambda w: rough.expand(turned(w, axes.T)),
    )
