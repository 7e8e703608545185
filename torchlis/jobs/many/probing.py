"""Spending part of each round of `solve_many` on the model's gradients."""

import torch

from torchlis.conventions.seeds import normal
from torchlis.design.directions import gradients_help
from torchlis.runs.runner import Runner
from torchlis.surrogate.sensitivities import Sensitivities

# On 400 inputs and at equal cost, 3 products at a point left a squared error of 8, and 8 of them one of 11.
_PRODUCTS = 3
_SHARE = 0.6  # of a round, as in that trial. The rest is runs, of which three in eight then get products


def gradient_share(runner: Runner, gradients: bool | None, budget: int) -> float:
    """The share of each round that goes to products, for the argument of `solve_many`. Costs two calls at most."""
    if gradients is False or budget <= 0:
        return 0.0
    if gradients:
        runner.model.require_gradients("Leave gradients=True out.")
        return _SHARE
    return _SHARE * (gradients_help(runner.problem.whitened, budget) and runner.model.has_gradients())


def probe(runner: Runner, first: int, allowance: int) -> Sensitivities | None:
    """Spend at most `allowance` on products with random cotangents, at the table's rows from the `first` on.

    Each point costs a run too, since a backward pass needs the forward one.
    """
    table = runner.table
    each = min(_PRODUCTS, table.residuals.width)
    new = len(table) - first
    if (count := min(allowance // (each + 1), new)) < 1:
        return None
    rows = first + torch.arange(count) * new // count
    points = table.inputs[rows]
    cotangents = normal(runner.generator, count, each, table.residuals.width)
    products = runner.model.products(points, cotangents)
    return Sensitivities(rows.repeat_interleave(each), cotangents.flatten(0, 1), products.flatten(0, 1)).usable()
