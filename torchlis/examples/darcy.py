"""Steady flow through a porous square, −∇·(a ∇p) = 100, with p = 0 on its edge."""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchlis.conventions.arguments import as_count, as_vectors
from torchlis.conventions.seeds import make_generator
from torchlis.examples.simulation import pose
from torchlis.examples.stencil import solve_stencil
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
        first, second = self._field(rows, middles, nodes).exp(), self._field(rows, nodes, middles).exp()
        diagonal = first[:, 1:] + first[:, :-1] + second[:, :, 1:] + second[:, :, :-1]
        stencil = {(0, 0): diagonal, (0, 1): -second[:, :, 1:], (1, 0): -first[:, 1:]}
        pressure, stride = _SOURCE / self.cells**2 * solve_stencil(stencil), self.cells // 8
        return pressure[:, stride - 1 :: stride, stride - 1 :: stride].reshape(*u.shape[:-1], 49)

    def log_permeability(self, u: Any) -> Tensor:
        """The field log a at the nodes, (..., modes) -> (..., cells + 1, cells + 1), indexed [ξ₁, ξ₂]."""
        ticks = torch.linspace(0, 1, self.cells + 1, dtype=self.waves.dtype)
        return self._field(as_vectors(u, "u", len(self.waves)).to(ticks), ticks, ticks)

    def _field(self, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
        shapes = (self.waves[:, :1] * first).cos()[:, :, None] * (self.waves[:, 1:] * second).cos()[:, None]
        return torch.tensordot(u * self.amplitudes, shapes, dims=1)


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
