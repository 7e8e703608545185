"""The input directions that a few of the model's own gradients show."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.conventions.seeds import normal
from torchlis.linalg.bases import orthonormalize, principal_axes
from torchlis.linalg.rows import Rows
from torchlis.linalg.sizes import is_large
from torchlis.mcmc.ellipse import WIDEST
from torchlis.problem.whitened import WhitenedProblem
from torchlis.runs.model import Model
from torchlis.surrogate.wide_bases import MOST_AXES

_POINTS, _LEAST_PRODUCTS = (4, 16), 8  # points that share the products, and the products that make a point worth a run
_RUNS_FOR_AN_AXIS = 3  # that a fit needs at least
_LEAST_BUDGET = 50  # below this, a fifth of the budget buys less than one point's products


class GradientDirections:
    """Collects products vᵀ∇G of a model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.rows = Rows(model.whitened.input_dim)
        self.scales = torch.empty(0, dtype=torch.float64)

    def probe(self, draw: Callable[[int], Tensor], allowance: int) -> None:
        """Spend at most `allowance` on products vᵀ∇G at a few rows of z, which `draw` gives, for random v."""
        outputs = self.model.whitened.output_dim
        each = min(outputs, allowance - 1, max(allowance // _POINTS[0] - 1, _LEAST_PRODUCTS), MOST_AXES)
        if each < 1:
            return
        points = draw(min(allowance // (each + 1), MOST_AXES // each + 1, _POINTS[1]))
        # Orthogonal vectors, so that d_y of them give a whole Jacobian.
        vectors = torch.stack([orthonormalize(normal(self.model.generator, outputs, each)).T for _ in points], dim=1)
        rows = self.model.pull_back(points, vectors)
        rows[~rows.sum(1).isfinite()] = 0
        if (size := rows.norm()) > 0:  # later probes, nearer the posterior, count as much as all earlier ones
            rows.div_(size)
            self.rows.append(rows.float() if is_large(self.rows.width) else rows)  # seven digits do for a direction
            self.scales = torch.cat([self.scales * 0.5**0.5, rows.new_full((len(rows),), 0.5**0.5)])

    def axes(self, runs: int) -> Tensor | None:
        """The leading directions (d_x, k), as many as this number of runs can be fitted in."""
        if not len(self.rows):
            return None
        span = self.rows.span()
        values, axes = principal_axes(self.scales[:, None] * span.coordinates)
        rank = int((values > 1e-12 * values[0]).sum())
        return span.basis(axes[:, : min(rank, MOST_AXES, max(runs // _RUNS_FOR_AN_AXIS, 1))])


def gradients_help(problem: WhitenedProblem, budget: int) -> bool:
    """Whether there are too many inputs for `budget` plain runs to find their directions."""
    inputs = problem.input_dim
    outputs = problem.output_dim
    is_wide = inputs > min(WIDEST, budget / 4) and (inputs > outputs or inputs > max(WIDEST, budget / 2))
    return budget >= _LEAST_BUDGET and is_wide
