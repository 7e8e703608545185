"""One Gaussian process over all the runs and derivative products, which gives the model's slopes anywhere."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.linalg.rows import span_of
from torchlis.linalg.sizes import block_size
from torchlis.runs.ledger import Ledger, Tangent
from torchlis.surrogate.kernel import Kernel
from torchlis.surrogate.tuning import Secants, first_kernel, likeliest_roughness, root_of, tune, whiten

_MOST_RUNS, _BLOCKS = 1200, 4  # in the window: a fit then takes a few seconds, and a few hundred megabytes
_SAME = 1e-10  # a run so near the origin only repeats it, and its covariances would be rounding errors
_NEWS = 0.1  # the share of the window that must be new for the kernel to be learned again


class Slopes(NamedTuple):
    """The Jacobian's `mean` (k, m), and its covariance (diag(metric) − FᵀF) ⊗ RᵀR.

    Attributes:
        explained: F, shape (n, k).
        spread: R, shape (n, m).
        left: The share of that covariance which derivative products leave.
    """

    mean: Tensor
    metric: Tensor
    explained: Tensor
    spread: Tensor
    left: float

    def doubt(self, rows: Tensor) -> Tensor:
        """Multiply rows (b, k) by the covariance, summed over the outputs. Before any run, they change by 1."""
        size = self.spread.square().sum() if len(self.spread) else 1.0
        return self.left * size * (rows * self.metric - rows @ self.explained.T @ self.explained)

    def unknown(self) -> Tensor:
        """The share of each mode's prior variance that is left, shape (k,)."""
        return self.left * (1 - self.explained.square().sum(0) / self.metric).clamp_min(0)

    def scatter(self) -> Tensor:
        """A factor (n, m) of the covariance that the unknown slopes give the outputs, for draws of the prior."""
        return (self.metric @ self.unknown()).sqrt() * self.spread


class Memory(NamedTuple):
    """A `kernel`, the number of `runs` when it was learned, and their `roughness`. The next fit starts from it."""

    kernel: Kernel
    runs: int
    roughness: float = 0.0


class Surrogate:
    """The changes in the whitened outputs from one run, the origin, as a Gaussian process along the prior's modes.

    It takes the runs nearest to where it will be asked. Its cost is linear in the numbers of modes and of outputs.

    Args:
        row: The origin's, in the ledger.
        roughness: As in `Secants`. With `None` it is the memory's, or else found from the runs.
        memory: That of an earlier fit.
        sites: The points (b, k) about which slopes are wanted, if not about the origin alone.
        held_out: The rows, or a mask, of runs to leave out, so that they can test it.

    Attributes:
        outputs: The span of the outputs, in whose coordinates the slopes are given.
        residual: y − G at the origin, in those coordinates.
    """

    def __init__(
        self,
        ledger: Ledger,
        row: int,
        roughness: float | None = None,
        memory: Memory | None = None,
        sites: Tensor | None = None,
        held_out: Tensor | None = None,
    ) -> None:
        self.origin = ledger.points[row].clone()
        self.modes = ledger.modes
        self.memory = memory or Memory(first_kernel(self.modes.variances), 0)
        if roughness is not None:
            self.memory = self.memory._replace(roughness=roughness)
        near = self._window(ledger, self.origin[None] if sites is None else sites, held_out)
        rows, places = torch.cat([near, torch.tensor([row])]).unique(return_inverse=True)
        residuals = ledger.table.residuals[rows]
        tangent = ledger.tangent
        self.outputs = span_of(residuals if tangent is None else torch.cat([residuals, tangent.cotangents]))
        self.residual = self.outputs.coordinates[places[-1]]
        changes = self.residual - self.outputs.coordinates[places[:-1]]
        secants = Secants(ledger.points[near].sub_(self.origin), changes, self.memory.roughness)
        secants = secants.tame(self.memory.kernel)
        if secants.clear.any() and (memory is None or len(ledger.points) - memory.runs >= _NEWS * len(near)):
            secants = self._learn(secants, roughness is None and memory is None, len(ledger.points))
        self._condition(secants, tangent)

    def slopes(self, point: Tensor) -> Tensor:
        """The mean of ∇Gᵀ at a point (k,), shape (k, m)."""
        kernel = self.memory.kernel
        step = point - self.origin
        slopes = kernel.metric[:, None] * (self._levers(step).T @ self._weights)
        if self._unexplained is None:
            return slopes
        gap = step - self._tangent_step
        square = gap.square() @ kernel.metric
        along = torch.outer(kernel.metric * gap, gap @ self._unexplained)
        return slopes + kernel.persistence(square) * self._unexplained - kernel.turning(square) * along

    def belief(self) -> Slopes:
        """The slopes at the origin, with their uncertainty."""
        kernel = self.memory.kernel
        mean = self.slopes(self.origin)
        explained = whiten(self._root, self._levers(0 * self.origin)).mul_(kernel.metric)
        return Slopes(mean, kernel.metric, explained, self._spread, self._left)

    def _window(self, ledger: Ledger, sites: Tensor, held_out: Tensor | None) -> Tensor:
        """The rows of the runs that are nearest to a site, in the order of their distance from the origin."""
        metric = self.memory.kernel.metric
        dim = len(self.origin)
        steps = (ledger.points - self.origin).mul_(metric.sqrt())
        lengths = steps.norm(dim=1)
        gaps = torch.cdist(steps, (sites - self.origin) * metric.sqrt()).amin(1)
        lengths[lengths < _SAME] = 0
        if held_out is not None:
            lengths[held_out] = 0
        # Two whole sets of probes show how fast the slopes change. Farther runs would add nothing.
        count = min((2 * dim + 6) * len(sites), _MOST_RUNS, _BLOCKS * block_size(dim), int((lengths > 0).sum()))
        near = gaps.masked_fill(lengths == 0, torch.inf).argsort(stable=True)[:count]
        return near[lengths[near].argsort(stable=True)]

    def _learn(self, secants: Secants, finds_roughness: bool, runs: int) -> Secants:
        """Tune the kernel, and return the secants with their roughness."""
        kernel = tune(self.memory.kernel, secants, self.modes.variances)
        if finds_roughness and (roughness := likeliest_roughness(kernel, secants)):
            secants = secants._replace(roughness=roughness)
            kernel = tune(kernel, secants, self.modes.variances)
        self.memory = Memory(kernel, runs, secants.roughness)
        return secants

    def _condition(self, secants: Secants, tangent: Tangent | None) -> None:
        """Solve for the weights of the runs: alone, and given the tangent in the directions that it has."""
        kernel = self.memory.kernel
        is_clear = bool(secants.clear.any())
        self._steps, changes = (part if is_clear else part[:0] for part in secants[:2])
        products = kernel.products(self._steps)
        self._squares = products.diagonal()
        covariance = secants.covariance(kernel, products) if is_clear else products
        self._root = root_of(covariance)
        self._weights = torch.cholesky_solve(changes, self._root)
        self._spread = whiten(self._root, changes) / len(changes) ** 0.5
        self._left = 1.0
        self._unexplained: Tensor | None = None
        if tangent is None:
            return
        axes, mixing = torch.linalg.qr(self.outputs.project(tangent.cotangents).T)
        known = torch.linalg.solve_triangular(mixing, tangent.products.T, upper=True, left=False)
        self._tangent_step = tangent.point - self.origin
        levers = self._levers(self._tangent_step)
        root = root_of(covariance - kernel.products(levers), covariance.diagonal())
        weights = torch.cholesky_solve(changes @ axes - levers @ known, root)
        covered = ((self._spread @ axes).square().sum() / self._spread.square().sum()).nan_to_num(1.0)
        self._left = max(1 - float(covered * kernel.persistence(self._tangent_step.square() @ kernel.metric) ** 2), 0)
        self._weights = self._weights + (weights - self._weights @ axes) @ axes.T
        self._unexplained = (known - kernel.metric[:, None] * (levers.T @ weights)) @ axes.T

    def _levers(self, step: Tensor) -> Tensor:
        """Rows c (n, k) such that metric × c is the covariance of each change with the slope at the end of a step."""
        kernel = self.memory.kernel
        square = step.square() @ kernel.metric
        near = kernel.persistence((self._squares - 2 * self._steps @ (kernel.metric * step) + square).clamp_min(0))
        return (near[:, None] * self._steps).addr_(kernel.persistence(square) - near, step)
