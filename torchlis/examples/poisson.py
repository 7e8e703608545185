"""The benchmark of D. Aristoff and W. Bangerth, "A benchmark for the Bayesian inversion of coefficients in
partial differential equations", SIAM Review 65 (2023).
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import LogNormal, Normal

from torchlis.conventions.seeds import make_generator, normal
from torchlis.examples.stencil import solve_stencil
from torchlis.problem.problem import InverseProblem

_CELLS, _SOURCE, _NOISE = 32, 10.0, 0.05


class Poisson(nn.Module):
    """From a on 8 × 8 blocks (n, 64), x fastest, to u at 13 × 13 points (n, 169), y fastest.

    −∇·(a ∇u) = 10 on the unit square, with u = 0 on its edge, by bilinear elements on 32 × 32 cells.
    """

    sensors: Tensor

    def __init__(self) -> None:
        super().__init__()
        points, nodes = torch.arange(1, 14, dtype=torch.float64) * _CELLS / 14, torch.arange(1, _CELLS)
        self.register_buffer("sensors", (1 - (points[:, None] - nodes).abs()).clamp_min(0))

    def forward(self, coefficients: Tensor) -> Tensor:
        a = coefficients.reshape(-1, 8, 8).mT.repeat_interleave(4, dim=1).repeat_interleave(4, dim=2)
        # The four cells around each inner node, by their side of it in x and then in y.
        (low_low, low_high), (high_low, high_high) = ((side[..., :-1], side[..., 1:]) for side in (a[:, :-1], a[:, 1:]))
        stencil = {
            (0, 0): (low_low + low_high + high_low + high_high) * (2 / 3),
            (0, 1): (low_high + high_high) / -6,
            (1, -1): high_low / -3,
            (1, 0): (high_low + high_high) / -6,
            (1, 1): high_high / -3,
        }
        u = self.sensors @ solve_stencil(stencil) @ self.sensors.T
        return _SOURCE / _CELLS**2 * u.reshape(*coefficients.shape[:-1], 169)


def poisson(*, data: Any = None, seed: int | None = 0) -> InverseProblem:
    """Find 64 coefficients θ from 169 values of the solution, with ln θ ~ N(4, 2²) and noise of sd 0.05.

    That is the benchmark's prior, whose density in θ is exp(−(ln θ)² / 8).

    Args:
        data: The published measurements (169,). By default they are simulated, with noise, from the benchmark's
            θ: 1, but for a square of 0.1 and a square of 10.
        seed: Fixes that noise.
    """
    model, truth = Poisson(), torch.ones(8, 8, dtype=torch.float64)
    truth[1:3, 1:3], truth[5:7, 5:7] = 0.1, 10
    simulated = model(truth.flatten()) + _NOISE * normal(make_generator(seed, "poisson"), 169)
    prior, noise = (
        LogNormal(torch.full((64,), 4.0, dtype=torch.float64), 2.0),
        Normal(torch.zeros_like(simulated), _NOISE),
    )
    problem = InverseProblem(model, prior, noise, simulated if data is None else data)
    problem.truth = truth.flatten() if data is None else None
    return problem
