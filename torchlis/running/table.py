"""Runs in the coordinates where the prior and the noise are N(0, I)."""

import torch
from torch import Tensor

from torchlis.conventions.arguments import check_type
from torchlis.linalg.rows import Rows
from torchlis.linalg.sizes import blocks, in_blocks, is_large
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitened import round_inside
from torchlis.running.runs import Runs

_LARGEST_MISFIT = 1e30  # in noise sd: beyond this, no weight keeps a run out of a fit
_FINER = 8  # times smaller blocks than usual: whitening full ones spends most of its time on fresh pages of memory


class RunTable:
    """A growing table of the runs that succeeded. Long rows are stored no more precisely than the runs are.

    Attributes:
        inputs: z, shape (n, d_x).
        residuals: y − G with unit noise, shape (n, d_y).
        alphas: The levels, shape (n,).
        designed: As in `Runs`, shape (n,).
    """

    def __init__(self, problem: InverseProblem, runs: Runs | None = None, *, least: int = 2) -> None:
        check_type(problem, "problem", InverseProblem)
        self.problem, self.alphas = problem, torch.empty(0, dtype=torch.float64)
        self.designed = torch.empty(0, dtype=torch.bool)
        self.inputs, self.residuals = Rows(problem.input_dim), Rows(problem.whitened.output_dim)
        if runs is not None:
            self.add(runs)
            if len(self) < least:
                raise ValueError(f"runs has {len(self)} successful rows of {len(runs)}. Give at least {least}.")

    def add(self, runs: Runs) -> None:
        """Whiten more runs."""
        problem = self.problem
        good = succeeded(problem, runs)
        inputs, residuals = (
            torch.empty(int(good.sum()), rows.width, dtype=given.dtype if is_large(rows.width) else torch.float64)
            for rows, given in ((self.inputs, runs.inputs), (self.residuals, runs.outputs))
        )
        for block in blocks(len(runs), _FINER * (problem.input_dim + problem.output_dim)):
            place = slice(int(good[: block.start].sum()), int(good[: block.stop].sum()))
            inputs[place] = _whiten_inputs(problem, runs.inputs[block], block.start)[good[block]]
            residuals[place] = problem.whitened.observations.residuals(runs.outputs[block][good[block]].double())
        self.inputs.append(inputs)
        self.residuals.append(residuals)
        self.alphas = torch.cat([self.alphas, runs.alphas[good]])
        self.designed = torch.cat([self.designed, runs.designed[good]])

    def take(self, chosen: Tensor) -> "RunTable":
        """The table of the runs that a mask (n,) marks."""
        some = RunTable(self.problem)
        some.inputs.append(self.inputs.take(chosen))
        some.residuals.append(self.residuals.take(chosen))
        some.alphas, some.designed = self.alphas[chosen], self.designed[chosen]
        return some

    def outputs(self, basis: Tensor) -> Tensor:
        """The whitened outputs along the columns of a basis (d_y, s)."""
        return self.problem.whitened.data @ basis - self.residuals @ basis

    def __len__(self) -> int:
        return len(self.alphas)


def succeeded(problem: InverseProblem, runs: Runs) -> Tensor:
    """Mark the runs whose outputs can be worked with, wherever there is an observation."""
    check_type(problem, "problem", InverseProblem)
    check_type(runs, "runs", Runs)
    if (runs.inputs.shape[1], runs.outputs.shape[1]) != (problem.input_dim, problem.output_dim):
        raise ValueError(
            f"runs has inputs {tuple(runs.inputs.shape)} and outputs {tuple(runs.outputs.shape)}; this problem "
            f"needs (n, {problem.input_dim}) and (n, {problem.output_dim}), one row per run."
        )
    return misfits(problem, runs.outputs) < _LARGEST_MISFIT


def misfits(problem: InverseProblem, outputs: Tensor) -> Tensor:
    """The RMS residual of model outputs (n, d_y) in noise sd, shape (n,). It is NaN or Inf where they are."""

    def misfit(rows: Tensor) -> Tensor:
        return (problem.whitened.observations.residuals(rows.double())).square().mean(1).sqrt()

    return in_blocks(misfit, outputs, _FINER * problem.output_dim)


def _whiten_inputs(problem: InverseProblem, x: Tensor, first_row: int) -> Tensor:
    low, high = bounds = problem.whitened.bounds
    z = problem.whitened.prior(round_inside(x.double(), bounds, torch.float64))
    outside = ~z.sum(1).isfinite()
    if bounds.isfinite().any():
        rounding = torch.finfo(x.dtype).eps * x.double().abs()
        outside |= ((x + rounding < low) | (x - rounding > high)).any(1)
    if outside.any():
        raise ValueError(
            f"runs has inputs outside the prior's support, the first at row {first_row + int(outside.nonzero()[0])}. "
            "Remove such rows, or widen the prior."
        )
    return z
