"""The working Gaussian: noise that pulls on given outputs as the true density does, and about as stiffly.

The search and the reduction use it as they would known noise. Renewing it as the fit improves is iteratively
reweighted least squares, so it has the true density's best fit as its fixed point. It is a `Whitening` of
y − outputs on the observed entries, whose mean shifts the data to where the pull points.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal

from torchlis.conventions.contexts import autograd
from torchlis.linalg.sizes import blocks
from torchlis.noise.density import JOINT_GAUSSIANS, Density
from torchlis.priors.copies import unvalidated
from torchlis.priors.whitening import Diagonal, Triangular, Whitening, whiten_gaussian

_OCTAVES, _HALVINGS = 60, 14  # a length is sought within a factor of 2⁶⁰ of a guess, and found to half a percent
_LEFT_TO_GAIN = 0.01  # nats. The density of a yes or a no rises for ever, so its peak is where so little is left
_NO_PULL = 1e-3  # nats: so near the peak, the slope says nothing about the stiffness
_MOST_COUPLED = 4096  # entries, whose dense curvature takes a few seconds
_GRAPH = 16  # copies of the outputs that a second derivative holds
_NEGLIGIBLE = 1e-40  # relative: correlations that decay into subnormal numbers slow every product tenfold


def working_noise(density: Density, outputs: Tensor, u: Tensor) -> Whitening:
    """The working Gaussian at outputs (d_y,) and whitened unknowns (k,)."""
    terms, slopes = density.slopes(outputs, u)
    if not (is_defined := terms.isfinite() & slopes.isfinite()).all():
        outputs = outputs.where(is_defined & (not density.is_coupled), density.anchor)
        slopes = density.slopes(outputs, u)[1].nan_to_num(0.0, 0.0, 0.0)
    residuals = (density.data - outputs)[density.observed]
    if not density.is_coupled:
        shifts, scales = (part[density.observed] for part in _entry_by_entry(density, outputs, slopes, u))
        return Diagonal(residuals - shifts, scales)
    noise = _covariance(density, outputs, u) or _curvature(density, outputs, u)
    if noise is None:  # plain least squares
        return Diagonal(0 * residuals, residuals.square().mean().sqrt().clamp_min(1e-100).expand(len(residuals)) + 0)
    noise.loc = residuals - noise.inv(whitened_pull(noise, slopes[density.observed]))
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


@autograd()
def _curvature(density: Density, outputs: Tensor, u: Tensor) -> Whitening | None:
    """The inverse of the curvature that the density would have if the data lay where these outputs expect them."""
    places, rows = density.observed.nonzero()[:, 0], []
    if len(places) > _MOST_COUPLED:
        return None
    expected = _expected(density, outputs, u)
    for block in blocks(len(places), _GRAPH * len(outputs)):
        copies = outputs.expand(len(places[block]), -1).clone().requires_grad_()
        (slopes,) = torch.autograd.grad(density.terms(copies, u, expected).sum(), copies, create_graph=True)
        own = slopes.gather(1, places[block, None]).sum()
        rows.append(-torch.autograd.grad(own, copies, materialize_grads=True)[0][:, places])
    # The factor of the reversed precision gives the covariance's lower factor with one inversion.
    root, failed = torch.linalg.cholesky_ex(torch.cat(rows).flip(0, 1))
    if failed or not root.isfinite().all():
        return None
    tril = torch.linalg.solve_triangular(root.flip(0, 1).T, torch.eye(len(root), dtype=root.dtype), upper=False)
    return Triangular(0 * tril[0], tril.masked_fill_(tril.abs() < _NEGLIGIBLE * tril.diagonal()[:, None], 0))


def _expected(density: Density, outputs: Tensor, u: Tensor) -> Tensor:
    with unvalidated():
        distribution = density.distribution(
            outputs.where(density.observed, density.anchor), density.unknowns.prior.inv(u)
        )
        for name in "mean", "mode":
            try:
                if (centre := getattr(distribution, name))[density.observed].isfinite().all():
                    return centre.detach().double().where(density.observed, density.data)
            except NotImplementedError:
                continue
    return density.data
