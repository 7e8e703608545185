"""SciPy's orthonormal cosine transform (DCT-II), which is several times faster than one from torch's FFT.

Other devices and the compiler get it as a product with a matrix along each axis.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchlis.linalg.sizes import is_large


def cosine_transform(values: Tensor, axes: int, *, inverse: bool = False) -> Tensor:
    """The coefficients of grids along their last `axes`, or the grids of coefficients. It is differentiable."""
    needs_torch = torch.compiler.is_compiling() or not values.is_cpu
    if not needs_torch or is_large(*values.shape[-axes:]):
        return _Cosine.apply(values, axes, inverse)
    for _ in range(axes):
        waves = _waves(values.shape[-1], values.device).to(values.dtype)
        values = (values @ (waves if inverse else waves.T)).movedim(-1, -axes)
    return values


def _waves(size: int, device: torch.device) -> Tensor:
    """The transform along one axis as a matrix, with a row for each wave."""
    index = torch.arange(size, dtype=torch.float64, device=device)
    scales = ((1 + index.sign()) / size).sqrt()
    return scales[:, None] * (math.pi / size * index[:, None] * (index + 0.5)).cos()


def pointwise_variance(power: Tensor) -> Tensor:
    """Σ_k power_k φ_k(x)² at each point x: the variance of a field whose coefficients are independent."""
    for _ in range(power.ndim):  # along each axis, n φ_k² = 1 + cos(2π k (x + ½) / n) for k > 0
        size = power.shape[-1]
        waves = torch.fft.ifft(power * (1j * math.pi * torch.arange(size, dtype=power.dtype) / size).exp()).real
        power = (waves + power[..., 1:].sum(-1, keepdim=True) / size).movedim(-1, 0)
    return power


class _Cosine(torch.autograd.Function):
    """An orthogonal map: its derivative is itself, and its adjoint is its inverse."""

    @staticmethod
    def forward(values: Tensor, axes: int, inverse: bool) -> Tensor:
        from scipy import fft

        transform = fft.idctn if inverse else fft.dctn
        array = values.detach().cpu().numpy()
        result = transform(array, axes=range(-axes, 0), norm="ortho", workers=torch.get_num_threads())
        return torch.from_numpy(result).to(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.axes, ctx.inverse = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Cosine.apply(gradient, ctx.axes, not ctx.inverse), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *rest: None) -> Tensor:
        return _Cosine.apply(tangent, ctx.axes, ctx.inverse)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, values: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Cosine.apply(values.movedim(in_dims[0], 0), *rest), 0
