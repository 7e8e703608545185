"""A Gaussian belief about the model's Jacobian at one point, from secants that were taken anywhere.

Each output's slope along mode j has the prior N(0, s_j). A secant measures the slopes along its step, with an error
that grows with its distance from the point. The runs themselves set the scales s_j and that growth, by marginal
likelihood: this is the automatic relevance determination of MacKay, "Bayesian interpolation".
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_DRIFTS = torch.logspace(-10, 4, 15, dtype=torch.float64)  # from a linear model to one whose slopes are only local
_NOISES = torch.tensor([0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1], dtype=torch.float64)  # of a typical squared change
_CLEAR = 2  # times the roughness: smaller changes would pass for huge slopes over their short steps
_LEAST_SHARE = 1e-4  # of the flattest clear change, which the scales must explain, or they could dwindle for good
_JITTER = 1e-12  # relative; it keeps repeated secants from making a singular matrix
_MOST_SWEEPS, _WORK = 8, 1e10  # updates of the scales, and the multiplications that they may take together
_PSEUDO_COUNT = 0.3  # observations' worth of trust that a mode is like its neighbours; 20 of 3,000 are still found


class Secants(NamedTuple):
    """Steps (n, k) between pairs of runs, the changes (n, m) in the outputs, and their midpoints less the point."""

    steps: Tensor
    changes: Tensor
    offsets: Tensor


class Slopes(NamedTuple):
    """The Jacobian's `mean` (k, m), and its covariance diag(scales) − FᵀF, summed over the outputs.

    F is `explained`, of shape (n, k).
    """

    mean: Tensor
    scales: Tensor
    explained: Tensor

    def doubt(self, rows: Tensor) -> Tensor:
        """Multiply rows (b, k) by the covariance."""
        return rows * self.scales - rows @ self.explained.T @ self.explained

    def unknown(self) -> Tensor:
        """The share of each mode's prior variance that the secants leave, shape (k,)."""
        return (1 - self.explained.square().sum(0) / self.scales).nan_to_num(0.0).clamp_min(0)


def fit_slopes(secants: Secants, variances: Tensor, roughness: float | None, earlier: Slopes | None) -> Slopes:
    """The belief after these secants.

    Args:
        variances: The prior's along each mode, shape (k,). The scales start in proportion to them.
        roughness: The length of the error in a change that rounding or a loose solver makes. With `None` it is
            found by marginal likelihood too.
        earlier: A belief whose scales to start from instead.
    """
    steps, changes, offsets = secants
    power = changes.square().sum(1)
    if not (is_clear := power > (_CLEAR * (roughness or 0.0)) ** 2).any():
        return Slopes(steps.new_zeros(steps.shape[1], changes.shape[1]), variances, steps[:0])
    if earlier is not None and earlier.mean.any():
        scales = earlier.scales
    else:
        scales = variances * (power / (steps.square() @ variances))[is_clear].median()
    sweeps = min(int(_WORK / (len(steps) * steps.numel())) + 1, _MOST_SWEEPS)
    noise: Tensor | float = (roughness or 0.0) ** 2
    for sweep in range(sweeps + 1):
        gram = steps * scales @ steps.T
        size = torch.maximum(gram.diagonal(), power)
        stale = size * (offsets.square() @ scales) * variances.mean() / (variances @ scales)
        floor = _JITTER * size
        if sweep % (_MOST_SWEEPS // 2) == 0 and sweep < sweeps:
            drift = _likeliest(_DRIFTS, stale, floor + noise, gram, changes)
            if roughness is None:
                noise = _likeliest(
                    _NOISES * power.median(), torch.ones_like(size), floor + drift * stale, gram, changes
                )
        tril = torch.linalg.cholesky(gram + (drift * stale + (floor + noise)).diag())
        seen, whitened = (torch.linalg.solve_triangular(tril, rows, upper=False) for rows in (steps, changes))
        mean = scales[:, None] * (seen.T @ whitened)
        if sweep < sweeps:
            energy = whitened.T @ whitened
            trust = _PSEUDO_COUNT * energy.square().sum() / energy.trace().square()  # outputs that differ count anew
            scales = variances * _pool(mean.square().sum(1) / variances, scales * seen.square().sum(0), trust)
            scales *= (_LEAST_SHARE * (power / (steps.square() @ scales))[is_clear].min()).clamp_min(1)
    return Slopes(mean, scales, seen * scales)


def _likeliest(factors: Tensor, shape: Tensor, rest: Tensor, gram: Tensor, changes: Tensor) -> Tensor:
    """The factor under which errors of the variances factor × shape + rest (n,) explain the changes best."""
    return factors[torch.stack([_surprise(gram, factor * shape + rest, changes) for factor in factors]).argmin()]


def _surprise(gram: Tensor, noise: Tensor, changes: Tensor) -> Tensor:
    """−2 ln N(changes; 0, c (gram + diag noise)) for each output, at the best c and up to a constant."""
    tril, failed = torch.linalg.cholesky_ex(gram + noise.diag())
    squares = torch.linalg.solve_triangular(tril, changes, upper=False).square().sum()
    return (len(gram) * squares.log() + 2 * tril.diagonal().log().sum()).masked_fill(failed > 0, torch.inf)


def _pool(squares: Tensor, counts: Tensor, trust: Tensor) -> Tensor:
    """Σ squares / Σ counts in ever narrower windows about each mode, each shrunk towards the wider one.

    So a group of neighbours that matters stands out long before its single members could.
    """
    level, size = squares.sum() / counts.sum(), len(counts)
    sums, index = pad(torch.stack([squares, counts]).cumsum(1), (1, 0)), torch.arange(size)
    floor, reach = _JITTER * level, size
    while reach:
        reach //= 4
        within = (sums[:, (index + reach + 1).clamp_max(size)] - sums[:, (index - reach).clamp_min(0)]).clamp_min(0)
        level = (within[0] + trust * level) / (within[1] + trust)
    return level.clamp_min(floor)
