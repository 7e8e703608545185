"""How the data scatter about the model's outputs."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchlis.conventions.labels import Labels, names_at
from torchlis.conventions.seeds import make_generator, normal, probes
from torchlis.noise.unknowns import Unknowns
from torchlis.priors.whitening import Whitening

_MARKS = 4  # rows of a fingerprint
_SIMULATED = 2048  # draws of the noise, which give its variances to 3%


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

    @property
    def unobserved(self) -> Tensor:
        """The places of the outputs that no datum depends on, which are the forecasts."""
        return torch.ones(self.size, dtype=torch.bool).index_fill(0, self.observed.cpu(), False).nonzero()[:, 0]

    def forward(self, y: Tensor) -> Tensor:
        return -self.noise(-(y if len(self.observed) == self.size else y[..., self.observed]))

    def names(self, places: Tensor) -> list[Any]:
        """The label, or else the index, of some of all outputs."""
        return names_at(self.labels, places)

    def inv(self, z: Tensor) -> Tensor:
        y = z.new_full((*z.shape[:-1], self.size), torch.nan)
        return y.index_copy(-1, self.observed, -self.noise.inv(-z))


@dataclass
class Observations:
    """Data with Gaussian noise, and what any other kind must offer. Outputs are in the user's units, shape (..., d_y).

    Attributes:
        whitening: With `data`, the working Gaussian of the search and the reduction: data ~ N(whitening(outputs), I).
        data: The observed entries of y in those coordinates.
        stochastic: Whether the model's runs already hold a draw of the noise.
        unknowns: The parameters of the noise, whose whitened coordinates are u (..., k).
        estimate: The u (k,) that the working Gaussian was made for.
        whole_noise: If some outputs are not observed, the map of the noise on all; NaN where the user gave none.
        is_paired: Whether the outputs are one for each datum. If not, `data` has an entry for each output that is used.
        own_labels: If not, those of the data.
    """

    whitening: OutputWhitening
    data: Tensor
    stochastic: bool
    unknowns: Unknowns = field(default_factory=Unknowns)
    estimate: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.float64))
    whole_noise: Whitening | None = None
    is_paired: bool = True
    own_labels: Labels | None = None

    @property
    def labels(self) -> Labels | None:
        """Those of the data. The outputs' are the whitening's."""
        return self.whitening.labels if self.is_paired else self.own_labels

    @property
    def is_modelled(self) -> bool:
        """Whether the working Gaussian only stands in for the true density."""
        return type(self) is not Observations

    def residuals(self, outputs: Tensor) -> Tensor:
        """y − G in noise sd, at the observed entries."""
        return self.data - self.whitening(outputs.double())

    def outputs(self, residuals: Tensor) -> Tensor:
        """The way back, with NaN where nothing is observed."""
        return self.whitening.inv(self.data - residuals)

    def renewed(self, outputs: Tensor, level: float = 1.0, u: Tensor | None = None) -> Self:
        """With a working Gaussian that suits outputs (n, d_y) from the posterior at level α; itself if it has one.

        The unknowns are estimated from those outputs, unless u (k,) is given.
        """
        return self

    def misfit(self, working: float, outputs: Tensor, u: Tensor, generator: Generator) -> float:
        """How far outputs (n, d_y) miss the data in noise sd, given the typical RMS of their `working` residuals."""
        return working

    def marks(self) -> Tensor:
        """A table that changes if the noise does."""
        return self.whitening.noise.inv(probes(_MARKS, len(self.data)))

    def log_prob(self, outputs: Tensor, u: Tensor | None = None) -> Tensor:
        """The normalised log-density of the data, shape (...). It is −Inf for a run that failed."""
        volume = self.whitening.noise.log_determinant() + len(self.data) * math.log(2 * math.pi) / 2
        values = -0.5 * self.residuals(outputs).square().sum(-1) - volume
        return values.masked_fill(values.isnan(), -torch.inf)

    def sample(self, outputs: Tensor, unknowns: Tensor, generator: Generator) -> Tensor:
        """Data that outputs (n, d_y) could give, with unknowns (n, ·) in the user's units; NaN if no noise is set."""
        if self.whole_noise is not None:
            return outputs + self.whole_noise.inv(normal(generator, *outputs.shape))
        draws = self.whitening.noise.inv(normal(generator, *outputs.shape[:-1], len(self.data)))
        return outputs + torch.full_like(outputs, torch.nan).index_copy(-1, self.whitening.observed, draws)

    def scatter_of_runs(self) -> Tensor:
        """The variance (d_y,) of repeated runs of the model, by simulation. It is 0 unless that is stochastic."""
        zeros = torch.zeros(_SIMULATED if self.stochastic else 1, self.whitening.size, dtype=torch.float64)
        if not self.stochastic:
            return zeros[0]
        return self.sample(zeros, zeros[:, :0], make_generator(0, "noise")).square().mean(0).nan_to_num(0.0)

    def beyond_noise(self, variances: Tensor) -> Tensor:
        """The part of the variances of a fit's errors, in noise units, that the runs' own noise does not explain."""
        return (variances - float(self.stochastic)).clamp_min(0)
