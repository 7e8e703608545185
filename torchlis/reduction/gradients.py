"""The model's Jacobians at the runs: by autograd, by regression, or from the user."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_positive, as_tensor, check_choice
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.memory import require_memory
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.rows import Rows, Span
from torchlis.linalg.sizes import is_large
from torchlis.priors.whitening import linear_part
from torchlis.problem.problem import InverseProblem
from torchlis.reduction.bound import Bound, Term
from torchlis.reduction.levels import Weights
from torchlis.reduction.products import Point, Products, report_broken
from torchlis.runs.ledger import Ledger
from torchlis.runs.model import Model, NoGradients
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable, succeeded
from torchlis.surrogate.linearization import jacobian_at

KINDS = ("auto", "exact", "linearized", "local", "emulator")
_MOST_ENTRIES = 2**28  # in all the Jacobians that are stored
_MOST_POINTS = 12  # at which "auto" takes products


class Gradients:
    """Residuals and whitened Jacobians at each level of some runs, computed once and when asked for.

    The arguments are those of `reduce`. Runs with no levels at all count as level 0, where the
    diagnostic does not depend on the data.
    """

    def __init__(self, problem: InverseProblem, runs: Runs, gradients: Any, pool: bool | None, ridge: Any) -> None:
        self.problem = problem
        self.pool = pool
        self.table = RunTable(problem, runs)
        self.alphas = torch.zeros_like(self.table.alphas) if self.table.alphas.isnan().all() else self.table.alphas
        self.sizes = (problem.whitened.input_dim, problem.whitened.output_dim)
        self.model = Model(problem, make_generator(0, "gradients"))
        if isinstance(ridge, str):
            check_choice(ridge, "ridge", ("cv", "nugget"))
        self.ridge = ridge if isinstance(ridge, str) or ridge == 0 else as_positive(ridge, "ridge")
        self.given: Tensor | None = None
        if isinstance(gradients, str):
            check_choice(gradients, "gradients", KINDS)
            blind = problem.forward is None or problem.stochastic
            self.kind = "linearized" if gradients == "auto" and blind else gradients
        else:
            self.kind, self.given = "given", self._whiten_given(gradients, runs)
        self._found: dict[float, tuple[Tensor, Tensor]] = {}

    @cached_property
    def spans(self) -> tuple[Span, Span]:
        """Of the runs' inputs and of their residuals: all of a space that is small."""
        return self.table.inputs.span(), self.table.residuals.span()

    def bound(
        self, side: int, weights: Weights, spaces: Sequence[Tensor | None], wanted: Callable[[Tensor], int]
    ) -> tuple[Bound, Span]:
        """The bound of the inputs (side 0) or the outputs (side 1), and the axes of that side's coordinates.

        Args:
            weights: The spread and the pull of each level.
            spaces: Orthonormal columns that each side is kept within, or `None`.
            wanted: Says from eigenvalues how many directions are needed.
        """
        if self.kind in ("auto", "exact"):
            try:
                if is_large(*self.sizes) or len(self.table) * self.sizes[0] * self.sizes[1] > _MOST_ENTRIES:
                    products = Products(self.model, self._points(weights), spaces, self.model.generator)
                    return (products.inputs, products.outputs)[side](wanted)
                return self._stored_bound(side, weights, spaces)
            except NoGradients as error:
                if self.kind == "exact":
                    raise ValueError(f'gradients="exact" cannot apply: {error}. Use gradients="linearized".') from None
                self.kind = "linearized"
        return self._stored_bound(side, weights, spaces)

    def _points(self, weights: Weights) -> list[Point]:
        points = []
        for level, (spread, pull) in weights.items():
            rows = self.alphas == level
            if self.kind == "auto":  # each costs hundreds of products
                rows &= (rows.cumsum(0) - 1) % math.ceil(int(rows.sum()) / max(_MOST_POINTS // len(weights), 1)) == 0
            count = int(rows.sum())
            for z, residual in zip(self.table.inputs.take(rows), self.table.residuals.take(rows), strict=True):
                points.append(Point(z, spread / count, residual[None] * (pull / count) ** 0.5, (spread + pull) / count))
        return points

    def _stored_bound(self, side: int, weights: Weights, spaces: Sequence[Tensor | None]) -> tuple[Bound, Span]:
        for level in sorted(weights.keys() - self._found.keys()):
            self._found[level] = self._find(level)
        bound = Bound.from_terms([Term(*self._found[level], *pair) for level, pair in weights.items()])
        spans = self.spans if self.given is None else self._given_spans
        within = [None if space is None else span.project(space.T).T for space, span in zip(spaces, spans, strict=True)]
        return bound.restricted(*within), spans[side] if spaces[side] is None else Span.of(spaces[side])

    def _find(self, level: float) -> tuple[Tensor, Tensor]:
        """The Jacobians and the residuals, in the coordinates of the spans."""
        rows = self.alphas == level
        if self.kind in ("linearized", "local"):
            return (self._local if self.kind == "local" else self._linearized)(level), self.spans[1].coordinates[rows]
        residuals = self.table.residuals.take(rows)
        jacobians = self.model.jacobians(self.table.inputs.take(rows)) if self.given is None else self.given
        jacobians = jacobians[rows] if self.given is not None and len(jacobians) > 1 else jacobians
        finite = jacobians.isfinite().all(2).all(1)
        report_broken(int((~finite).sum()), len(finite))
        if not finite.all():
            jacobians = jacobians[finite]
            residuals = residuals[finite]
        if self.given is None:
            return jacobians, residuals
        inputs, outputs = self._given_spans
        small = [outputs.project(inputs.project(jacobian).T).T for jacobian in jacobians]
        return torch.stack(small), outputs.project(residuals)

    @cached_property
    def _given_spans(self) -> tuple[Span, Span]:
        assert self.given is not None
        given = self.given.nan_to_num(0, 0, 0)
        residuals = self.table.residuals.take(torch.ones_like(self.alphas).bool())
        return Rows(self.sizes[0], *given).span(), Rows(self.sizes[1], *given.mT, residuals).span()

    def _linearized(self, level: float) -> Tensor:
        """One slope for the level, from its own runs or from all up to it: whichever predicts its runs better."""
        own = self.alphas == level
        pooled = self._up_to(level)
        if self.table.designed[own].any() or (self.table.designed.any() and own.sum() <= self.sizes[0]):
            return self._designed(own, level)
        choices = [pooled] if self.pool else [own]
        if self.pool is None and pooled.sum() > own.sum():
            choices = [own, pooled] if own.sum() > 2 else [pooled]
        fits = [self._slope(rows) for rows in choices]
        scores = [float(errors[own[rows]].square().sum()) for (_, errors), rows in zip(fits, choices, strict=True)]
        return fits[scores.index(min(scores))][0][None]

    @cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self.table)

    def _designed(self, rows: Tensor, level: float) -> Tensor:
        """The slope at the best of these runs, from secants. A held-out probe cannot be predicted, so no ridge can."""
        best = int(self._ledger.costs(level).masked_fill(~rows, torch.inf).argmin())
        inputs, singular, outputs = jacobian_at(self._ledger, best, len(self.table), 0.0)
        return (self.spans[1].project(outputs.T).T * singular @ self.spans[0].project(inputs.T))[None]

    def _local(self, level: float) -> Tensor:
        """A slope at each run, from a regression with Gaussian weights on the distance to it."""
        rows = self._up_to(level) if self.pool else self.alphas == level
        inputs, residuals = (span.coordinates for span in self.spans)
        size = 8 * len(inputs) * inputs.shape[1] * residuals.shape[1]
        require_memory(3 * size, "a slope at each run", 'Use gradients="linearized", or fewer runs.')
        distances = torch.cdist(inputs[self.alphas == level], inputs[rows]).square()
        # The kernel narrows until about 2 d_x runs carry weight, the least that fix a slope well.
        wanted = min(max(2 * self.sizes[0] + 2, len(distances.T) ** 0.5), 0.9 * len(distances.T))
        widths = distances.mean().clamp_min(1e-300) * torch.logspace(-4, 1, 41, dtype=torch.float64)
        slopes = []
        for row in distances:
            weights = torch.exp(-row / widths[:, None]).clamp_min(1e-12)
            enough = weights.sum(1).square() / weights.square().sum(1) >= wanted
            slopes.append(self._slope(rows, weights[enough.int().argmax() if enough.any() else -1])[0])
        return torch.stack(slopes)

    def _up_to(self, level: float) -> Tensor:
        return ~(self.alphas > level)  # with the runs that have no level

    def _slope(self, rows: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The regression's Jacobian (d_y, d_x) and its leave-one-out errors (n, d_y)."""
        inputs = self.spans[0].coordinates[rows]
        outputs = -self.spans[1].coordinates[rows]
        if len(inputs) < 2:
            raise ValueError("a level has one run, and a slope needs two or more. Give more runs, or pool=True.")
        if self.ridge == "nugget":  # tr Γ / n on the covariance of x, both in the user's units
            if is_large(*self.sizes):
                raise ValueError(
                    'ridge="nugget" needs dense covariances, and this problem is too large. Use ridge="cv".'
                )
            root = linear_part(self.problem.whitened.free_prior, self.sizes[0])
            trace = linear_part(self.problem.whitened.observations.whitening, self.sizes[1]).square().sum()
            fit = fit_ridge(inputs @ root.T, outputs, weights=weights, penalty=float(trace))
            return fit.slope.T @ root, fit.errors
        penalty = None if self.ridge == "cv" else self.ridge * len(inputs)
        fit = fit_ridge(inputs, outputs, weights=weights, penalty=penalty, shared=True)
        return fit.slope.T, fit.errors

    @autograd()
    def _whiten_given(self, gradients: Any, runs: Runs) -> Tensor:
        """Take ∂G/∂x in the user's units to ∂(Γ^−½ G)/∂z, by the chain rule."""
        problem = self.problem
        given = as_tensor(gradients, "gradients").double()
        shape = (problem.output_dim, problem.input_dim)
        if given.shape not in (shape, (len(runs), *shape)):
            raise ValueError(
                f"gradients has shape {tuple(given.shape)}; expected {(len(runs), *shape)}, a Jacobian ∂G/∂x for "
                f"each run, or {shape}, one for all."
            )
        constant = given.ndim == 2 and problem.whitened.prior.is_affine
        given = given[None] if constant else given.expand(len(runs), *shape)[succeeded(problem, runs)]
        whiten = problem.whitened.observations.whitening
        z = self.table.inputs[torch.arange(len(given))]
        given = (whiten(given.mT) - whiten(given.new_zeros(shape[0]))).mT
        z = z[:, None].expand(-1, given.shape[1], -1).clone().requires_grad_()
        return torch.autograd.grad(problem.whitened.prior.inv(z), z, given)[0]
