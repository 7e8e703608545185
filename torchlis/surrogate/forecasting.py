"""Fitting a `Forecaster`, by the same pilot as a likelihood's emulator, to the outputs in units of their own spread."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.bases import reject
from torchlis.linalg.memory import require_memory
from torchlis.linalg.ridge import fit_ridge
from torchlis.mcmc.ellipse import WIDEST
from torchlis.noise.observations import Observations, OutputWhitening
from torchlis.priors.whitening import Diagonal
from torchlis.problem.problem import InverseProblem, data_by_output, restore_problem
from torchlis.runs.ledger import Ledger
from torchlis.runs.runs import Runs, from_columns
from torchlis.runs.table import RunTable, aligned, succeeded
from torchlis.surrogate.forecaster import Forecaster
from torchlis.surrogate.late_outputs import with_late_outputs
from torchlis.surrogate.linearization import jacobian_at
from torchlis.surrogate.pilot import Pilot
from torchlis.surrogate.relevance import posterior_draws, weigh_runs
from torchlis.surrogate.training import LEAST_RUNS, Effort, Training

_COPIES = 8  # of the runs' outputs in float64, which a fit holds at its peak
_NEAR = 0.5  # the weight from which a run counts as one from the posterior
_MOST_ERRORS = 512  # in the sample
_ROUNDING = 1e-12  # relative: an output that varies less is constant
_PENALTIES = 1, 10, 100, 1e4  # times that of unit noise: few errors show spurious correlations


class NoRuns(ValueError):
    """A posterior has too few runs behind it to predict anything."""


@dataclass
class _Weighed(Training):
    """Runs that count by their fit to the data, whose `residuals` (n, ·) are not those of the table."""

    residuals: Tensor = field(default_factory=lambda: torch.empty(0))

    def _teachers(self) -> RunTable:
        """All, since they were chosen by those residuals too."""
        return self.table

    def weights(self, dim: int, level: float = 1.0) -> Tensor:
        return weigh_runs(self.residuals, min(dim, len(self.residuals) // 4))


@autograd()
def fit_forecaster(problem: InverseProblem, runs: Runs, informed: Tensor, wanted: Tensor | None = None) -> Forecaster:
    """From all runs, for the observed outputs and those that a mask (d_y,) marks, by default all.

    `informed` (d_x, r) is the input basis of the likelihood, which in a large space shows where else to look.
    """
    runs = aligned(problem, runs)
    runs = runs[succeeded(problem, runs)]
    if len(runs) < LEAST_RUNS:
        raise NoRuns(
            f"predict learns the outputs from the posterior's model runs, and it has {len(runs)}. Use solve, or a "
            "likelihood with a fitted emulator; or run the model on the samples."
        )
    observations = problem.whitened.observations
    is_observed = ~data_by_output(problem).isnan()
    wanted = torch.ones_like(is_observed) if wanted is None else wanted | is_observed
    advice = "Choose some with predict(outputs=...), or have the model return fewer."
    require_memory(8 * _COPIES * len(runs) * int(wanted.sum()), f"a fit to {int(wanted.sum()):,} outputs", advice)
    real = RunTable(problem, runs)
    residuals = real.residuals.span().coordinates
    misfits = residuals.square().sum(1)
    drawn = posterior_draws(real)
    drawn |= drawn.sum() < LEAST_RUNS
    weights = weigh_runs(residuals[drawn], min(informed.shape[1], int(drawn.sum()) // 4))
    near = drawn.masked_scatter(drawn, weights > _NEAR)
    has = runs.outputs.isfinite()
    is_known = _most(has[near])
    is_late = wanted & ~is_observed & ~(is_known & _most(has)) & _is_one_stretch(has)
    is_constant = ~is_observed & (runs.outputs == runs.outputs[0]).all(0)  # a fit would blur it by rounding

    runs, view, scale = _scaled(problem, runs, near, wanted & is_known & ~is_late & ~is_constant)
    table = RunTable(view, runs)
    kept = succeeded(view, runs)
    drawn = drawn[kept]
    trend = None
    if table.designed.any():
        ledger = Ledger(table)
        best = int((misfits[kept] + ledger.points.square().sum(1)).argmin())
        trend = jacobian_at(ledger, best, WIDEST, held_out=drawn & ~table.designed)
    effort = Effort(tries_network=bool((wanted & ~is_observed).any()))  # the data mend errors in what is observed
    directions = informed if problem.whitened.input_dim > WIDEST else None
    training = _Weighed(table.take(drawn), trend, directions, effort, residuals=residuals[kept][drawn])
    forecaster = _in_user_units(Pilot(training, make_generator(0, "forecast")), scale, observations)
    forecaster.centre[is_constant] = runs.outputs[0, is_constant].double()
    if not is_late.any():
        return forecaster

    teaches = near | (real.designed & (misfits <= misfits[near].max()))
    outputs = runs.outputs[teaches].double()
    return with_late_outputs(forecaster, real.inputs.take(teaches), outputs, near[teaches], is_late)


def _in_user_units(pilot: Pilot, scale: Tensor, observations: Observations) -> Forecaster:
    """The forecaster of a pilot that was fitted to outputs in units of `scale`, for the problem's own observations."""
    scaled = pilot.problem.observations
    rows = pilot.held.nonzero()[-_MOST_ERRORS:, 0]
    shares = pilot.weights[rows] / pilot.weights[rows].sum()
    outside = reject(pilot.training.table.residuals[rows], pilot.output_basis)
    inside = pilot.emulator.errors[rows]
    typical = shares @ outside
    errors = pilot.weights[rows, None].sqrt() * ((inside - shares @ inside) @ pilot.output_basis.T - outside + typical)

    def unscaled(changes: Tensor) -> Tensor:
        whole = changes.new_zeros(len(changes), scaled.whitening.size)
        return whole.index_copy(1, scaled.whitening.observed, changes * scale)

    centre = scaled.outputs(typical + pilot.output_basis @ pilot.data)
    errors = unscaled(errors)
    errors *= (1 - observations.scatter_of_runs() / (shares @ errors.square())).nan_to_num(0.0).clamp_min(0).sqrt()
    basis = pilot.input_basis.contiguous()  # as it is after loading, since MKL rounds differently for another layout
    parts = basis, pilot.trend, unscaled(pilot.output_basis.T), errors, shares
    return Forecaster(pilot.emulator, centre, *parts, *_given_the_data(errors, observations))


def _most(has: Tensor) -> Tensor:
    """Mark the outputs that more than half of some runs have, from a mask (n, d_y)."""
    return 2 * has.sum(0) > len(has)


def _is_one_stretch(has: Tensor) -> Tensor:
    """Mark the outputs that most runs have from the first that has them to the last.

    Those were added to the model at some time. One that comes and goes fails for some parameters, so that the runs
    which have it do not speak for the rest.
    """
    first = has.byte().argmax(0)
    end = len(has) - has.flip(0).byte().argmax(0)
    return 2 * has.sum(0) > end - first


def _scaled(problem: InverseProblem, runs: Runs, near: Tensor, wanted: Tensor) -> tuple[Runs, InverseProblem, Tensor]:
    """The runs with NaN for Inf, a problem that observes the wanted outputs, and the sd of its noise.

    That is their spread at the runs that `near` marks.
    """
    outputs = (
        runs.outputs if runs.outputs.isfinite().all() else runs.outputs.nan_to_num(torch.nan, torch.nan, torch.nan)
    )
    some = outputs[near][:, wanted].double()
    places = wanted.nonzero()[:, 0]
    centre = some.nanmedian(0).values
    scale = (some - centre).abs().nanmean(0).maximum(_ROUNDING * centre.abs())
    scale = scale.where(scale > 0, 1.0)
    whitening = OutputWhitening(Diagonal(0 * scale, scale), places, problem.output_dim)
    whitening.labels = problem.whitened.observations.whitening.labels
    data = torch.full((problem.output_dim,), torch.nan, dtype=torch.float64).index_copy(0, places, centre)
    observations = Observations(whitening, centre / scale, problem.stochastic)
    like = torch.empty(0, dtype=problem.dtype)
    view = restore_problem(data, problem.whitened.prior, problem.whitened.shapes, like, observations)
    return from_columns(vars(runs) | {"outputs": outputs, "failed": torch.zeros_like(runs.failed)}), view, scale


def _given_the_data(errors: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
    """The `error_axes`, the `gain` and the `rests` of a `Forecaster`. Each rest comes from a fit that leaves it out."""
    whitening = observations.whitening
    count = len(errors)
    seen = whitening(errors) - whitening(0 * errors[:1])
    axes = torch.linalg.svd(seen, full_matrices=False).Vh.T
    mixtures = torch.eye(count, dtype=torch.float64)
    if count < LEAST_RUNS:
        return axes, 0 * axes.T @ seen.T, mixtures
    standard = (errors / errors.std(0)).nan_to_num(0.0, 0.0, 0.0)
    fits = (fit_ridge(seen @ axes, mixtures, penalty=factor * count) for factor in _PENALTIES)
    best = min(fits, key=lambda fit: float((fit.errors @ standard).square().sum()))
    return axes, best.slope, best.errors
