"""The Lorenz 96 system with a forcing that varies in space."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import MultivariateNormal

from torchlis.conventions.arguments import as_count
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.problem.problem import InverseProblem

_STEP, _SPIN_UP, _WINDOW = 0.01, 400, 2000


class Lorenz96(nn.Module):
    """From forcings F (n, N) to the mean and sd of each u_i over 20 time units, shape (n, 2 N).

    du_i/dt = (u_{i+1} − u_{i−2}) u_{i−1} − u_i + F_i is integrated by Runge–Kutta 4 from a random
    state, after 4 units of spin-up. The system is chaotic, so the result carries no gradients.
    """

    def forward(self, forcings: Tensor) -> Tensor:
        forcing = forcings.detach().double().movedim(-1, 0).contiguous().numpy()
        state = forcing + torch.randn(forcing.shape, dtype=torch.float64).numpy()

        def rate(u: np.ndarray) -> np.ndarray:
            ring = np.concatenate([u[-2:], u, u[:1]])
            return (ring[3:] - ring[:-3]) * ring[1:-2] - u + forcing

        total, squares = np.zeros_like(state), np.zeros_like(state)
        with np.errstate(all="ignore"):  # a blown-up run is a failed one
            for step in range(-_SPIN_UP, _WINDOW):
                first = rate(state)
                second = rate(state + _STEP / 2 * first)
                third = rate(state + _STEP / 2 * second)
                state = state + _STEP / 6 * (first + 2 * (second + third) + rate(state + _STEP * third))
                if step >= 0:
                    total += state
                    squares += state * state
            mean = total / _WINDOW
            statistics = np.concatenate([mean, np.sqrt(np.maximum(squares / _WINDOW - mean**2, 0))])
        return torch.from_numpy(statistics).movedim(0, -1).contiguous().to(forcings)


def lorenz96(*, size: int = 40, informative: bool = True, data: Any = None, seed: int | None = 0) -> InverseProblem:
    """Find the forcing F_i = 8 + 6 sin(4π (i − 1) / (N − 1)) from time statistics: a stochastic problem.

    The noise covariance is that of 200 runs at this forcing, plus 0.01 I.

    Args:
        size: N = d_x; there are 2 N outputs.
        informative: The prior has mean 8 and covariance 25 exp(−|i − j|), or else 25 I.
        data: Statistics (2 N,) in place of the simulated ones.
        seed: Fixes the noise covariance and the data.
    """
    index = torch.arange(as_count(size, "size", least=4), dtype=torch.float64)
    truth, model = 8 + 6 * torch.sin(4 * math.pi * index / (size - 1)), Lorenz96()
    with borrowed_globals(make_generator(seed, "lorenz")):
        outputs = model(truth.expand(201, -1))
    distances = (index[:, None] - index).abs()
    prior = MultivariateNormal(
        torch.full_like(index, 8.0), 25 * (torch.exp(-distances) if informative else distances == 0).double()
    )
    noise = MultivariateNormal(index.new_zeros(2 * size), outputs[1:].T.cov() + 0.01 * torch.eye(2 * size))
    problem = InverseProblem(model, prior, noise, outputs[0] if data is None else data, stochastic=True)
    problem.truth = truth if data is None else None
    return problem
