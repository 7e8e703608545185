"""Fitting a `Forecaster`, by the same pilot as a likelihood's emulator, to the outputs in units of their own spread."""

from dataclasses import dataclass, field, replace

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
from torchlis.surrogate.logarithms import log_scales, to_logs
from torchlis.surrogate.pilot import Pilot
from torchlis.surrogate.relevance import posterior_draws, weigh_runs
from torchlis.surrogate.shapes import fit_shapes, has_ties
from torchlis.surrogate.training import LEAST_RUNS, Effort, Training

_COPIES = 8  # of the runs' outputs in float64, which a fit holds at its peak
_NEAR = 0.5  # the weight from which a run counts as one from the posterior
_MOST_ERRORS = 512  # in the sample
_ROUNDING = 1e-12  # relative: an output that varies less is constant
_STEPPED = 8  # times less that an output with steps counts, so that the errors of its fit do not leak into the others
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
    first = runs.outputs[drawn.nonzero()[0, 0]]
    is_constant = ~is_observed & (runs.outputs == first)[drawn].all(0)  # a fit would blur it by rounding

    is_fitted = wanted & is_known & ~is_late & ~is_constant
    is_free = is_fitted & ~is_observed & (not problem.stochastic)  # noisy runs have the shape of the noise
    actual = runs.outputs if has.all() else runs.outputs.where(has, torch.nan)
    scales = torch.full_like(is_free, torch.nan, dtype=torch.float64)
    if is_free.any():
        inputs = real.inputs.span().coordinates
        taught = near | (real.designed & (near.sum() <= inputs.shape[1]))  # too few draws leave the slopes to probes
        scales[is_free] = log_scales(inputs, actual[:, is_free], near, taught)
    runs = from_columns(vars(runs) | {"outputs": to_logs(actual, scales), "failed": torch.zeros_like(runs.failed)})

    view, scale = _scaled(problem, runs.outputs, near, is_fitted, is_free)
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
    pilot = Pilot(training, make_generator(0, "forecast"))
    forecaster = replace(_in_user_units(pilot, scale, observations), log_scales=scales)
    forecaster.centre[is_constant] = first[is_constant].double()
    if is_free.any():
        forecaster = _with_shapes(forecaster, pilot, scale, actual, kept.nonzero()[drawn, 0], is_free)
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


def _with_shapes(
    forecaster: Forecaster, pilot: Pilot, scale: Tensor, outputs: Tensor, taught: Tensor, is_forecast: Tensor
) -> Forecaster:
    """With the shapes of the marked outputs (d_y,), from those of all runs. The pilot has seen the rows `taught`."""
    fitted = pilot.problem.observations.whitening.observed
    own = is_forecast[fitted]
    columns = fitted[own]
    is_unbiased = pilot.training.trend is not None or pilot.inputs.shape[1] == pilot.problem.input_dim
    rows = ((pilot.held | is_unbiased) & (pilot.weights > _NEAR)).nonzero()[-_MOST_ERRORS:, 0]
    outside = reject(pilot.training.table.residuals[rows], pilot.output_basis)
    misses = ((pilot.emulator.errors[rows] @ pilot.output_basis.T - outside + outside.mean(0)) * scale)[:, own]
    near = outputs[taught[rows]][:, columns].double()
    assert forecaster.log_scales is not None
    errors = forecaster.errors[:, columns]
    scales = forecaster.log_scales[columns]
    shapes = fit_shapes(columns, outputs[:, columns], near, misses, errors, forecaster.shares, scales)
    return replace(forecaster, shapes=shapes)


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


def _scaled(
    problem: InverseProblem, outputs: Tensor, near: Tensor, wanted: Tensor, is_free: Tensor
) -> tuple[InverseProblem, Tensor]:
    """A problem that observes the wanted outputs, and the sd of its noise.

    That is their spread at the runs that `near` marks, or their range in all if those have one value. Outputs that
    `is_free` marks count less if they have ties, since those come with steps or kinks.
    """
    some = outputs[near][:, wanted].double()
    places = wanted.nonzero()[:, 0]
    centre = some.nanmedian(0).values
    scale = (some - centre).abs().nanmean(0)
    is_flat = scale == 0
    scale[is_flat] = (outputs[:, places[is_flat]] - centre[is_flat]).abs().nan_to_num(0.0).amax(0)
    scale[is_free[wanted] & has_ties(some)] *= _STEPPED
    scale = scale.maximum(_ROUNDING * centre.abs())
    scale = scale.where(scale > 0, 1.0)
    whitening = OutputWhitening(Diagonal(0 * scale, scale), places, problem.output_dim)
    whitening.labels = problem.whitened.observations.whitening.labels
    data = torch.full((problem.output_dim,), torch.nan, dtype=torch.float64).index_copy(0, places, centre)
    observations = Observations(whitening, centre / scale, problem.stochastic)
    like = torch.empty(0, dtype=problem.dtype)
    return restore_problem(data, problem.whitened.prior, problem.whitened.shapes, like, observations), scale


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
