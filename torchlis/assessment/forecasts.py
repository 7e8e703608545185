"""Testing forecasts on fresh runs, with room for the chance that so few runs and so many forecasts leave."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlis.conventions.settings import SETTINGS
from torchlis.surrogate.forecaster import Forecaster

_FALSE_ALARMS = 0.005  # the share of jobs with right forecasts that each test fails, however many forecasts they have
_MOST_SURPLUS = (
    0.5  # of a forecast's variance, that may be error which is not there: its sd is then 1.4 times too large
)


class Claim(NamedTuple):
    """What a forecaster says of c outputs.

    Attributes:
        errors: Draws (n, c) of how far a run is from the forecast with no error.
        shares: The chance of each, shape (n,).
        support: The effective number of held-out runs behind them.
        spread: The sd (c,) of the forecasts, errors included.
        extent: Their greatest value less their least, shape (c,).
    """

    errors: Tensor
    shares: Tensor
    support: float
    spread: Tensor
    extent: Tensor

    @classmethod
    def of(cls, forecaster: Forecaster, draws: Tensor, columns: Tensor) -> Self:
        """At draws z (·, d_x) of the posterior, among which each of the forecaster's errors is dealt equally often."""
        size = len(forecaster.shares)
        rows = torch.arange(size * max(len(draws) // size, 1))
        shares = forecaster.shares[rows % size] * size / len(rows)
        means = forecaster.mean(draws, columns)
        dealt = means[rows % len(draws)]
        values = forecaster.shaped(dealt + forecaster.errors[:, columns][rows % size], columns)
        spread = (shares @ (values - shares @ values).square()).sqrt()
        support = float(1 / forecaster.shares.square().sum())
        return cls(values - forecaster.shaped(dealt, columns), shares, support, spread, values.amax(0) - values.amin(0))

    @property
    def error_std(self) -> Tensor:
        """The RMS of each output's errors, shape (c,)."""
        return (self.shares @ self.errors.square()).sqrt()


def failing(claim: Claim, errors: Tensor, resolution: Tensor, scatter: Tensor) -> Tensor:
    """Mark the forecasts whose `errors` (f, c) at fresh runs are clearly off centre, larger or smaller than claimed.

    Args:
        resolution: Differences (c,) that are only rounding.
        scatter: The variance (c,) of repeated runs.
    """
    level = _FALSE_ALARMS / errors.shape[1]
    scale = claim.spread + resolution
    errors = errors / scale
    claim = claim._replace(errors=claim.errors / scale, extent=claim.extent / scale)
    expected = claim.error_std.square() + scatter / scale.square()
    unsure = claim.error_std.clamp_max(1) / claim.support**0.5  # the error of the errors' own mean
    unclaimed = _unclaimed(claim, errors, expected, level).masked_fill(_misses_by_chance(claim, errors, level), 0.0)
    worst = torch.stack([_bias(claim, errors, expected, level), unclaimed, unsure]).amax(0)
    return ~(worst < SETTINGS.most_error) | _is_too_wide(claim, errors, level)


def _bias(claim: Claim, errors: Tensor, expected: Tensor, level: float) -> Tensor:
    """How far the errors' mean is clearly off, by Student's t. They were `expected` to have these variances (c,)."""
    from scipy.special import stdtrit

    doubt = (torch.maximum(errors.var(0), expected) / len(errors) + claim.error_std.square() / claim.support).sqrt()
    margin = -float(stdtrit(len(errors) + claim.support - 2, level / 2))
    return (errors.mean(0) - claim.shares @ claim.errors).abs() - margin * doubt


def _unclaimed(claim: Claim, errors: Tensor, expected: Tensor, level: float) -> Tensor:
    """The sd that the errors clearly have beyond what was expected, by Fisher's F."""
    from scipy.special import fdtri

    # Errors with heavy tails make a mean square as unsteady as that of fewer Gaussian ones.
    kurtosis = (claim.shares @ claim.errors**4 / expected.square()).nan_to_num(0.0, 0.0).clamp_min(3)
    freedom = (2 * len(errors) / (kurtosis - 1)).clamp_min(1)
    ratio = torch.as_tensor(fdtri(freedom.numpy(), claim.support, 1 - level))
    # Tails that the held-out runs have missed show somewhere among many forecasts: once more for ten times as many.
    excused = min(int(math.log10(errors.shape[1])), len(errors) // 3)
    squares = errors.square().minimum(errors.square().kthvalue(len(errors) - excused, dim=0).values)
    return (squares.mean(0) / ratio - expected).clamp_min(0).sqrt()


def _misses_by_chance(claim: Claim, errors: Tensor, level: float) -> Tensor:
    """Mark the discrete forecasts that are missed no more often than chance allows, and within their own range.

    One miss of a rare event is an error of many sd, so there it is the number of misses that counts.
    """
    from scipy.stats import hypergeom

    misses = (errors != 0).sum(0)
    is_discrete = (misses < len(errors)) & (errors.abs() <= claim.extent).all(0)
    known = (claim.support * claim.shares @ (claim.errors != 0).double()).round().long()
    size = round(claim.support) + len(errors)
    chances = torch.zeros_like(claim.extent)
    chances[is_discrete] = torch.as_tensor(
        hypergeom.sf(misses[is_discrete] - 1, size, (misses + known)[is_discrete], len(errors))
    )
    return chances > level


def _is_too_wide(claim: Claim, errors: Tensor, level: float) -> Tensor:
    """Mark the forecasts whose spread is largely made of errors that the runs clearly do not have."""
    smaller = claim.support * (claim.shares @ (claim.errors.abs() <= errors.abs().amax(0)).double())
    ranks = torch.arange(1, len(errors) + 1)[:, None]
    log_chance = ((smaller + ranks) / (claim.support + ranks)).log().sum(0)  # that all fresh errors rank so low
    surplus = claim.error_std.square() - errors.square().mean(0)
    return (surplus > _MOST_SURPLUS) & (log_chance < math.log(level))
