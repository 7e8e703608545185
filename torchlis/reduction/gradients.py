"""The model's Jacobians at the runs: by autograd, by regression, or from the user."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_positive, as_tensor, check_choice
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.ridge import fit_ridge
from torchlis.problem.problem import InverseProblem, succeeded, whiten_runs
from torchlis.problem.runner import NoGradients, Runner
from torchlis.problem.runs import Runs
from torchlis.problem.whitening import linear_part
from torchlis.reduction.bound import Term

KINDS = ("auto", "exact", "linearized", "local")


class Gradients:
    """Residuals and whitened Jacobians at each level of some runs, computed once and when asked for.

    The arguments are those of `reduce`. Runs with no levels at all count as level 0, where the
    diagnostic does not depend on the data.
    """

    def __init__(self, problem: InverseProblem, runs: Runs, gradients: Any, pool: bool | None, ridge: Any) -> None:
        self.problem, self.pool = problem, pool
        self.inputs, self.outputs, alphas = whiten_runs(problem, runs)
        self.alphas = torch.zeros_like(alphas) if alphas.isnan().all() else alphas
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

    def term(self, level: float, spread: float, pull: float) -> Term:
        """The term of the bound for the runs at one level."""
        if level not in self._found:
            self._found[level] = self._find(level)
        return Term(*self._found[level], spread, pull)

    def _find(self, level: float) -> tuple[Tensor, Tensor]:
        rows = self.alphas == level
        residuals = self.problem._target - self.outputs[rows]
        jacobians = self._exact(rows) if self.kind in ("auto", "exact") else None
        if self.given is not None:
            jacobians = self.given if len(self.given) == 1 else self.given[rows]
        if jacobians is None:
            return (self._local if self.kind == "local" else self._linearized)(level), residuals
        finite = jacobians.isfinite().all(2).all(1)
        if finite.all():
            return jacobians, residuals
        message = f"{int((~finite).sum())} of {len(finite)} Jacobians at level {level:g} are NaN or Inf"
        if not finite.any():
            raise ValueError(f'{message}. Use gradients="linearized".')
        warnings.warn(f"{message}; they were left out.", stacklevel=2)
        return jacobians[finite], residuals[finite]

    def _exact(self, rows: Tensor) -> Tensor | None:
        try:
            return Runner(self.problem, make_generator(0, "gradients")).jacobians(self.inputs[rows])
        except NoGradients as error:
            if self.kind == "exact":
                raise ValueError(f'gradients="exact" cannot apply: {error}. Use gradients="linearized".') from None
            self.kind = "linearized"
            return None

    def _linearized(self, level: float) -> Tensor:
        """One slope for the level, from its own runs or from all up to it: whichever predicts its runs better."""
        own, pooled = self.alphas == level, self._up_to(level)
        choices = [pooled] if self.pool else [own]
        if self.pool is None and pooled.sum() > own.sum():
            choices = [own, pooled] if own.sum() > 2 else [pooled]
        fits = [self._slope(rows) for rows in choices]
        scores = [float(errors[own[rows]].square().sum()) for (_, errors), rows in zip(fits, choices, strict=True)]
        return fits[scores.index(min(scores))][0][None]

    def _local(self, level: float) -> Tensor:
        """A slope at each run, from a regression with Gaussian weights on the distance to it."""
        rows = self._up_to(level) if self.pool else self.alphas == level
        distances = torch.cdist(self.inputs[self.alphas == level], self.inputs[rows]).square()
        # The kernel narrows until about 2 d_x runs carry weight, the least that fix a slope well.
        wanted = min(max(2 * self.inputs.shape[1] + 2, len(distances.T) ** 0.5), 0.9 * len(distances.T))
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
        inputs, outputs = self.inputs[rows], self.outputs[rows]
        if len(inputs) < 2:
            raise ValueError("a level has one run, and a slope needs two or more. Give more runs, or pool=True.")
        if self.ridge == "nugget":  # tr Γ / n on the covariance of x, both in the user's units
            root = linear_part(self.problem._input_map, self.problem.input_dim)
            trace = linear_part(self.problem._output_map, outputs.shape[1]).square().sum()
            fit = fit_ridge(inputs @ root.T, outputs, weights=weights, penalty=float(trace))
            return fit.slope.T @ root, fit.errors
        penalty = None if self.ridge == "cv" else self.ridge * len(inputs)
        fit = fit_ridge(inputs, outputs, weights=weights, penalty=penalty, shared=True)
        return fit.slope.T, fit.errors

    @autograd()
    def _whiten_given(self, gradients: Any, runs: Runs) -> Tensor:
        """Take ∂G/∂x in the user's units to ∂(Γ^−½ G)/∂z, by the chain rule."""
        problem, given = self.problem, as_tensor(gradients, "gradients").double()
        shape = (problem.output_dim, problem.input_dim)
        if given.shape not in (shape, (len(runs), *shape)):
            raise ValueError(
                f"gradients has shape {tuple(given.shape)}; expected {(len(runs), *shape)}, a Jacobian ∂G/∂x for "
                f"each run, or {shape}, one for all."
            )
        constant = given.ndim == 2 and problem._input_map.is_affine
        given = given[None] if constant else given.expand(len(runs), *shape)[succeeded(problem, runs.outputs)]
        given = (problem._output_map(given.mT) - problem._output_map(given.new_zeros(shape[0]))).mT
        z = self.inputs[: len(given), None].expand(given.shape).clone().requires_grad_()
        return torch.autograd.grad(problem._input_map.inv(z), z, given)[0]
