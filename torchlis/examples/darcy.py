"""Steady flow through a porous square, −∇·(a ∇p) = 100, with p = 0 on its edge."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchlis.conventions.arguments import as_count, as_vectors
from torchlis.conventions.seeds import make_generator
from torchlis.examples.simulation import pose
from torchlis.problem.problem import InverseProblem

_SOURCE = 100.0


class Darcy(nn.Module):
    """From cosine coefficients of log a, shape (n, modes), to p at 7 × 7 sensors, shape (n, 49).

    log a = Σ u_k √λ_k φ_k, with λ_k = (π²‖k‖² + 9)⁻². The equation is solved by central differences
    on `cells` × `cells` squares, with a taken midway between nodes.
    """

    waves: Tensor
    amplitudes: Tensor

    def __init__(self, modes: int = 64, cells: int = 32) -> None:
        super().__init__()
        self.cells = as_count(cells, "cells", least=8)
        if self.cells % 8:
            raise ValueError(f"cells={cells} puts the sensors between nodes. Use a multiple of 8.")
        reach = range(2 * math.isqrt(as_count(modes, "modes")) + 2)
        pairs = sorted(product(reach, reach), key=lambda k: (k[0] ** 2 + k[1] ** 2, k))[1 : modes + 1]
        waves = math.pi * torch.tensor(pairs, dtype=torch.float64)
        self.register_buffer("waves", waves)
        self.register_buffer("amplitudes", 2 ** ((waves > 0).double().sum(1) / 2) / (waves.square().sum(1) + 9))

    def forward(self, u: Tensor) -> Tensor:
        ticks = torch.linspace(0, 1, 2 * self.cells + 1, dtype=u.dtype)
        nodes, middles = ticks[2:-1:2], ticks[1::2]
        rows = u.reshape(-1, u.shape[-1])
        faces = self._field(rows, middles, nodes).exp(), self._field(rows, nodes, middles).exp()
        stride = self.cells // 8
        pressure = _SOURCE / self.cells**2 * _Pressure.apply(*faces)
        return pressure[:, stride - 1 :: stride, stride - 1 :: stride].reshape(*u.shape[:-1], 49)

    def log_permeability(self, u: Any) -> Tensor:
        """The field log a at the nodes, (..., modes) -> (..., cells + 1, cells + 1), indexed [ξ₁, ξ₂]."""
        ticks = torch.linspace(0, 1, self.cells + 1, dtype=self.waves.dtype)
        return self._field(as_vectors(u, "u", len(self.waves)).to(ticks), ticks, ticks)

    def _field(self, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
        shapes = (self.waves[:, :1] * first).cos()[:, :, None] * (self.waves[:, 1:] * second).cos()[:, None]
        return torch.tensordot(u * self.amplitudes, shapes, dims=1)


class _Pressure(torch.autograd.Function):
    """Solve K(a) p = 1 by banded Cholesky. The gradient takes one more solve with the same factor.

    The arguments are a on the faces across each axis, shapes (n, m + 1, m) and (n, m, m + 1), for
    m × m inner nodes.
    """

    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor) -> Tensor:
        from scipy.linalg.lapack import dpbsv

        count, side = len(first), first.shape[2]
        diagonals = (first[:, 1:] + first[:, :-1] + second[:, :, 1:] + second[:, :, :-1]).flatten(1).numpy()
        beside = -nn.functional.pad(second[:, :, 1:-1], (0, 1)).flatten(1).numpy()
        below = -first[:, 1:].flatten(1).numpy()
        pressures, ctx.factors = np.empty((count, side * side)), []
        for row in range(count):
            band = np.zeros((side + 1, side * side), order="F")
            band[0], band[1], band[side] = diagonals[row], beside[row], below[row]
            factor, pressure, failed = dpbsv(band, np.ones(side * side), lower=1, overwrite_ab=1)
            pressures[row] = np.nan if failed else pressure
            if any(ctx.needs_input_grad):
                ctx.factors.append(factor)
        result = torch.from_numpy(pressures).reshape(count, side, side).to(first)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        from scipy.linalg.lapack import dpbtrs

        loads = gradient.flatten(1).numpy()
        adjoints = np.stack([dpbtrs(factor, load, lower=1)[0] for factor, load in zip(ctx.factors, loads, strict=True)])
        fields = torch.stack([ctx.saved_tensors[0], torch.from_numpy(adjoints).reshape_as(gradient).to(gradient)])
        padded = nn.functional.pad(fields, (1, 1, 1, 1))
        return -padded[..., 1:-1].diff(dim=2).prod(0), -padded[:, :, 1:-1].diff(dim=3).prod(0)


def darcy(
    *, modes: int = 64, cells: int = 32, noisy: bool = False, data: Any = None, seed: int | None = 0
) -> InverseProblem:
    """Find a log-permeability field from 49 pressures, with prior N(0, I) and noise of sd 0.01.

    The data come from a grid four times finer than the model's. `problem.forward.log_permeability(u)`
    gives the field of any parameters.

    Args:
        modes: The number of cosine coefficients, d_x.
        cells: Squares along each side of the model's grid; a multiple of 8.
        noisy: Add the noise to every run, which makes the problem stochastic. The plain model is
            then `problem.forward.model`.
        data: Pressures (49,) in place of the simulated ones.
        seed: Fixes the truth and the data.
    """
    model = Darcy(modes, cells)
    prior = Normal(torch.zeros(modes, dtype=torch.float64), 1.0)
    noise = Normal(torch.zeros(49, dtype=torch.float64), 0.01)
    generator = make_generator(seed, "darcy")
    return pose(model, prior, noise, generator, data=data, noisy=noisy, nature=Darcy(modes, 4 * cells))
