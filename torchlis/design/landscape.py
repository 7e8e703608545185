"""A rough emulator of the whole prior's range, whose valleys show where to look for other modes."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchlis.linalg.bases import principal_axes, spectral
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.rows import span_of
from torchlis.runs.ledger import Ledger

TRIALS = 96  # descents on the landscape: they find a valley that drains a twentieth of the prior 99 times in 100
WIDER = 1.3  # times the prior's sd, for their starts. Modes lie in its tails as often as the data do
MOST_RUNS, _LEAST_SPARE = 300, 6  # that a landscape is fitted to: in all, and beyond those that its trend takes
_SHARP = 0.4  # of the errors of a linear fit: a landscape with more has not learned where the model folds
_WILD = 100  # times the median χ² of the prior's draws: such runs would spoil a fit everywhere
_NUGGETS = torch.logspace(-12, 0, 7, dtype=torch.float64)  # of the kernel's largest eigenvalue
_METRICS = 4  # fits, each in the metric that the slopes of the one before suggest
_ISOTROPY = 1e-4  # of the metric's largest eigenvalue, so that no direction is given up for good
_OUTPUTS = 24  # principal directions of the residuals that are emulated
_STEPS = 40  # of Levenberg–Marquardt
_SHARPNESS = 0.1  # of the errors' covariance: a valley is located better than any one of its points is predicted
_PATH, _RIDGE = 12, 1.0  # points on the line between two ends, and the rise in the cost that parts them


def fit_landscape(ledger: Ledger, scattered: Tensor, metric: Tensor | None) -> "tuple[Tensor, Landscape | None]":
    """The rows that are worth fitting, and the fit if they are enough. The rows `scattered` over the prior judge it."""
    rows = (ledger.misfits <= _WILD * ledger.misfits[scattered].median()).nonzero()[:, 0]
    if len(rows) < ledger.points.shape[1] + _LEAST_SPARE:
        return rows, None
    rows = rows[gaps_among(ledger.points[rows]).argsort(descending=True, stable=True)[:MOST_RUNS].sort().values]
    if not (judges := torch.isin(rows, scattered)).any():
        return rows, None
    return rows, Landscape(ledger.points[rows], span_of(ledger.table.residuals[rows]).coordinates, judges, metric)


def gaps_among(points: Tensor) -> Tensor:
    """From each of the points (n, k) to the nearest other one."""
    return torch.cdist(points, points).fill_diagonal_(torch.inf).amin(1)


class Landscape:
    """Cubic radial basis functions and a linear trend, fitted to residuals (n, m) at points (n, k).

    Distances count most along the directions in which the slopes change. A model that folds one combination of many
    parameters is then learned from as few runs as a model of one.

    Args:
        judges: Marks the runs that are far from all others, whose leave-one-out errors stand for those anywhere.
        metric: That of an earlier fit, to begin with.

    Attributes:
        metric: A symmetric matrix M (k, k) with the largest eigenvalue 1. The length of a step is ‖step M‖.
        blur: The errors at the judges, as a share of those of a linear fit.
    """

    weights: Tensor
    trend: Tensor

    def __init__(self, points: Tensor, residuals: Tensor, judges: Tensor, metric: Tensor | None) -> None:
        self.points = points
        self.metric = torch.eye(points.shape[1], dtype=torch.float64) if metric is None else metric
        residuals = residuals @ principal_axes(residuals)[1][:, :_OUTPUTS]
        fits = []
        sizes = residuals.norm(dim=1)
        gaps = gaps_among(points)
        judges = judges & (sizes <= sizes[judges].median())
        for _ in range(_METRICS):
            errors = self._fit(residuals, judges)
            fits.append((float(errors.norm(dim=1).mean()), errors, self.metric, self.weights, self.trend))
            slopes = self.slopes(points[gaps <= gaps.median()])  # where runs are close, the slopes are the model's
            bends = normalize((slopes - slopes.mean(0)).mT.flatten(1)).view(-1, points.shape[1])
            self.metric = spectral(bends.T @ bends, lambda v: (v / v[-1]).nan_to_num(1.0).clamp_min(_ISOTROPY).sqrt())
        _, errors, self.metric, self.weights, self.trend = min(fits, key=lambda fit: fit[0])
        self._scatter = errors.T @ errors / len(errors)
        self.blur = float(errors.norm() / fit_ridge(points, residuals, shared=True).errors[judges].norm())

    @property
    def is_sharp(self) -> bool:
        """Whether it is accurate enough for its valleys, and for their absence, to be believed."""
        return self.blur < _SHARP

    def predict(self, points: Tensor) -> Tensor:
        """The residuals, (b, k) -> (b, m)."""
        return self.distances(points) ** 3 @ self.weights + pad(points, (0, 1), value=1.0) @ self.trend

    def slopes(self, points: Tensor) -> Tensor:
        """Their Jacobians, shape (b, k, m)."""
        distances = self.distances(points)
        products = (self.points[:, :, None] * self.weights[:, None]).flatten(1)
        pulls = points[:, :, None] * (distances @ self.weights)[:, None]
        pulls -= (distances @ products).view(pulls.shape)
        return 3 * self.metric @ self.metric @ pulls + self.trend[:-1]

    def valleys(self, starts: Tensor, known: Tensor, level: float, most: int) -> tuple[Tensor, Tensor]:
        """Up to `most` floors (v, k) that the starts lead to and the `known` points do not, the lowest first.

        Their costs (v,) are returned too. They count the fit's errors as more noise, so they are on the low side.
        """
        sharp, lenient = (
            spectral(share * self._scatter, lambda values: (1 / level + values.abs()).rsqrt())
            for share in (_SHARPNESS, 1)
        )
        ends = self._descend(torch.cat([known, starts]), sharp)
        floors = ends[: len(known)]
        ends = ends[len(known) :]
        ends = ends[self._costs(ends, lenient).argsort()]
        for index in range(len(known) + most):
            if index == len(floors):
                floors = torch.cat([floors, ends[:1]])
                ends = ends[1:]
            if not len(ends):
                break
            ends = ends[self._are_parted(floors[index], ends, sharp)]
        return floors[len(known) :], self._costs(floors[len(known) :], lenient)

    def remote(self, points: Tensor, count: int) -> Tensor:
        """So many of the points (b, k), each as far as can be from the runs and from those before it."""
        gaps = self.distances(points).amin(1)
        chosen = []
        for _ in range(count):
            chosen.append(int(gaps.argmax()))
            gaps = gaps.minimum(((points - points[chosen[-1]]) @ self.metric).norm(dim=1))
        return points[chosen]

    def distances(self, points: Tensor) -> Tensor:
        """From points (b, k) to the runs, shape (b, n)."""
        return torch.cdist(points @ self.metric, self.points @ self.metric)

    def _fit(self, residuals: Tensor, judges: Tensor) -> Tensor:
        """Set the coefficients at the nugget that predicts the judges best, and return its errors there."""
        affine = pad(self.points, (0, 1), value=1.0)
        kernel = self.distances(self.points) ** 3
        contrasts = torch.linalg.qr(affine, mode="complete").Q[:, affine.shape[1] :]
        values, vectors = torch.linalg.eigh(contrasts.T @ kernel @ contrasts)
        vectors = contrasts @ vectors
        inverses = 1 / (values.abs() + _NUGGETS[:, None] * values[-1])
        weights = vectors @ (inverses[:, :, None] * (vectors.T @ residuals))
        errors = weights[:, judges] / (inverses @ vectors[judges].square().T)[:, :, None]
        best = errors.norm(dim=2).mean(1).argmin()
        self.weights = weights[best]
        self.trend = torch.linalg.pinv(affine) @ (residuals - kernel @ self.weights)
        return errors[best]

    def _costs(self, points: Tensor, whitener: Tensor) -> Tensor:
        return (self.predict(points) @ whitener).square().sum(1) + points.square().sum(1)

    def _descend(self, points: Tensor, whitener: Tensor) -> Tensor:
        costs = self._costs(points, whitener)
        identity = torch.eye(points.shape[1], dtype=torch.float64)
        dampings = self.slopes(points).matmul(whitener).square().sum((1, 2)) / 10 + 1
        for _ in range(_STEPS):
            slopes = self.slopes(points) @ whitener
            residuals = self.predict(points) @ whitener
            curvature = slopes @ slopes.mT + (1 + dampings[:, None, None]) * identity
            tried = points - torch.linalg.solve_ex(curvature, (slopes @ residuals[..., None])[..., 0] + points).result
            better = (new := self._costs(tried, whitener)) < costs
            points = torch.where(better[:, None], tried, points)
            costs = torch.where(better, new, costs)
            dampings = dampings * torch.where(better, 0.25, 4.0)
        return points

    def _are_parted(self, floor: Tensor, ends: Tensor, whitener: Tensor) -> Tensor:
        """Mark the ends (b, k) that have a ridge between them and a floor."""
        path = floor.lerp(ends[:, None], torch.linspace(0, 1, _PATH, dtype=torch.float64)[:, None])
        costs = self._costs(path.flatten(0, 1), whitener).view(-1, _PATH)
        return costs.amax(1) > costs[:, [0, -1]].amax(1) + _RIDGE
