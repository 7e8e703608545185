"""Drawing a level afresh from the Gaussian posterior of a linear fit to all runs so far."""

from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.scatter import measure_scatter
from torchlis.tempering.relevance import weigh_runs


class Linearization(NamedTuple):
    """y − G(z) ≈ residual − z @ slope + e, in output coordinates where e is independent with `variances`.

    Unlike a Kalman ensemble, draws from it leave the span of the earlier ones.
    """

    residual: Tensor
    slope: Tensor
    variances: Tensor

    @classmethod
    def fit(cls, inputs: Tensor, outputs: Tensor, observation: Tensor, stochastic: bool, frame: Tensor | None) -> Self:
        """Fit whitened runs, within the span of the orthonormal `frame` (d_x, r) if there is one."""
        inputs = inputs if frame is None else inputs @ frame
        weights = weigh_runs(outputs, observation, inputs.shape[1])
        centred = outputs - weights @ outputs / weights.sum()
        span = torch.linalg.svd(weights.sqrt()[:, None] * centred, full_matrices=False).Vh.T
        fit = fit_ridge(inputs, outputs @ span, weights=weights)
        variances, axes = measure_scatter(fit.errors * weights.sqrt()[:, None], weights)
        residual = observation @ span - fit.predict(torch.zeros_like(fit.centre))
        slope = fit.slope if frame is None else frame @ fit.slope
        return cls(residual @ axes, slope @ axes, (variances - float(stochastic)).clamp_min(0))

    def draw(self, level: float, size: int, generator: Generator) -> Tensor:
        """Draws (size, d_x) from N(0, I) × likelihood^level, with the fit's error added to the noise."""
        scale = (1 / level + self.variances).rsqrt()
        axes, singular, right = torch.linalg.svd(self.slope * scale, full_matrices=False)
        damping = 1 / (1 + singular.square())
        draws = normal(generator, size, len(axes))
        return (
            draws
            + (right @ (scale * self.residual) * singular * damping + draws @ axes * (damping.sqrt() - 1)) @ axes.T
        )
