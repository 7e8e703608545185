"""How the data scatter about the model's outputs."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.problem.whitening import Whitening


class OutputWhitening(Whitening):
    """y ↦ Γ^−½ (y + noise mean) on the observed entries. The way back leaves NaN in the others."""

    observed: Tensor

    def __init__(self, noise: Whitening, observed: Tensor, size: int) -> None:
        super().__init__()
        self.noise, self.size = noise, size
        self.register_buffer("observed", observed)

    @property
    def dim(self) -> int:
        return len(self.observed)

    def forward(self, y: Tensor) -> Tensor:
        return -self.noise(-(y if len(self.observed) == self.size else y[..., self.observed]))

    def inv(self, z: Tensor) -> Tensor:
        y = z.new_full((*z.shape[:-1], self.size), torch.nan)
        return y.index_copy(-1, self.observed, -self.noise.inv(-z))


@dataclass
class Observations:
    """Data with Gaussian noise. Outputs are in the user's units, shape (..., d_y).

    Attributes:
        whitening: With `data`, the working Gaussian of the search and the reduction: data ~ N(whitening(outputs), I).
        data: The observed entries of y in those coordinates.
        stochastic: Whether the model's runs already hold a draw of the noise.
    """

    whitening: OutputWhitening
    data: Tensor
    stochastic: bool

    def residuals(self, outputs: Tensor) -> Tensor:
        """y − G in noise sd, at the observed entries."""
        return self.data - self.whitening(outputs.double())

    def log_prob(self, outputs: Tensor) -> Tensor:
        """The normalised log-density of the data, shape (...). It is −Inf for a run that failed."""
        volume = self.whitening.noise.log_determinant() + len(self.data) * math.log(2 * math.pi) / 2
        values = -0.5 * self.residuals(outputs).square().sum(-1) - volume
        return values.masked_fill(values.isnan(), -torch.inf)

    def sample(self, outputs: Tensor, generator: Generator) -> Tensor:
        """Data that these outputs could have given, with NaN where nothing is observed."""
        draws = self.whitening.noise.inv(normal(generator, *outputs.shape[:-1], len(self.data)))
        missing = torch.full(outputs.shape, torch.nan, dtype=torch.float64)
        return outputs + missing.index_copy(-1, self.whitening.observed, draws)

    def beyond_noise(self, variances: Tensor) -> Tensor:
        """The part of the variances of a fit's errors, in noise units, that the runs' own noise does not explain."""
        return (variances - float(self.stochastic)).clamp_min(0)
