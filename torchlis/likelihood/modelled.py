"""The likelihood of an emulator's outputs under an `ObservationModel`."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlis.emulation.predictions import principal_errors, rotate
from torchlis.likelihood.surrogate import Surrogate, cast
from torchlis.problem.density import Density
from torchlis.problem.modelled import ModelledObservations
from torchlis.running.table import RunTable

_NEGLIGIBLE = 1e-3  # the variance of all an emulator's errors together, in noise units


@dataclass(eq=False)
class ModelledSurrogate(Surrogate):
    """A surrogate whose positions (n, r + k) are x_r and the whitened unknowns.

    The emulator's error e ~ N(0, S) cannot be integrated out under any density. So the likelihood is the variational
    bound E_q log p(y | outputs + e) − KL(q ‖ N(0, S)), where q is the posterior of e under the working Gaussian, and
    two opposite points stand for q. If the noise is that Gaussian, this is exactly N(y; outputs, Γ + S).

    Attributes:
        crossed: Marks the outputs (d_y,) that the model itself has taken beyond the density's limits. If the emulator
            takes any other there, that is its own error, and the output is held at the limit.
    """

    crossed: Tensor | None = None

    def log_likelihood(self, positions: Tensor) -> Tensor:
        reduced, u = self.problem.split(positions)
        mean, axes, variances = self._moments(reduced)
        if variances.sum(-1).max() < _NEGLIGIBLE:
            values = self._density.log_prob(self._in_user_units(mean), u)
        else:
            residuals, shares = rotate(self.data - mean, axes), variances / (1 + variances)
            errors = shares * residuals + mean.new_tensor([[[-1.0]], [[1.0]]]) * shares.sqrt()
            divergence = (shares * (residuals.square() * (1 - shares) - 1) + variances.log1p()).sum(-1) / 2
            outputs = self._in_user_units(mean + rotate(errors, axes.mT))
            values = self._density.log_prob(outputs, u[None]).mean(0) - divergence
        if self.crossed is None:
            return values
        outputs = self._map[0] + mean @ self._map[1]
        return values.masked_fill(((outputs != self._density.clamp(outputs)) & self.crossed).any(-1), -torch.inf)

    def scattered(self, reduced: Tensor) -> Tensor:
        """Two opposite outputs (2, n, d_y) in the user's units, as far from the mean as a run is expected to be."""
        mean, axes, variances = self._moments(reduced)
        return self._in_user_units(mean + rotate(mean.new_tensor([[[-1.0]], [[1.0]]]) * variances.sqrt(), axes.mT))

    @property
    def _density(self) -> Density:
        assert isinstance(self.problem.observations, ModelledObservations)
        return self.problem.observations.density

    @cached_property
    def _map(self) -> tuple[Tensor, Tensor]:
        """From reduced outputs to the user's units: the origin (d_y,), and the matrix (s, d_y)."""
        inverse, zero = self.problem.observations.whitening.inv, torch.zeros_like(self.problem.data)
        return inverse(zero + self.offset).nan_to_num(), (inverse(self.output_basis.T) - inverse(zero)).nan_to_num()

    def _moments(self, reduced: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return principal_errors(self.emulator(cast(reduced, self.emulator)), (len(reduced), len(self.data)))

    def _in_user_units(self, reduced_outputs: Tensor) -> Tensor:
        return self._density.clamp(self._map[0] + reduced_outputs @ self._map[1])


def crossed_limits(table: RunTable) -> Tensor | None:
    """Mark the outputs (d_y,) that some run has beyond a wall of the density, if there are any."""
    observations = table.problem.whitened.observations
    if not isinstance(observations, ModelledObservations) or (limits := observations.density.limits) is None:
        return None
    outputs = observations.outputs(table.residuals.dense())
    crossed = ((outputs < -limits[0].abs()) | (outputs > 1 + (1 - limits[1]).abs())).any(0)
    return crossed if crossed.any() else None
