"""The linear and linear-exponential problems of Bouillon and Dunbar."""

from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Normal

from torchlis.conventions.arguments import as_count, as_positive
from torchlis.conventions.seeds import make_generator, normal
from torchlis.examples.simulation import pose
from torchlis.linalg.bases import orthonormalize
from torchlis.problem.problem import InverseProblem


class Linear(nn.Module):
    """G(x) = A x, with A = `matrix` of shape (d_y, d_x)."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix.T


class LinearExponential(Linear):
    """G(x) = A exp(x)."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.exp())


def linear(
    *,
    input_dim: int = 100,
    output_dim: int | None = None,
    prior_variance: float = 4.0,
    out_of_distribution: bool = False,
    noisy: bool = False,
    data: Any = None,
    seed: int | None = 0,
) -> InverseProblem:
    """y = A x + η, where A has random singular vectors and singular values 100 / i, and η ~ N(0, I).

    Args:
        input_dim: d_x.
        output_dim: d_y; by default d_x.
        prior_variance: γ in the prior x_i ~ N(0, γ / i²).
        out_of_distribution: Observe x = (10, ..., 10) with ten times the noise, far outside the prior.
        noisy: Add the noise to every run, which makes the problem stochastic.
        data: An observation (d_y,) in place of the simulated one.
        seed: Fixes A and the data.
    """
    generator = make_generator(seed, "linear")
    matrix, prior, noise = _parts(input_dim, output_dim, prior_variance, generator)
    if not out_of_distribution or data is not None:
        return pose(Linear(matrix), prior, noise, generator, data=data, noisy=noisy)
    truth = torch.full_like(prior.mean, 10.0)
    data = matrix @ truth + 10 * normal(generator, len(matrix))
    problem = pose(Linear(matrix), prior, noise, generator, data=data, noisy=noisy)
    problem.truth = truth
    return problem


def linear_exponential(
    *,
    input_dim: int = 100,
    output_dim: int | None = None,
    prior_variance: float = 4.0,
    noisy: bool = False,
    data: Any = None,
    seed: int | None = 0,
) -> InverseProblem:
    """y = A exp(x) + η, with A, the prior, the noise and the arguments of `linear`."""
    generator = make_generator(seed, "linear")
    matrix, prior, noise = _parts(input_dim, output_dim, prior_variance, generator)
    return pose(LinearExponential(matrix), prior, noise, generator, data=data, noisy=noisy)


def _parts(inputs: int, outputs: int | None, variance: float, generator: Generator) -> tuple[Tensor, Normal, Normal]:
    inputs = as_count(inputs, "input_dim")
    outputs = inputs if outputs is None else as_count(outputs, "output_dim")
    order = torch.arange(1, inputs + 1, dtype=torch.float64)
    rank = min(inputs, outputs)
    left, right = (orthonormalize(normal(generator, size, rank)) for size in (outputs, inputs))
    prior = Normal(torch.zeros_like(order), as_positive(variance, "prior_variance") ** 0.5 / order)
    return left * (100 / order[:rank]) @ right.T, prior, Normal(order.new_zeros(outputs), 1.0)
