"""Drawing a level afresh from the Gaussian posterior of a linear fit to all runs so far."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.scatter import measure_scatter
from torchlis.noise.observations import Observations
from torchlis.surrogate.relevance import weigh_runs


class Regression(NamedTuple):
    """y − G(z) ≈ residual − z @ slope + e, in output coordinates where e is independent with `variances`.

    Unlike a Kalman ensemble, draws from it leave the span of the earlier ones.
    """

    residual: Tensor
    slope: Tensor
    variances: Tensor

    @classmethod
    def fit(cls, inputs: Tensor, residuals: Tensor, observations: Observations) -> Self:
        """Fit whitened inputs (n, m) and residuals y − G (n, k), each in any orthonormal coordinates."""
        weights = weigh_runs(residuals, inputs.shape[1])
        centred = residuals - weights @ residuals / weights.sum()
        span = torch.linalg.svd(weights.sqrt()[:, None] * centred, full_matrices=False).Vh.T
        fit = fit_ridge(inputs, residuals @ span, weights=weights)
        variances, axes = measure_scatter(fit.errors * weights.sqrt()[:, None], weights)
        residual = fit.predict(torch.zeros_like(fit.centre))
        return cls(residual @ axes, -fit.slope @ axes, observations.beyond_noise(variances))

    def shifts(self, draws: Tensor, level: float) -> Tensor:
        """What takes draws (n, m) from N(0, I) to N(0, I) × likelihood^level, with the fit's error as more noise."""
        scale = (1 / level + self.variances).rsqrt()
        axes, singular, right = torch.linalg.svd(self.slope * scale, full_matrices=False)
        damping = 1 / (1 + singular.square())
        return (right @ (scale * self.residual) * singular * damping + draws @ axes * (damping.sqrt() - 1)) @ axes.T
