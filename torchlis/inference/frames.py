"""Generous subspaces to fit emulators in. They are trimmed once an emulator has shown what matters."""

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.linalg.bases import extend, orthonormalize, principal_axes, reject
from torchlis.linalg.ridge import fit_ridge
from torchlis.mcmc.ellipse import WIDEST
from torchlis.problem.runner import Runner

_MOST_AXES = 128
_NEGLIGIBLE = 1e-3  # variance of the log-likelihood that the outputs left out may carry


def frame_outputs(outputs: Tensor, observation: Tensor, weights: Tensor) -> Tensor:
    """The directions (d_y, s) in which whitened outputs vary enough to move the likelihood."""
    share = weights / weights.sum()
    mean = share @ outputs
    values, axes = principal_axes(share.sqrt()[:, None] * (outputs - mean))
    tails = values.flip(0).cumsum(0).flip(0)
    kept = axes[:, : min(max(int((tails > _NEGLIGIBLE).sum()), 1), _MOST_AXES)]
    # A direction that hardly varies still matters if the data lie far off along it.
    residual = reject(observation - mean, kept)
    if share @ ((outputs - mean) @ residual).square() > _NEGLIGIBLE and kept.shape[1] < len(observation):
        return orthonormalize(torch.cat([kept, residual[:, None]], dim=1))
    return kept


def frame_inputs(inputs: Tensor, outputs: Tensor, weights: Tensor, generator: Generator) -> Tensor:
    """The axes (d_x, k) of the runs' regression slope, filled up to all directions if there are few."""
    dim = inputs.shape[1]
    axes = principal_axes(fit_ridge(inputs, outputs, weights=weights).slope.T)[1]
    return extend(axes, dim, generator) if dim <= WIDEST else axes


class GradientFrame:
    """The input directions that the model's own gradients have shown."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.rows = torch.empty(0, runner.problem.input_dim, dtype=torch.float64)

    def probe(self, z: Tensor, allowance: int) -> None:
        """Spend at most `allowance` on products vᵀ∇G at a few rows of z, for random v."""
        outputs = len(self.runner.problem._target)
        each = min(outputs, allowance - 1, max(allowance // 4 - 1, 8))
        if each < 1:
            return
        points = z[: min(allowance // (each + 1), _MOST_AXES // each + 1)]
        # Orthogonal vectors, so that d_y of them give a whole Jacobian.
        vectors = torch.stack([orthonormalize(normal(self.runner.generator, outputs, each)).T for _ in points], dim=1)
        rows = self.runner.pull_back(points, vectors)
        rows = rows[rows.isfinite().all(1)]
        # Later probes, nearer the posterior, count as much as all earlier ones.
        self.rows = torch.cat([part / part.norm().clamp_min(1e-300) for part in (self.rows, rows)])

    def axes(self, runs: int) -> Tensor | None:
        """The leading directions (d_x, k), as many as this number of runs can be fitted in."""
        if not self.rows.any():
            return None
        values, axes = principal_axes(self.rows)
        return axes[:, : min(int((values > 1e-12 * values[0]).sum()), _MOST_AXES, max(runs // 3, 1))]


def gradients_help(runner: Runner, budget: int) -> bool:
    """Whether the model has gradients, and too many inputs for `budget` plain runs to find its directions.

    Finding out costs one run and one gradient at most.
    """
    problem = runner.problem
    if budget < 50 or (problem.input_dim <= min(WIDEST, budget / 4)) or problem.input_dim <= len(problem._target):
        return False
    return runner.has_gradients()
