"""One emulator for all the observations, and the likelihood that it gives each of them."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlis.jobs.many.patches import patch_means
from torchlis.likelihood.reduced import Fit, ReducedLikelihood
from torchlis.linalg.bases import principal_axes, reject
from torchlis.mcmc.ellipse import WIDEST
from torchlis.problem.problem import InverseProblem, with_data
from torchlis.reduction.reduce import reduce
from torchlis.reduction.reduction import Reduction, sketch
from torchlis.reduction.subspace import subspace_of
from torchlis.runs.table import RunTable
from torchlis.surrogate.linear import Frozen
from torchlis.surrogate.relevance import weigh_runs
from torchlis.surrogate.restricted import Restricted
from torchlis.surrogate.sensitivities import Sensitivities
from torchlis.surrogate.single import quickest
from torchlis.surrogate.sobolev_pilot import SobolevTraining
from torchlis.surrogate.training import LEAST_RUNS, REACH, Effort
from torchlis.surrogate.wide_bases import MOST_AXES

_SMOOTH = 0.9  # of a prior's variance: if its leading modes hold so much, they serve better than a regression's axes
# Patches that a network warps one by one. A step of its training costs their number squared. On 400 cells, 128 left a
# squared error of 19.6 and these 16.6; the cells themselves left 15.5, in three times as long.
_PATCHES = 200
_TRIED = 100  # of the latest runs, which are enough to show an emulator's rounding
_LOST = 1e-12  # the share of its square below which a direction of the outputs counts as lying in the gaps


class SharedTraining(SobolevTraining):
    """Runs for an emulator that has to be good at many posteriors, so that no data weigh them."""

    def weights(self, dim: int, level: float = 1.0) -> Tensor:
        """A run counts fully if its outputs lie in the cloud of those that were made at the posteriors."""
        return weigh_runs(self._from_cloud, dim)

    def coordinates(self, basis: Tensor) -> Tensor | None:
        """On a smooth field too, where the mean of a patch stands for its cells. Over its whole prior, a model is
        mostly nonlinear point by point."""
        if self.directions is None:
            return super().coordinates(basis)
        to_user = self.table.problem.whitened.free_prior.inv
        slopes = (to_user(REACH * basis.T) - to_user(-REACH * basis.T)) / (2 * REACH)
        return patch_means(slopes, _PATCHES)

    @cached_property
    def _from_cloud(self) -> Tensor:
        """The outputs, whitened by the moments of that cloud with the noise added."""
        outputs = self.table.residuals.span().coordinates
        is_placed = self.table.alphas != 0
        cloud = outputs[is_placed] if is_placed.sum() >= LEAST_RUNS else outputs
        variances, axes = principal_axes((cloud - cloud.mean(0)) / len(cloud) ** 0.5)
        offsets = outputs - cloud.mean(0)
        return offsets + (offsets @ axes * ((1 + variances).rsqrt() - 1)) @ axes.T


class View(NamedTuple):
    """The emulator as one observation sees it, through its own gaps.

    Its reduced outputs are (g + shift) @ matrix, where g (s,) are those of the shared emulator.

    Attributes:
        problem: The one with this observation.
        basis: The directions (d_y, k) of its whitened outputs that g moves.
        shift: Shape (s,).
        matrix: Shape (s, k).
        variances: Of the emulator's errors along those directions, in which they are independent; shape (k,).
    """

    problem: InverseProblem
    basis: Tensor
    shift: Tensor
    matrix: Tensor
    variances: Tensor

    def least_squares(self) -> tuple[Tensor, Tensor]:
        """The data t (k,) and the matrix W (s, k) for which the log-likelihood is −½ ‖t − g W‖² and a constant."""
        scales = (1 + self.variances).rsqrt()
        return (self.problem.whitened.data @ self.basis - self.shift @ self.matrix) * scales, self.matrix * scales


@dataclass(frozen=True)
class Shared:
    """A likelihood whose emulator serves any data.

    Attributes:
        likelihood: That of a problem which observes every output that any observation has.
        inputs: The runs that it learned from, reduced; shape (n, r).
        is_prior: Marks the draws of the prior among them, shape (n,).
    """

    likelihood: ReducedLikelihood
    inputs: Tensor
    is_prior: Tensor

    @classmethod
    def fit(cls, table: RunTable, sensitivities: Sensitivities | None, effort: Effort, seed: int) -> Self:
        """Reduce at α = 0, where the bound is free of the data, and emulate."""
        problem = table.problem
        training = SharedTraining(table, directions=_leading_modes(problem), effort=effort, sensitivities=sensitivities)
        reduction = reduce(problem, training, alpha=0.0, seed=seed, progress=False)
        likelihood = ReducedLikelihood(problem, reduction, "auto", seed=seed).fit(training)
        return cls(likelihood, table.inputs @ reduction.input.basis.detach(), table.alphas == 0)

    @property
    def emulator(self) -> Restricted:
        assert isinstance(self.likelihood.emulator, Restricted)
        return self.likelihood.emulator

    @cached_property
    @torch.no_grad()
    def outputs(self) -> Tensor:
        """What the emulator predicts at its `inputs`, shape (n, s)."""
        return self.emulator(self.inputs).mean

    @cached_property
    def frozen(self) -> Frozen:
        """The emulator's mean, for samplers."""
        return quickest(self.emulator, self.inputs[-_TRIED:])

    @torch.no_grad()
    def view(self, observation: Tensor) -> View:
        """That of data (d_y,) in the user's units."""
        problem = with_data(self.likelihood.problem, observation)
        origin, moves = self._seen_by(problem)
        squares, span = principal_axes(moves)
        span = span[:, squares > _LOST * squares[0]]
        root = self.emulator.scatter_axes * self.emulator.variances.sqrt()
        variances, axes = principal_axes(root.T @ moves @ span)
        basis = span @ axes
        matrix = moves @ basis
        return View(problem, basis, origin @ basis @ torch.linalg.pinv(matrix), matrix, variances.clamp_min(1e-300))

    def likelihood_of(self, view: View) -> ReducedLikelihood:
        """One that stands alone, as if it had been fitted for this observation."""
        whitening = view.problem.whitened.observations.whitening
        outputs = subspace_of(view.basis, torch.full_like(view.variances, torch.nan), whitening)
        reduction = Reduction(copy.deepcopy(self.likelihood.reduction.input), outputs)
        reduction.alpha = self.likelihood.reduction.alpha
        emulator = copy.deepcopy(self.emulator)
        emulator.emulator.offset.data += view.shift @ emulator.output_axes.T
        emulator.output_axes = emulator.output_axes @ view.matrix
        emulator.scatter_axes = torch.eye(len(view.variances), dtype=torch.float64)
        emulator.variances = view.variances
        likelihood = ReducedLikelihood(view.problem, reduction, emulator)
        likelihood.fitted = Fit(sketch(reduction), reject(self._seen_by(view.problem)[0], view.basis))
        return likelihood

    def _seen_by(self, problem: InverseProblem) -> tuple[Tensor, Tensor]:
        """A problem's whitened outputs where g = 0, shape (d_y,); and how each entry of g moves them, (s, d_y)."""
        to_user = self.likelihood.problem.whitened.observations.whitening.inv
        whiten = problem.whitened.observations.whitening
        basis = self.likelihood.reduction.output.basis.detach()
        offset = torch.as_tensor(self.likelihood.fitted.offset)
        return whiten(to_user(offset)), whiten(to_user(basis.T)) - whiten(to_user(0 * offset))


def _leading_modes(problem: InverseProblem) -> Tensor | None:
    """Orthonormal columns (d_x, k) that hold nearly all of a large prior, if a few can."""
    if problem.whitened.input_dim <= WIDEST:
        return None
    modes = problem.whitened.prior.modes()
    variances, index = modes.variances.topk(min(MOST_AXES, len(modes.variances)))
    if variances.sum() < _SMOOTH * modes.variances.sum():
        return None
    return modes.take(index).expand(torch.eye(len(index), dtype=torch.float64)).T
