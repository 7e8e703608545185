"""Learning a kernel from the runs, by marginal likelihood.

The metric is the automatic relevance determination of MacKay, "Bayesian interpolation". The outputs share the kernel,
and each of their leading directions has an equal say in it, however large its changes are.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlis.linalg.bases import principal_axes
from torchlis.surrogate.kernel import Kernel

_SMOOTHING = 1.3  # models average their inputs, so slopes fall faster than the prior's spectrum. Fields chose 1.3–1.7
_LENGTHS, _BENDS = (-10, 20), (-20, 0)  # the ranges of their logarithms to base 2: from very local slopes to a plane
_STRIDES = 8, 4, 2, 1  # in those logarithms
_ROUGHNESSES = 0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.55, 1  # of a typical change
_CLEAR = 2  # times the roughness: smaller changes would pass for huge slopes over their short steps
_WILD = 10  # times the slopes nearby: a process with one size of slopes would make such a run's error its own
_NEAR = 0.1  # of the distance of a prior's draw from its centre
_JITTERS = 1e-12, 1e-9, 1e-6, 1e-3  # relative, tried in turn. They keep repeated runs from making a singular matrix
_MOST_SWEEPS, _WORK = 6, 1e10  # updates of the metric, and the multiplications that they may take together
_PSEUDO_COUNT = 0.3  # observations' worth of trust that a mode is like its neighbours; 20 of 3,000 are still found
_RUNS_FOR_AN_OUTPUT, _MOST_OUTPUTS = 4, 24  # directions with a say: their covariance must be known well


class Secants(NamedTuple):
    """Steps (n, k) from one run to the others, the nearest first, and the changes (n, m) in the outputs.

    The `roughness` is the length of the error in a change that rounding or a loose solver makes.
    """

    steps: Tensor
    changes: Tensor
    roughness: float

    @property
    def clear(self) -> Tensor:
        """Marks those whose change is more than roughness."""
        return self.changes.norm(dim=1) > _CLEAR * self.roughness

    def tame(self, kernel: Kernel) -> "Secants":
        """Those without the far runs at which the model is much steeper than it is nearby."""
        squares = self.steps.square() @ kernel.metric
        powers = self.changes.square().sum(1)
        is_near = squares < _NEAR**2
        nearby = powers[is_near].sum() / squares[is_near].sum() if is_near.any() else self._steepness(squares)
        is_wild = ~is_near & (powers > _WILD**2 * squares * nearby) & (nearby > 0)
        return Secants(self.steps[~is_wild], self.changes[~is_wild], self.roughness) if is_wild.any() else self

    def covariance(self, kernel: Kernel, products: Tensor) -> Tensor:
        """That of the changes (n, n), with their errors, for slopes of unit size."""
        nugget = self.roughness**2 / 2 / self._steepness(products.diagonal())
        covariance = kernel.covariance(products) + nugget  # the origin's own error is in every change
        covariance.diagonal().add_(nugget)
        return covariance

    def _steepness(self, squares: Tensor) -> Tensor:
        """The typical squared slope over the nearest clear steps, given the squared lengths (n,) of all."""
        return (self.changes.square().sum(1) / squares)[self.clear][: self.steps.shape[1] + 1].median()


def first_kernel(variances: Tensor) -> Kernel:
    """The guess before any run, from the prior's variances (k,) along its modes."""
    metric = variances**_SMOOTHING
    return Kernel(metric / metric.sum())


def root_of(covariance: Tensor, sizes: Tensor | None = None) -> Tensor:
    """The Cholesky factor, after the least jitter that allows one, in proportion to `sizes` or to the diagonal."""
    sizes = covariance.diagonal() if sizes is None else sizes
    for jitter in _JITTERS[:-1]:
        root, failed = torch.linalg.cholesky_ex(covariance + (jitter * sizes).diag())
        if not failed:
            return root
    return torch.linalg.cholesky(covariance + (_JITTERS[-1] * sizes).diag())


def whiten(root: Tensor, rows: Tensor) -> Tensor:
    """L⁻¹ rows, for a Cholesky factor L (n, n)."""
    return torch.linalg.solve_triangular(root, rows, upper=False)


def tune(kernel: Kernel, secants: Secants, variances: Tensor) -> Kernel:
    """A likelier kernel for these secants, of which one at least is clear."""
    steps = secants.steps
    base = first_kernel(variances).metric
    sweeps = min(int(_WORK / (len(steps) * steps.numel())) + 1, _MOST_SWEEPS)
    for sweep in range(sweeps):
        products = kernel.products(steps)
        if sweep % (_MOST_SWEEPS // 2) == 0:
            kernel = _likeliest_shape(kernel, secants, products)
        root = root_of(secants.covariance(kernel, products))
        seen = whiten(root, kernel.persistence(products.diagonal()).clamp_min(_JITTERS[2])[:, None] * steps)
        outputs = whiten(root, secants.changes @ _leading_outputs(whiten(root, secants.changes)))
        squares = (kernel.metric[:, None] * (seen.T @ outputs)).square().mean(1)
        counts = kernel.metric * seen.square().sum(0)
        metric = base * _pool(squares / base, counts, _PSEUDO_COUNT)
        kernel = kernel._replace(metric=metric / metric.sum())
    return kernel


def likeliest_roughness(kernel: Kernel, secants: Secants) -> float:
    """The one that explains the changes best. All outputs count by their size, as rounding does not know them apart."""
    products = kernel.products(secants.steps)
    typical = float(secants.changes.norm(dim=1).median())

    def surprise(roughness: float) -> float:
        if not (trial := secants._replace(roughness=roughness)).clear.any():
            return math.inf
        root = root_of(trial.covariance(kernel, products))
        return float(len(root) * whiten(root, secants.changes).norm().log() + root.diagonal().log().sum())

    return min((share * typical for share in _ROUGHNESSES), key=surprise)


def _leading_outputs(whitened: Tensor) -> Tensor:
    """Columns (m, q) that take whitened changes (n, m) to unit variance, in the directions that outweigh the noise."""
    values, axes = principal_axes(whitened / len(whitened) ** 0.5)
    informed = int((values > max(1.0, _JITTERS[0] * float(values[0]))).sum())
    count = max(min(informed, len(whitened) // _RUNS_FOR_AN_OUTPUT, _MOST_OUTPUTS), 1)
    return axes[:, :count] / values[:count].sqrt()


def _likeliest_shape(kernel: Kernel, secants: Secants, products: Tensor) -> Kernel:
    """The length and the bend under which the changes are likeliest, whatever the covariance of the outputs."""
    root = root_of(secants.covariance(kernel, products))
    outputs = secants.changes @ _leading_outputs(whiten(root, secants.changes))

    @cache
    def surprise(length: int, bend: int) -> float:
        root = root_of(secants.covariance(kernel._replace(length=2.0**length, bend=2.0**bend), products))
        scatter = torch.linalg.svdvals(whiten(root, outputs)).log().sum()
        return float(len(root) * scatter + outputs.shape[1] * root.diagonal().log().sum())

    length, bend = _compass_search(surprise, round(math.log2(kernel.length)), round(math.log2(kernel.bend)))
    return kernel._replace(length=2.0**length, bend=2.0**bend)


def _compass_search(loss: Callable[[int, int], float], length: int, bend: int) -> tuple[int, int]:
    """Move along either axis while that gains half a nat, in ever shorter strides."""
    best = length, bend
    for stride in _STRIDES:
        while True:
            length, bend = best
            moves = [(min(max(length + step, _LENGTHS[0]), _LENGTHS[1]), bend) for step in (stride, -stride)]
            moves += [(length, min(max(bend + step, _BENDS[0]), _BENDS[1])) for step in (stride, -stride)]
            move = min(moves, key=lambda place: loss(*place))
            if not loss(*move) < loss(*best) - 0.5:
                break
            best = move
    return best


def _pool(squares: Tensor, counts: Tensor, trust: float) -> Tensor:
    """Σ squares / Σ counts in ever narrower windows about each mode, each shrunk towards the wider one.

    So a group of neighbours that matters stands out long before its single members could.
    """
    level = squares.sum() / counts.sum()
    size = len(counts)
    sums = pad(torch.stack([squares, counts]).cumsum(1), (1, 0))
    index = torch.arange(size)
    floor = _JITTERS[0] * level
    reach = size
    while reach:
        reach //= 4
        within = (sums[:, (index + reach + 1).clamp_max(size)] - sums[:, (index - reach).clamp_min(0)]).clamp_min(0)
        level = (within[0] + trust * level) / (within[1] + trust)
    return level.clamp_min(floor)
