"""What all the other data predict for each datum, and which data conflict with that."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd
from torchlis.linalg.bases import reject
from torchlis.priors.whitening import Blocks, Diagonal, LowRank, Whitening
from torchlis.sampling.draws import Draws
from torchlis.surrogate.forecaster import Forecaster
from torchlis.surrogate.predictions import jacobians

_SLOPES = 32  # draws over which the emulator's slopes are averaged. Those of a linear model are exact from one
_ROUNDING = 1e-14  # of the noise's precision: the least that is left of it in a difference of float64
_FALSE_ALARMS = 0.02  # the share of jobs with clean data that name one, which leaves room for errors of the slopes
_MOST_NAMED = 10  # with more blunders than this, it is the model or the noise that is wrong
_QUARTILE = 0.6745  # the median of |N(0, 1)|
_MEDIAN_ERROR = 2.3  # two standard errors of an sd that comes from that median, times the root of the number of values


class LeftOut(NamedTuple):
    """Each observation beside its prediction from all the others, with the model taken as linear about the posterior.

    The data then have the covariance S = Γ + FᵀF before they are seen, where F holds the slopes along the prior's sd
    and the emulator's errors. They differ from the outputs at the prior's centre by d. All tensors run over the
    observed outputs, and P = S⁻¹ is kept as Q − BᵀB, for the noise's precision Q = Γ⁻¹.

    Attributes:
        fit: The posterior mean of the outputs, in the user's units. It is NaN for one that most runs lack, which the
            others take for a perfect fit.
        misfit: The data less that, in noise sd.
        prior_conflict: d / √diag(S).
        pulls: P d.
        precisions: diag(P).
        noise_precisions: diag(Q).
        explained: B, shape (r, observed).
        noise: The map whose covariance is Γ.
        are_data: False if the outputs are not paired with data. Where the data pull a spread is far from Gaussian.
    """

    fit: Tensor
    misfit: Tensor
    prior_conflict: Tensor
    pulls: Tensor
    precisions: Tensor
    noise_precisions: Tensor
    explained: Tensor
    noise: Whitening
    are_data: bool = True

    @property
    def residuals(self) -> Tensor:
        """The datum less its prediction, in the sd of that difference. With a right model each is N(0, 1)."""
        return self.pulls / self.precisions.sqrt()

    @property
    def influence(self) -> Tensor:
        """How far leaving each out would move the posterior's mean, in posterior sd along the way that it moves."""
        return self.residuals.abs() * (self.noise_precisions / self.precisions - 1).clamp_min(0).sqrt()

    def beyond_chance(self) -> dict[int, float]:
        """The places and residuals of those that are too large for their number, worst first.

        A blunder also spoils the predictions of its neighbours, so each is set aside before the next is judged.
        """
        found: dict[int, float] = {}
        limit = -float(torch.special.ndtri(torch.tensor(_FALSE_ALARMS / (2 * len(self.pulls)), dtype=torch.float64)))
        rest = self
        is_kept = torch.ones_like(self.pulls, dtype=torch.bool)
        while self.are_data and len(found) < min(_MOST_NAMED, len(is_kept)):
            place = int((rest.residuals.abs() * is_kept).argmax())
            residual = float(rest.residuals[place])
            rest = rest._without(place)
            is_kept[place] = False
            if not abs(residual) > limit * _clear_spread(rest.residuals[is_kept]):
                break
            found[place] = residual
        return found

    def _without(self, place: int) -> "LeftOut":
        """With the `pulls` and the `precisions` that the others have if one datum is dropped."""
        unit = torch.zeros_like(self.pulls).index_fill(0, torch.tensor(place), 1.0)
        column = times_precision(self.noise, unit) - self.explained[:, place] @ self.explained
        column = column / self.precisions[place].sqrt()
        return self._replace(
            pulls=self.pulls - column * self.residuals[place],
            precisions=(self.precisions - column.square()).maximum(_ROUNDING * self.noise_precisions),
            explained=torch.cat([self.explained, column[None]]),
        )


def leave_one_out(draws: Draws, forecaster: Forecaster) -> LeftOut:
    """Predict each datum from the others, by the mean slopes of the forecaster at some of the draws."""
    observations = draws.problem.observations
    noise = observations.whitening.noise
    observed = observations.whitening.observed
    z = next(draws.whitened())[:_SLOPES]
    inputs = z @ forecaster.input_basis
    reduced = jacobians(forecaster.reduced, inputs, len(forecaster.output_basis)).mean(0).T
    slopes = reduced @ forecaster.output_basis
    expected = forecaster.mean(z).mean(0) - inputs.mean(0) @ slopes
    is_lacking = expected.isnan()
    perfect = observations.outputs(0 * observations.data)
    surprise = observations.residuals(perfect.where(is_lacking, expected))
    factor = torch.cat([slopes, forecaster.shares.sqrt()[:, None] * forecaster.errors])[:, observed]
    noise_mean = noise.inv(torch.zeros_like(surprise))
    _, singular, axes = torch.linalg.svd(noise(factor + noise_mean), full_matrices=False)
    gains = singular.square() / (1 + singular.square())
    outside = reject(reject(surprise[None], axes.T), axes.T)[0]  # twice, since precise data magnify the rounding
    left = outside + (axes @ surprise / (1 + singular.square())) @ axes
    explained = gains.sqrt()[:, None] * _transposed(noise, axes)
    variances, precisions = noise_diagonals(noise)
    return LeftOut(
        fit=observations.outputs(left).masked_fill(is_lacking, torch.nan)[observed],
        misfit=(noise.inv(left) - noise_mean) / variances.sqrt(),
        prior_conflict=(noise.inv(surprise) - noise_mean) / (variances + factor.square().sum(0)).sqrt(),
        pulls=_transposed(noise, left),
        precisions=(precisions - explained.square().sum(0)).maximum(_ROUNDING * precisions),
        noise_precisions=precisions,
        explained=explained,
        noise=noise,
        are_data=observations.is_paired,
    )


def noise_diagonals(noise: Whitening) -> Tensor:
    """The diagonals of the noise's covariance Γ and of Γ⁻¹, shape (2, d). Only a dense Γ costs more than d."""
    if isinstance(noise, Blocks):
        return torch.cat([noise_diagonals(part) for part in noise.parts], dim=1)
    powers = torch.tensor([[2.0], [-2.0]], dtype=torch.float64)
    if isinstance(noise, LowRank):
        return noise.scale**powers * (1 + (noise.stretch**powers - 1) @ noise.axes.square().T)
    if isinstance(noise, Diagonal):
        return noise.scale**powers
    units = torch.eye(noise.size, dtype=torch.float64)
    mean = noise.inv(0 * units[0])
    return torch.stack([(noise.inv(units) - mean).square().sum(0), noise(units + mean).square().sum(1)])


def times_precision(noise: Whitening, rows: Tensor) -> Tensor:
    """Multiply rows (..., d) by Γ⁻¹."""
    return _transposed(noise, noise(rows + noise.inv(rows.new_zeros(noise.size))))


@autograd()
def _transposed(noise: Whitening, rows: Tensor) -> Tensor:
    """Multiply rows (..., d) by the transpose of the matrix that whitens the noise."""
    origin = torch.zeros(rows.shape, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(noise(origin), origin, rows.clone())[0]


def _clear_spread(residuals: Tensor) -> float:
    """Their sd as far as it is clearly above 1. Where all the data fit poorly, no single one is to blame."""
    if not len(residuals):
        return 1.0
    return max(float(residuals.abs().median()) / _QUARTILE / (1 + _MEDIAN_ERROR / len(residuals) ** 0.5), 1.0)
