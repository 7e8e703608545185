"""The working Gaussian: noise that pulls on given outputs as the true density does, and about as stiffly.

The search and the reduction use it as they would known noise. Renewing it as the fit improves is iteratively
reweighted least squares, so it has the true density's best fit as its fixed point. It is a `Whitening` of
the density's `reference` less the outputs, whose mean shifts that to where the pull points.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal

from torchlis.conventions.contexts import autograd
from torchlis.noise.density import JOINT_GAUSSIANS, Density
from torchlis.noise.information import informed_noise
from torchlis.priors.copies import unvalidated
from torchlis.priors.whitening import Diagonal, Triangular, Whitening, whiten_gaussian

_OCTAVES, _HALVINGS = 60, 14  # a length is sought within a factor of 2⁶⁰ of a guess, and found to half a percent
_LEFT_TO_GAIN = 0.01  # nats. The density of a yes or a no rises for ever, so its peak is where so little is left
_NO_PULL = 1e-3  # nats: so near the peak, the slope says nothing about the stiffness
_STRETCHES = 2 ** torch.arange(-20, 20.5, 0.5, dtype=torch.float64)  # of a step, which are tried for the best
_NEARLY = 0.9  # the share of the best stretch's gain that is enough, as is all but one nat of it


def working_noise(density: Density, outputs: Tensor, u: Tensor) -> Whitening:
    """The working Gaussian at outputs (m,) and whitened unknowns (k,)."""
    terms, slopes = density.slopes(outputs, u)
    is_defined = (terms.isfinite().all() if density.is_coupled else terms.isfinite()) & slopes.isfinite()
    if not is_defined.all():
        outputs = outputs.where(is_defined & (not density.is_coupled), density.anchor)
        slopes = density.slopes(outputs, u)[1].nan_to_num(0.0, 0.0, 0.0)
    residuals = (density.reference - outputs)[density.used]
    if not density.is_coupled:
        shifts, scales = (part[density.used] for part in _entry_by_entry(density, outputs, slopes, u))
        return Diagonal(residuals - shifts, scales)
    noise = _covariance(density, outputs, u) or _stretched(density, outputs, slopes, u)
    noise.loc = residuals - noise.inv(whitened_pull(noise, slopes[density.used]))
    return noise


@autograd()
def whitened_pull(noise: Whitening, slopes: Tensor) -> Tensor:
    """Gradients (..., d) in the outputs, as gradients in the coordinates where this noise is N(0, I)."""
    origin = torch.zeros_like(slopes, requires_grad=True)
    return torch.autograd.grad(noise.inv(origin), origin, slopes)[0]


def _entry_by_entry(density: Density, outputs: Tensor, slopes: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry, the way from the output to the working data, and the working sd.

    The precision is the slope over the way to the peak, so an outlier in a heavy tail counts little. It is at most that
    of the peak itself, so a rate far below its count does not count for everything. Where the density is flat, as it
    is well within a censored datum's limit, the sd is the way to where it starts to fall.
    """
    peak = _peak(density, u)
    width, way = _width(density, peak, u), peak - outputs
    precision = torch.where(slopes * way > _NO_PULL, slopes / way, way**-2).clamp_max(width**-2)
    return (slopes / precision).clamp(-way.abs() - width, way.abs() + width), precision.rsqrt()


def _peak(density: Density, u: Tensor) -> Tensor:
    """The output at which each entry is most likely."""
    anchor, first = density.anchor, density.slopes(density.anchor, u)[1].nan_to_num(0.0, 0.0, 0.0)
    if not first.any():
        return anchor

    def still_rises(length: Tensor) -> Tensor:
        terms, slopes = density.slopes(anchor + first.sign() * length, u)
        return terms.isfinite() & ((slopes / first > 0.5) | (slopes * first.sign() * length > _LEFT_TO_GAIN))

    return anchor + first.sign() * _bisect(still_rises, anchor.abs() + (anchor == 0))[0]


def _width(density: Density, peak: Tensor, u: Tensor) -> Tensor:
    """How far from its peak each term has fallen by ½: on the steeper side, and at a wall only if there is no other."""
    sides, top = peak.new_tensor([[-1.0], [1.0]]), density.terms(peak, u)
    guess = (peak.abs() + (peak == 0)).expand(2, -1)
    lengths = _bisect(lambda length: density.terms(peak + sides * length, u) > top - 0.5, guess)[1]
    sloping = lengths.where(density.terms(peak + sides * lengths, u).isfinite(), torch.inf).amin(0)
    return sloping.where(sloping.isfinite(), lengths.mean(0))


def _bisect(is_short: Callable[[Tensor], Tensor], guess: Tensor) -> tuple[Tensor, Tensor]:
    """Lengths just below and just above those at which a test first fails."""
    low, ratio = guess * 2.0**-_OCTAVES, 4.0**_OCTAVES
    for _ in range(_HALVINGS):
        ratio **= 0.5
        low = torch.where(is_short(low * ratio), low * ratio, low)
    return low, low * ratio


@autograd()
def _covariance(density: Density, outputs: Tensor, u: Tensor) -> Whitening | None:
    """That of a joint Gaussian, over the slope of its mean in each output, as if it depended on no other."""
    if not density.is_paired:
        return None
    with unvalidated():
        joint = density.of_observed(outputs := outputs.clone().requires_grad_(), u)
        if not isinstance(joint, JOINT_GAUSSIANS) or not joint.loc.requires_grad:
            return None
        slope = torch.autograd.grad(joint.loc.sum(), outputs)[0][density.observed, None]
        if not (slope.abs() > 0).all():
            return None
        gaussian: Distribution
        if isinstance(joint, LowRankMultivariateNormal):
            gaussian = type(joint)(0 * slope[:, 0], joint.cov_factor / slope, joint.cov_diag / slope[:, 0].square())
        else:
            gaussian = MultivariateNormal(0 * slope[:, 0], scale_tril=joint.scale_tril / slope * slope.sign().T)
    return whiten_gaussian(gaussian, "the ObservationModel's distribution")


def _stretched(density: Density, outputs: Tensor, slopes: Tensor, u: Tensor) -> Whitening:
    """The inverse of the Fisher information, times the least stretch that takes its step to near the density's peak.

    The information is that of data which these outputs could give. Far from the real data it overshoots a spread, and
    hardly moves under heavy tails.
    """
    noise = informed_noise(density, outputs, u)
    step = torch.zeros_like(outputs).masked_scatter(density.used, noise.inv(whitened_pull(noise, slopes[density.used])))
    gains = density.log_prob(outputs + _STRETCHES[:, None] * step, u) - density.log_prob(outputs, u)
    best = gains.nan_to_num(0.0, 0.0).max()
    is_enough = gains >= min(_NEARLY * best, best - 1)
    factor = _STRETCHES[_STRETCHES.log().abs().where(is_enough, torch.inf).argmin()].sqrt() if is_enough.any() else 1
    if isinstance(noise, Diagonal):
        return Diagonal(noise.loc, factor * noise.scale)
    return Triangular(noise.loc, factor * noise.tril)
