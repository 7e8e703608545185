"""Runs in the coordinates where the prior and the noise are N(0, I)."""

import warnings

import torch
from torch import Tensor

from torchlis.conventions.arguments import check_type, listed
from torchlis.conventions.labels import Labels, arrange
from torchlis.linalg.rows import Rows
from torchlis.linalg.sizes import FINER, allocate, blocks, in_blocks, is_large
from torchlis.problem.problem import InverseProblem, data_by_output
from torchlis.problem.whitened import round_inside
from torchlis.runs.gaps import fill_gaps
from torchlis.runs.results import match_outputs
from torchlis.runs.runs import Runs, from_columns

LARGEST_MISFIT = 1e30  # in noise sd: beyond this, no weight keeps a run out of a fit
_MOST_LACKING = 0.25  # of the observed outputs: a run that lacks more has more likely broken down than missed a few


class RunTable:
    """A growing table of the runs that succeeded. Long rows are stored no more precisely than the runs are.

    The few outputs that a run lacks are estimated from the other runs, and again when nearer ones arrive.

    Attributes:
        inputs: z, shape (n, d_x).
        residuals: y − G with unit noise, shape (n, d_y).
        alphas: The levels, shape (n,).
        designed: As in `Runs`, shape (n,).
        given: Marks the runs that a job was handed, which it numbers below zero; shape (n,).
    """

    def __init__(self, problem: InverseProblem, runs: Runs | None = None, *, least: int = 2) -> None:
        check_type(problem, "problem", InverseProblem)
        self.problem = problem
        self.alphas = torch.empty(0, dtype=torch.float64)
        self.designed = self.given = torch.empty(0, dtype=torch.bool)
        self.inputs = Rows(problem.whitened.input_dim)
        self.residuals = Rows(problem.whitened.output_dim)
        self._sources: list[tuple[Tensor, Tensor]] = []  # outputs and the mask of their good rows, not yet copied
        self._outputs = torch.empty(
            0, problem.output_dim, dtype=torch.float64
        )  # with the estimates, once there are any
        self._missing = torch.empty(0, problem.output_dim, dtype=torch.bool)
        if runs is not None:
            self.add(runs)
            if len(self) < least:
                raise ValueError(f"runs has {len(self)} successful rows of {len(runs)}. Give at least {least}.")
            if len(self) > 1:
                self.refuse_absent_outputs()

    def add(self, runs: Runs) -> None:
        """Whiten more runs."""
        problem = self.problem
        runs = aligned(self.problem, runs)
        good = succeeded(problem, runs)
        inputs, residuals = (
            allocate(int(good.sum()), rows.width, dtype=given.dtype if is_large(rows.width) else torch.float64)
            for rows, given in ((self.inputs, runs.inputs), (self.residuals, runs.outputs))
        )
        for block in blocks(len(runs), FINER * (problem.input_dim + problem.output_dim)):
            place = slice(int(good[: block.start].sum()), int(good[: block.stop].sum()))
            inputs[place] = _whiten_inputs(problem, runs.inputs[block], block.start)[good[block]]
            residuals[place] = problem.whitened.observations.residuals(runs.outputs[block][good[block]].double())
        self.inputs.append(inputs)
        self.residuals.append(residuals)
        self.alphas = torch.cat([self.alphas, runs.alphas[good]])
        self.designed = torch.cat([self.designed, runs.designed[good]])
        self.given = torch.cat([self.given, runs.ids[good] < 0])
        self._sources.append((runs.outputs, good))
        if len(self._outputs) or lacking(problem, runs.outputs)[good].any():
            self._fill_gaps()

    def renew(self, problem: InverseProblem) -> None:
        """Whiten the outputs again, by the working Gaussian of this view of the problem."""
        self.problem = problem
        whiten = problem.whitened.observations.residuals
        parts = [self._outputs] if len(self._outputs) else (outputs[good] for outputs, good in self._sources)
        self.residuals = Rows(self.residuals.width, *(in_blocks(whiten, part) for part in parts))

    def completed(self, runs: Runs) -> Runs:
        """The runs that were added last, with the estimates in place of the outputs that they lack."""
        outputs = runs.outputs.to(torch.float64, copy=True)
        good = succeeded(self.problem, runs)
        outputs[good] = self._outputs[len(self) - int(good.sum()) :]
        return from_columns(vars(runs) | {"outputs": outputs})

    def refuse_absent_outputs(self) -> None:
        """Raise if no run has one of the observed outputs."""
        observed = self.problem.whitened.observations.whitening.observed
        if len(self._missing) and (absent := self._missing.all(0)[observed]).any():
            raise ValueError(
                f"the output {listed(output_names(self.problem, absent))} is NaN in every run. "
                "Fix the model, or leave that output out by making its observation NaN."
            )

    def take(self, chosen: Tensor) -> "RunTable":
        """The table of the runs that a mask (n,) marks."""
        some = RunTable(self.problem)
        some.inputs.append(self.inputs.take(chosen))
        some.residuals.append(self.residuals.take(chosen))
        some.alphas = self.alphas[chosen]
        some.designed = self.designed[chosen]
        some.given = self.given[chosen]
        return some

    def outputs(self, basis: Tensor) -> Tensor:
        """The whitened outputs along the columns of a basis (d_y, s)."""
        return self.problem.whitened.data @ basis - self.residuals @ basis

    def __len__(self) -> int:
        return len(self.alphas)

    def _fill_gaps(self) -> None:
        data = data_by_output(self.problem).double()
        known = len(self._outputs)
        new = torch.cat([outputs[good].double() for outputs, good in self._sources])
        missing = ~new.isfinite()
        self._sources = []
        self._missing = torch.cat([self._missing, missing & ~data.isnan()])
        self._outputs = torch.cat([self._outputs, torch.where(missing, data, new)])
        observed = self.problem.whitened.observations.whitening.observed
        outputs = self._outputs[:, observed]
        fill_gaps(self.inputs.span().coordinates, outputs, self._missing[:, observed], known)
        self._outputs[:, observed] = outputs
        self.residuals = Rows(len(observed), self.problem.whitened.observations.residuals(self._outputs))


def labels_of(problem: InverseProblem) -> tuple[Labels | None, Labels | None]:
    """Those of a problem's parameters and of its outputs."""
    return problem.whitened.prior.labels, problem.whitened.observations.whitening.labels


def output_names(problem: InverseProblem, marked: Tensor) -> list[str | int]:
    """The label, or else the index, of those observed outputs that a mask marks."""
    whitening = problem.whitened.observations.whitening
    return whitening.names(whitening.observed[marked])


def aligned(problem: InverseProblem, runs: Runs) -> Runs:
    """Runs with their columns in the problem's order, wherever both have labels."""
    check_type(problem, "problem", InverseProblem)
    check_type(runs, "runs", Runs)
    inputs = arrange(runs.inputs, runs.labels[0], problem.whitened.prior.labels, "runs.inputs", "the prior")
    outputs = match_outputs(problem, runs.outputs, runs.labels[1], "runs.outputs")
    if (inputs.shape[1], outputs.shape[1]) != (problem.input_dim, problem.output_dim):
        raise ValueError(
            f"runs has inputs {tuple(inputs.shape)} and outputs {tuple(outputs.shape)}; this problem "
            f"needs (n, {problem.input_dim}) and (n, {problem.output_dim}), one row per run."
        )
    return from_columns(vars(runs) | {"inputs": inputs, "outputs": outputs, "labels": labels_of(problem)})


def succeeded(problem: InverseProblem, runs: Runs) -> Tensor:
    """Mark the runs whose outputs can be worked with, but for those that the user has marked as failed."""
    good = usable(problem, aligned(problem, runs).outputs)
    marked = (runs.failed & good).nonzero()[:, 0]
    return good.index_fill(0, marked[runs.outputs[marked].isfinite().all(1)], False)


def usable(problem: InverseProblem, outputs: Tensor) -> Tensor:
    """Mark the rows of outputs (n, d_y) that have a number for nearly every observation, and none that is Inf."""
    return misfits(problem, outputs) < LARGEST_MISFIT


def lacking(problem: InverseProblem, outputs: Tensor) -> Tensor:
    """Mark NaN and Inf among the observed entries of outputs (n, d_y)."""
    observed = problem.whitened.observations.whitening.observed
    return in_blocks(lambda rows: ~rows.isfinite()[:, observed], outputs, FINER * problem.output_dim)


def misfits(problem: InverseProblem, outputs: Tensor) -> Tensor:
    """The RMS residual of model outputs (n, d_y) in noise sd, shape (n,).

    A few NaN among the outputs count as no residual. With more, or with Inf, it is NaN or Inf.
    """

    def misfit(rows: Tensor) -> Tensor:
        if (gaps := rows.isnan()).any():
            data = data_by_output(problem).double()
            few = (gaps & ~data.isnan()).sum(1, keepdim=True) <= _MOST_LACKING * problem.whitened.output_dim
            rows = torch.where(gaps & few, data, rows)
        return (problem.whitened.observations.residuals(rows.double())).square().mean(1).sqrt()

    return in_blocks(misfit, outputs, FINER * problem.output_dim)


def within_prior(problem: InverseProblem, runs: Runs) -> Runs:
    """The runs whose inputs the prior allows, with a warning if there are others. If none is left, that is a slip."""
    runs = aligned(problem, runs)
    outside = in_blocks(lambda x: _whitened(problem, x)[1], runs.inputs, FINER * problem.input_dim)
    if outside.all():
        _whiten_inputs(problem, runs.inputs[:1], 0)
    if outside.any():
        warnings.warn(
            f"{int(outside.sum())} of the {len(runs)} given runs have inputs outside the prior's support, or another "
            "value of a fixed parameter, and are not used.",
            stacklevel=5,
        )
    return runs[~outside] if outside.any() else runs


def _whiten_inputs(problem: InverseProblem, x: Tensor, first_row: int) -> Tensor:
    z, outside = _whitened(problem, x)
    if outside.any():
        raise ValueError(
            f"runs has inputs outside the prior's support, the first at row {first_row + int(outside.nonzero()[0])}. "
            "Remove such rows, or widen the prior. A parameter that is fixed must have its value in every run."
        )
    return z


def _whitened(problem: InverseProblem, x: Tensor) -> tuple[Tensor, Tensor]:
    """z, and a mask of the rows that are outside the prior's support."""
    low, high = bounds = problem.whitened.bounds
    z = problem.whitened.prior(round_inside(x.double(), bounds, torch.float64))
    outside = ~z.sum(1).isfinite()
    if bounds.isfinite().any():
        # Runs of a model in float32 may have been stored in float64, with a fixed parameter as that model got it.
        rounding = torch.where(low == high, torch.finfo(torch.float32).eps, 0.0).clamp_min(torch.finfo(x.dtype).eps)
        rounding = rounding * x.double().abs()
        outside |= ((x + rounding < low) | (x - rounding > high)).any(1)
    return z, outside
