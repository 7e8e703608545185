"""The likelihood of an emulator's outputs under an `ObservationModel`."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchlis.conventions.seeds import probes
from torchlis.likelihood.emulated import EmulatedModel, cast, whiten_data
from torchlis.linalg.bases import reject
from torchlis.linalg.sizes import CACHED, block_size, in_blocks
from torchlis.mcmc.densities import ClosedForm, LogDensity, differentiate
from torchlis.noise.density import Density
from torchlis.noise.modelled import ModelledObservations
from torchlis.runs.table import RunTable
from torchlis.surrogate.linearization import Jacobian
from torchlis.surrogate.predictions import principal_errors, rotate
from torchlis.surrogate.restricted import Restricted

_NEGLIGIBLE = 1e-3  # the variance of all an emulator's errors together, in noise units
_MOST_RUNS = 256  # more span all that an output basis can hold


@dataclass(eq=False)
class EmulatedDensity(EmulatedModel):
    """A surrogate whose positions (n, r + k) are x_r and the whitened unknowns.

    The emulator's error e ~ N(0, S) cannot be integrated out under any density. So the likelihood is the variational
    bound E_q log p(y | outputs + e) − KL(q ‖ N(0, S)), where q is the posterior of e under the working Gaussian, and
    two opposite points stand for q. If the noise is that Gaussian, this is exactly N(y; outputs, Γ + S).

    Attributes:
        crossed: Marks the outputs (d_y,) that the model itself has taken beyond the density's limits. If the emulator
            takes any other there, that is its own error, and the output is held at the limit.
        unspanned: The variance of the errors in each direction outside V.
        observation: Data (n, d_y) in the user's units for each row, in place of the problem's.
    """

    crossed: Tensor | None = None
    unspanned: float = 0.0
    observation: Tensor | None = None

    def log_likelihood(self, positions: Tensor) -> Tensor:
        reduced, u = self.problem.split(positions)
        return self._given(*self._moments(reduced), u)

    def log_density(self) -> LogDensity:
        """`log_likelihood` for a sampler. With the emulators that "auto" chooses, only the density needs autograd."""
        emulator = self.emulator
        identity = torch.eye(self.data.shape[-1], dtype=torch.float64)
        if not isinstance(emulator, Restricted) or (predict := emulator.frozen(identity)) is None:
            return self.log_likelihood
        axes = emulator.scatter_axes.double()
        variances = emulator.variances.double()[None].clamp_min(1e-300)
        width = CACHED * len(self.problem.data)

        def of_means(rows: Tensor) -> Tensor:
            return self._given(rows[:, : len(axes)], axes, variances, rows[:, len(axes) :])

        def with_gradient(positions: Tensor) -> tuple[Tensor, Tensor]:
            reduced, u = self.problem.split(positions)
            mean, pull_back = predict(reduced)
            parts = [differentiate(of_means, rows) for rows in torch.cat([mean, u], dim=1).split(block_size(width))]
            values, slopes = map(torch.cat, zip(*parts, strict=True))
            return values, torch.cat([pull_back(slopes[:, : len(axes)]), slopes[:, len(axes) :]], dim=1)

        return ClosedForm(partial(in_blocks, self.log_likelihood, width=width), with_gradient, is_partial=True)

    def scattered(self, reduced: Tensor) -> Tensor:
        """Two opposite outputs (2, n, d_y) in the user's units, as far from the mean as a run is expected to be."""
        mean, axes, variances = self._moments(reduced)
        origin, matrix = self._map
        errors = rotate(variances.sqrt(), axes.mT) @ matrix + self._outside[1] * (1 + self.unspanned) ** 0.5
        return self._pair(origin + mean @ matrix, errors)

    def _given(self, mean: Tensor, axes: Tensor, variances: Tensor, u: Tensor) -> Tensor:
        """The log-likelihood (n,), for the emulator's `principal_errors` and the unknowns (n, k)."""
        origin, matrix = self._map
        if variances.sum(-1).max() + self.unspanned * len(self.problem.data) < _NEGLIGIBLE:
            values = self._density.log_prob(self._density.clamp(origin + mean @ matrix), u, self.observation)
        else:
            shift, spread, divergence = _posterior_of_errors(rotate(self.data - mean, axes), variances)
            rest_shift, rest_spread, rest_divergence = self._outside
            centre = origin + rest_shift + (mean + rotate(shift, axes.mT)) @ matrix
            outputs = self._pair(centre, rotate(spread, axes.mT) @ matrix + rest_spread)
            values = self._density.log_prob(outputs, u[None], self.observation).mean(0) - divergence - rest_divergence
        if self.crossed is None:
            return values
        outputs = origin + mean @ matrix
        return values.masked_fill(((outputs != self._density.clamp(outputs)) & self.crossed).any(-1), -torch.inf)

    @property
    def _density(self) -> Density:
        assert isinstance(self.problem.observations, ModelledObservations)
        return self.problem.observations.density

    @cached_property
    def _map(self) -> tuple[Tensor, Tensor]:
        """From reduced outputs to the user's units: the origin (d_y,), and the matrix (s, d_y)."""
        whitening = self.problem.observations.whitening
        return whitening.inv(0 * self.problem.data + self.offset).nan_to_num(), self._as_changes(self.output_basis.T)

    @cached_property
    def _outside(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of q outside V and a typical draw about it, in the user's units; and its divergence."""
        data = self.problem.data
        basis = self.output_basis.detach()
        own = data if self.observation is None else whiten_data(self.problem.observations, self.observation)
        residuals = reject(own - self.offset, basis)
        signs = reject(probes(2, len(data))[1].sign(), basis)
        shift, spread, divergence = _posterior_of_errors(residuals, torch.full_like(data, self.unspanned))
        within = _posterior_of_errors(0 * self.data, torch.full_like(self.data, self.unspanned))[2]
        return self._as_changes(shift), self._as_changes(spread * signs), divergence - within

    def _as_changes(self, rows: Tensor) -> Tensor:
        whitening = self.problem.observations.whitening
        return (whitening.inv(rows) - whitening.inv(0 * self.problem.data)).nan_to_num()

    def _moments(self, reduced: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        prediction = self.emulator(cast(reduced, self.emulator))
        mean, axes, variances = principal_errors(prediction, (len(reduced), self.data.shape[-1]))
        return mean.cpu(), axes.cpu(), variances.cpu()

    def _pair(self, centre: Tensor, error: Tensor) -> Tensor:
        return self._density.clamp(centre + torch.stack([error, -error]))


def _posterior_of_errors(residuals: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For residuals (..., s) that are unit noise plus errors of these variances: the mean and the sd of the errors, and
    the divergence (...) of that Gaussian from their prior."""
    shares = variances / (1 + variances)
    divergence = (shares * (1 - shares) * residuals.square()).sum(-1) + (variances.log1p() - shares).sum(-1)
    return shares * residuals, shares.sqrt(), divergence / 2


def unspanned_variance(table: RunTable, trend: Jacobian | None) -> float:
    """The variance of a new run in each direction of the outputs that neither the trend nor these runs span.

    It is measured on each run, by its distance from the span of the others. Unknown noise would be blamed for it.
    """
    free = table.residuals.width - len(table) + 1 - (0 if trend is None else len(trend.singular))
    if free < 1 or len(table) > _MOST_RUNS:
        return 0.0
    rest = table.residuals.dense() if trend is None else reject(table.residuals.dense(), trend.outputs)
    triangle = torch.linalg.qr(rest.T, mode="r").R
    inverse = torch.linalg.solve_triangular(triangle, torch.eye(len(rest), dtype=rest.dtype), upper=True)
    return float(inverse.square().sum(1).reciprocal().nan_to_num(0.0, 0.0).median()) / free


def crossed_limits(table: RunTable) -> Tensor | None:
    """Mark the outputs (d_y,) that some run has beyond a wall of the density, if there are any."""
    observations = table.problem.whitened.observations
    if not isinstance(observations, ModelledObservations) or (limits := observations.density.limits) is None:
        return None
    outputs = observations.outputs(table.residuals.dense())
    crossed = ((outputs < -limits[0].abs()) | (outputs > 1 + (1 - limits[1]).abs())).any(0)
    return crossed if crossed.any() else None
