"""What the data tell of the outputs under a density that couples them: the Fisher information F = E[s sᵀ].

Here s is the slope of the log-density in the outputs, and the mean is over the data that those outputs could give.
Unlike the curvature at the real data, F is never negative, whether an output sets a mean, a spread or a correlation.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Normal, kl_divergence

from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.sizes import blocks
from torchlis.noise.density import JOINT_GAUSSIANS, Density
from torchlis.priors.copies import unvalidated
from torchlis.priors.whitening import Diagonal, Triangular

_MOST_DENSE = 4096  # outputs, whose dense information takes a few seconds. More get its diagonal alone
_LEAST_SETS = 512  # of simulated data, which give each output's sd to 3%
_SETS_FOR_AN_OUTPUT = 8  # with which the sd is right to a third in the worst of all directions
_PROBES = 16  # random directions, which give the diagonal of a curvature
_GRAPH = 16  # copies of the data that a second derivative holds
_FLAT = 1e3  # the sd of an output of which the data tell nothing, over its size
_SINGULAR = 1e-8  # relative: the information that is left to a combination of outputs which the density never sees
_NEGLIGIBLE = 1e-40  # relative: correlations that decay into subnormal numbers slow every product tenfold


@autograd()
def informed_noise(density: Density, outputs: Tensor, u: Tensor) -> Diagonal | Triangular:
    """N(0, F⁻¹) on the outputs that the density uses, at outputs (m,) and whitened unknowns (k,)."""
    information = _information(density, outputs, u).nan_to_num(0.0, 0.0, 0.0)
    own = (information.diagonal() if information.ndim == 2 else information).abs()
    scales = own.rsqrt().where(own > 0, _FLAT * (1 + outputs[density.used].abs()))
    if information.ndim == 1:
        return Diagonal(0 * scales, scales)
    relative = information * scales * scales[:, None]
    relative.diagonal()[own == 0] = 1
    return Triangular(0 * scales, scales[:, None] * _root_of_inverse(relative))


def _information(density: Density, outputs: Tensor, u: Tensor) -> Tensor:
    """F, or its diagonal. That of a Gaussian is the curvature of a divergence, and any other is found by simulation.

    A distribution that cannot be sampled has only the curvature at the real data to offer.
    """
    with unvalidated():
        here = density.of_observed(outputs, u)
    size = len(density.data) ** (2 if isinstance(here, JOINT_GAUSSIANS) else 1) + len(outputs)

    def divergence(rows: Tensor) -> Tensor:
        with unvalidated():
            parts = kl_divergence(here, density.of_observed(rows, u))
        return parts if here.event_shape else parts[:, density.observed]

    if isinstance(here, (Normal, *JOINT_GAUSSIANS)):
        return _curvature(divergence, outputs, density.used, size)
    try:
        return _simulated(density, outputs, u, size)
    except NotImplementedError:
        return _curvature(lambda rows: -density.terms(rows, u), outputs, density.used, size)


def _simulated(density: Density, outputs: Tensor, u: Tensor, size: int) -> Tensor:
    """The mean of s sᵀ over sets of simulated data, each of which takes `size` numbers."""
    width = int(density.used.sum())
    is_dense = width <= _MOST_DENSE
    count = max(_LEAST_SETS, is_dense * _SETS_FOR_AN_OUTPUT * width)
    generator = make_generator(0, "information")
    total = outputs.new_zeros((width, width) if is_dense else (width,))
    for block in blocks(count, _GRAPH * size):
        copies = outputs.expand(block.stop - block.start, -1).clone()
        data = density.simulate(copies, density.unknowns.prior.inv(u), generator)
        (slopes,) = torch.autograd.grad(density.terms(copies.requires_grad_(), u, data).sum(), copies)
        slopes = slopes[:, density.used].nan_to_num(0.0, 0.0, 0.0)
        total += slopes.T @ slopes if is_dense else slopes.square().sum(0)
    return total / count


def _curvature(function: Callable[[Tensor], Tensor], outputs: Tensor, used: Tensor, size: int) -> Tensor:
    """The second derivatives in the `used` outputs of a function of rows, each of which takes `size` numbers."""
    width = int(used.sum())
    is_dense = width <= _MOST_DENSE
    directions = torch.eye(width).double() if is_dense else normal(make_generator(0, "signs"), _PROBES, width).sign()
    products = []
    for block in blocks(len(directions), _GRAPH * size):
        copies = outputs.expand(len(directions[block]), -1).clone().requires_grad_()
        (slopes,) = torch.autograd.grad(function(copies).sum(), copies, create_graph=True)
        along = (slopes[:, used] * directions[block]).sum() + 0 * copies.sum()  # the slopes may be constant
        products.append(torch.autograd.grad(along, copies)[0][:, used])
    return torch.cat(products) if is_dense else (torch.cat(products) * directions).mean(0)


def _root_of_inverse(matrix: Tensor) -> Tensor:
    """The lower factor of the inverse of a matrix with ±1 on its diagonal, once that is made positive definite."""
    # The factor of the reversed matrix gives it with one inversion.
    root, failed = torch.linalg.cholesky_ex(matrix.flip(0, 1))
    if failed or root.diagonal().min() ** 2 < _SINGULAR:
        values, axes = torch.linalg.eigh(matrix.flip(0, 1))
        root = torch.linalg.cholesky(axes * values.abs().clamp_min(_SINGULAR * values.abs().max()) @ axes.T)
    tril = torch.linalg.solve_triangular(root.flip(0, 1).T, torch.eye(len(root), dtype=root.dtype), upper=False)
    return tril.masked_fill_(tril.abs() < _NEGLIGIBLE * tril.diagonal()[:, None], 0)
