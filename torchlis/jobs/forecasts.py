"""Fitting a posterior's forecasts, testing them on fresh runs, and spending what is left of the budget on them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlis.assessment.check import LEAST_FRESH
from torchlis.assessment.forecasts import Claim, failing
from torchlis.assessment.verdict import more_runs
from torchlis.conventions.arguments import listed
from torchlis.conventions.seeds import make_generator, next_seed
from torchlis.conventions.settings import SETTINGS
from torchlis.design.realizations import Blend
from torchlis.runs.batch import Job
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable
from torchlis.sampling.posterior import Posterior
from torchlis.surrogate.forecaster import Forecaster
from torchlis.surrogate.forecasting import fit_forecaster

_PRECISE = 0.1  # of a forecast's sd: an error below this changes that sd by half a percent
_ROUNDING = 10  # steps of the outputs' dtype, within which a forecast is constant
_CLEARLY = 2.5  # standard errors, and more with the number of forecasts


def with_forecasts(
    posterior: Posterior, runner: Runner, fresh: Runs, draws: Tensor, budget: int, mix: Blend | None = None
) -> Job[Posterior]:
    """The posterior with its forecaster, and with a fault if the forecasts fail. Its samples stay as they are.

    Args:
        fresh: Runs at some of its draws, which no fit may use.
        draws: Others of its draws, z (n, d_x). They are run while the `budget` lasts, if the forecasts are imprecise.
        mix: What members add to the posterior. Its shift is not in the `draws`.
    """
    problem = posterior.problem
    columns = problem.whitened.observations.whitening.unobserved
    for may_run in True, False:
        runs = runner.runs
        try:
            forecaster = fit_forecaster(
                problem, runs[~torch.isin(runs.ids, fresh.ids)], posterior.reduction.input.basis.detach()
            )
        except MemoryError:  # `predict` says so to whoever asks for them
            return posterior
        claim = Claim.of(forecaster, draws, columns)
        is_imprecise = (claim.error_std > _PRECISE * claim.spread).any()
        count = min(budget - runner.spent, len(draws))
        if not may_run or count < max(len(runs) // 10, LEAST_FRESH) or not is_imprecise:
            break
        yield from runner.ask(draws[:count], 1.0, least=0)
    facts = posterior.diagnostics
    facts = replace(facts, model_runs=runner.model.calls)
    failed = columns[:0]
    if mix is not None:
        forecaster, disagree = _blended(forecaster, runner, mix, draws, columns)
        failed = columns[disagree]
    elif (~fresh.failed).sum() >= LEAST_FRESH:
        failed = columns[_fail(posterior, forecaster, fresh, columns, claim)]
    if len(failed):
        names = problem.whitened.observations.whitening.names(failed)
        fault = (
            f"The forecast of the output {listed(names)} fails: fresh model runs lack it, or miss it by much more or "
            f"less than its stated error. This says nothing against the parameters. {more_runs(runner.spent)}"
        )
        facts = replace(facts, verdict="unreliable", reasons=(fault, *facts.reasons))
    return replace(posterior, runs=runner.runs, diagnostics=facts, forecaster=forecaster)


def _blended(
    forecaster: Forecaster, runner: Runner, mix: Blend, draws: Tensor, columns: Tensor
) -> tuple[Forecaster, Tensor]:
    """The forecaster, moved and stretched towards the members' own outputs; and a mask of those that disagree."""
    observations = runner.problem.whitened.observations
    seed = next_seed(runner.generator)
    plain, shifted = (
        forecaster.draw(z, observations, columns, make_generator(seed, "blend")) for z in (draws, draws + mix.shift)
    )
    actual = mix.pairs.outputs[:, columns].double()
    means = actual.unflatten(0, (-1, 2)).mean(1)
    spread = plain.std(0)
    varies = spread > _ROUNDING * torch.finfo(mix.pairs.outputs.dtype).eps * plain.abs().amax(0)
    gaps = (means.mean(0) - plain.mean(0)) / spread
    scatter = means.var(0) / len(means) / spread.square()
    ratios = (actual.std(0) / spread).log()
    known = varies & gaps.isfinite() & ratios.isfinite()
    gaps, scatter, ratios = (values.where(known, 0.0) for values in (gaps, scatter, ratios))
    centre = plain.mean(0) + min(_beyond_chance(gaps, scatter), mix.weight) * gaps * spread
    stretch = (min(_beyond_chance(ratios, known / (2 * len(means))), mix.weight) * ratios).exp()
    margin = _margin(len(columns))
    excess = torch.maximum(gaps.abs() - margin * scatter.sqrt(), ratios.abs() - margin / (2 * len(means)) ** 0.5)
    disagree = mix.weight * excess > SETTINGS.most_error
    lacking = actual.isfinite().any(0) & ~actual.isfinite().all(0)
    return forecaster.rescaled(columns, shifted.mean(0), centre, stretch), disagree | lacking


def _beyond_chance(gaps: Tensor, variances: Tensor) -> float:
    """The share of some squared gaps that their sampling variances do not explain, as James and Stein take it."""
    return float((1 - variances.sum() / gaps.square().sum()).nan_to_num(0.0).clamp_min(0))


def _margin(count: int) -> float:
    """The standard errors by which one of so many forecasts must be off."""
    return (_CLEARLY**2 + 2 * math.log(count)) ** 0.5


def _fail(posterior: Posterior, forecaster: Forecaster, fresh: Runs, columns: Tensor, claim: Claim) -> Tensor:
    """Mark the forecasts that fresh runs refute. One that no run has is left as NaN, which is no claim."""
    actual = fresh.outputs[~fresh.failed][:, columns].double()
    predicted = forecaster.shaped(forecaster.mean(RunTable(posterior.problem, fresh).inputs.dense(), columns), columns)
    resolution = _ROUNDING * torch.finfo(fresh.outputs.dtype).eps * predicted.abs().amax(0) + 1e-150
    scatter = posterior.problem.whitened.observations.scatter_of_runs()[columns]
    return failing(claim, actual - predicted, resolution, scatter) & actual.isfinite().any(0)
