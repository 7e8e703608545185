"""The end of a job: its realizations, its verdict, its evidence and its forecasts."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchlis.assessment.assessment import Assessment
from torchlis.assessment.check import compare_outputs, misfit
from torchlis.assessment.evidence import emulated_evidence, log_ratios
from torchlis.assessment.verdict import judge
from torchlis.conventions.settings import SETTINGS
from torchlis.design.realizations import Blend, blend, iterated, with_realizations
from torchlis.design.state import State
from torchlis.jobs.forecasts import with_forecasts
from torchlis.linalg.sizes import block_size
from torchlis.runs.batch import Job
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.sampling.diagnostics import Check, diagnose
from torchlis.sampling.modes import Sampled
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.target import Target


class Checked(NamedTuple):
    """A `target` that was `sampled`, and the `assessment` by `fresh` runs at the `states` of the first `positions`."""

    target: Target
    sampled: Sampled
    positions: Tensor
    states: Tensor
    fresh: Runs
    assessment: Assessment


def conclude(runner: Runner, state: State, checked: Checked, budget: int, progress: bool | None) -> Job[Posterior]:
    """The posterior with its verdict. What is left of the budget goes to realizations and forecasts."""
    target, sampled, positions, states, fresh, _ = checked
    realizations, mix, assessment = yield from _realize(runner, state, checked, budget, progress)
    check = judge(replace(assessment, spent=runner.spent)) if len(fresh) else _unchecked()
    target.likelihood.runs = runner.runs
    facts = diagnose(sampled.chains, check, runner.model.calls, runner.model.gradients)
    posterior = target.posterior(sampled.chains, runner.runs, facts, mix and mix.shift)
    posterior.record.update(state.record())
    if not fresh.failed.all():
        posterior.record["held_out"] = compare_outputs(target.likelihood, fresh)
    if facts.verdict == "approximate" and not runner.problem.stochastic and target.variograms is None:
        posterior.record["log_evidence"] = emulated_evidence(target, sampled, log_ratios(target, states, fresh))
    posterior = yield from with_realizations(posterior, realizations, runner, state.reserve.wanted, budget)
    if not len(runner.problem.whitened.observations.whitening.unobserved):
        return posterior
    draws = target.inputs(positions.flip(0)[: max(block_size(len(target.basis)), SETTINGS.most_check)])
    return (yield from with_forecasts(posterior, runner, fresh, draws, budget, mix))


def _realize(
    runner: Runner, state: State, checked: Checked, budget: int, progress: bool | None
) -> Job[tuple[Runs, Blend | None, Assessment]]:
    """The realizations: members, if they are needed and come to fit better than the fresh runs do."""
    assessment = checked.assessment
    count = state.reserve.affordable(budget - runner.spent)
    if not count or state.ledger is None or state.basin is None:
        return checked.fresh, None, assessment
    target = checked.target
    reduced = target.problem.split(checked.positions[:count])[0]
    variograms = None if target.variograms is None else target.variograms.given(reduced)
    with runner.showing(progress, "realizing", budget):
        members, pairs = yield from iterated(runner, state.ledger, state.basin, count, budget, variograms)
    if not len(members) or (fit := misfit(runner.problem, members)) > assessment.misfit:
        return checked.fresh, None, assessment
    # Members test the means directly, where the likelihood's error and the last move only bound them.
    direct = assessment.errors._replace(likelihood=0, movement=0).total
    if (mix := blend(target, checked.positions, pairs, direct)) is None:
        return members, None, assessment
    return members, mix, replace(assessment.blended(mix.error), members=len(members), fit=fit)


def _unchecked() -> Check:
    advice = f"A model and a budget of {SETTINGS.least_check} more would do that."
    return Check("unchecked", f"No model runs checked the emulator. {advice}")
