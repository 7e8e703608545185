"""Generous subspaces to fit emulators in. They are trimmed once an emulator has shown what matters."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.linalg.bases import extend, orthonormalize, principal_axes, reject
from torchlis.linalg.ridge import fit_ridge
from torchlis.linalg.rows import Rows
from torchlis.mcmc.ellipse import WIDEST
from torchlis.problem.problem import InverseProblem
from torchlis.running.runner import Runner
from torchlis.running.table import RunTable
from torchlis.tempering.linearization import Jacobian
from torchlis.tempering.relevance import weigh_runs

_MOST_AXES, _MOST_POINTS = 128, 16
_NEGLIGIBLE = 1e-3  # variance of the log-likelihood that the outputs left out may carry


def frame_outputs(residuals: Tensor, weights: Tensor) -> Tensor:
    """The directions (m, s) in which whitened residuals (n, m) vary enough to move the likelihood."""
    share = weights / weights.sum()
    mean = share @ residuals
    values, axes = principal_axes(share.sqrt()[:, None] * (residuals - mean))
    tails = values.flip(0).cumsum(0).flip(0)
    kept = axes[:, : min(max(int((tails > _NEGLIGIBLE).sum()), 1), _MOST_AXES)]
    # A direction that hardly varies still matters if the data lie far off along it.
    rest = reject(mean, kept)
    if share @ ((residuals - mean) @ rest).square() > _NEGLIGIBLE and kept.shape[1] < len(mean):
        return orthonormalize(torch.cat([kept, rest[:, None]], dim=1))
    return kept


def frame_inputs(inputs: Tensor, outputs: Tensor, weights: Tensor, generator: Generator, full_dim: int) -> Tensor:
    """The axes (m, k) of the regression slope on inputs (n, m), filled up if the full space has few directions."""
    axes = principal_axes(fit_ridge(inputs, outputs, weights=weights).slope.T)[1]
    return extend(axes, inputs.shape[1], generator) if full_dim <= WIDEST else axes


def frame_trend(table: RunTable, frame: Tensor | None, trend: Jacobian, generator: Generator) -> list[Tensor | None]:
    """Bases of the inputs and the outputs that hold a trend's directions, and what a `frame` and the runs add."""
    inputs, dim, residuals = trend.inputs, table.problem.input_dim, table.residuals[torch.arange(len(table))]
    if dim <= WIDEST:
        inputs = extend(inputs, dim, generator)
    elif frame is not None:
        values, axes = principal_axes(reject(frame.T, inputs))
        inputs = orthonormalize(torch.cat([inputs, axes[:, values > _NEGLIGIBLE]], dim=1))
    weights, rest = weigh_runs(residuals, inputs.shape[1]), reject(residuals, trend.outputs)
    if rest.std(0).norm() ** 2 < _NEGLIGIBLE:
        return [inputs, trend.outputs]
    span = Rows(rest.shape[1], rest).span()
    more = span.basis(frame_outputs(span.coordinates, weights))
    return [inputs, orthonormalize(torch.cat([trend.outputs, more], dim=1))]


class GradientFrame:
    """The input directions that the model's own gradients have shown."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.rows = runner, Rows(runner.problem.input_dim)
        self.scales = torch.empty(0, dtype=torch.float64)

    def probe(self, draw: Callable[[int], Tensor], allowance: int) -> None:
        """Spend at most `allowance` on products vᵀ∇G at a few rows of z, which `draw` gives, for random v."""
        outputs = self.runner.problem.whitened.output_dim
        each = min(outputs, allowance - 1, max(allowance // 4 - 1, 8), _MOST_AXES)
        if each < 1:
            return
        points = draw(min(allowance // (each + 1), _MOST_AXES // each + 1, _MOST_POINTS))
        # Orthogonal vectors, so that d_y of them give a whole Jacobian.
        vectors = torch.stack([orthonormalize(normal(self.runner.generator, outputs, each)).T for _ in points], dim=1)
        rows = self.runner.model.pull_back(points, vectors)
        rows[~rows.sum(1).isfinite()] = 0
        if (size := rows.norm()) > 0:  # later probes, nearer the posterior, count as much as all earlier ones
            self.rows.append(rows.div_(size))
            self.scales = torch.cat([self.scales * 0.5**0.5, rows.new_full((len(rows),), 0.5**0.5)])

    def axes(self, runs: int) -> Tensor | None:
        """The leading directions (d_x, k), as many as this number of runs can be fitted in."""
        if not len(self.rows):
            return None
        span = self.rows.span()
        values, axes = principal_axes(self.scales[:, None] * span.coordinates)
        return span.basis(axes[:, : min(int((values > 1e-12 * values[0]).sum()), _MOST_AXES, max(runs // 3, 1))])


def gradients_help(problem: InverseProblem, budget: int) -> bool:
    """Whether there are too many inputs for `budget` plain runs to find their directions."""
    inputs, outputs = problem.input_dim, problem.whitened.output_dim
    return budget >= 50 and inputs > min(WIDEST, budget / 4) and (inputs > outputs or inputs > max(WIDEST, budget / 2))
