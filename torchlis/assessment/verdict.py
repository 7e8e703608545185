"""From the measures of error to a verdict, and reasons that say what to do."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlis.assessment.check import (
    LEAST_FRESH,
    displacement,
    failures_cluster,
    likelihood_error,
    misfit,
    movement,
    unknowns_error,
    unseen,
    upper_limit,
)
from torchlis.assessment.coverage import count_modes, coverage_fault
from torchlis.design.explorer import Explorer
from torchlis.linalg.sizes import block_size
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.sampling.diagnostics import Check
from torchlis.sampling.target import Target
from torchlis.surrogate.relevance import persistence

MOST_ERROR = 0.35  # posterior sd. A mean that is so far off still leaves 88% of the truth in a 90% interval
# The bound on the likelihood's error is loose where there are many directions: errors across a thin ridge
# change the likelihood much and the parameters little.
_MOST_SLACK = 10.0
_STILL_TO_MOVE = 1.5  # times the last round's movement: that round added only a share of the runs
_EFFECTIVE_DRAWS = 150  # in a round's rough sample
_LEAST_DRAWS = 32  # for each parameter's spread
_MOST_UNPROBED = 100  # directions that are searched for the worst case
_MOST_FAILED = 0.2  # the share of the draws that may lie where the model fails
_NEAR = 5  # a large last step does not matter if it ended so many times nearer the model
_POOR_FIT = 2.0  # times the misfit that the noise explains
_CONFIRMED = 3  # starts that found the same fit, after which its residuals are the data's and not the search's
# A budget that is worth asking for: a multiple of the last, and runs for a search and a fit in each informed direction.
_GROWTH, _RUNS_FOR_A_DIRECTION = 3, 50
_LITTLE_SCATTER = 0.2  # posterior sd: an error from noisy runs that leaves room for the other errors


def more_runs(runner: Runner, directions: int = 0, scatter: float = 0.0) -> str:
    """The advice to spend more, with a number. The error from the `scatter` of n noisy runs falls as 1 / √n."""
    growth = max(_GROWTH, (scatter / _LITTLE_SCATTER) ** 2)
    wanted = float(f"{max(growth * runner.spent, _RUNS_FOR_A_DIRECTION * directions):.2g}")
    return f"Raise the budget to about {wanted:.0f}: a checkpoint, or runs=posterior.runs, keeps what was spent."


class Errors(NamedTuple):
    """How far off a posterior's means are, in its sd.

    Attributes:
        total: From all causes.
        disagreement: What the model's fresh runs show.
        direct: The total without the bound from the likelihood's error, which is loose across a thin ridge.
        moved: How far the last round moved them.
        scatter: What the noise of a stochastic model's runs leaves.
        fit: The RMS residual of the draws that were run, in noise sd.
    """

    total: float
    disagreement: float
    direct: float
    moved: float
    scatter: float
    fit: float


def some_draws(target: Target, positions: Tensor) -> Tensor:
    """z at enough of a sampler's positions for each parameter's spread."""
    return target.inputs(positions[: max(block_size(len(target.basis)), _LEAST_DRAWS)])


def measure(target: Target, positions: Tensor, fresh: Runs, explorer: Explorer) -> Errors:
    """The errors of a sampler's positions, by the rounds before and by fresh runs at the first few."""
    search, earlier, sees_all, runs = explorer.search, explorer.earlier, explorer.sees_all, explorer.runner.runs
    runner, good = explorer.runner, int((~fresh.failed).sum())
    if good < LEAST_FRESH:
        return Errors(*[math.nan] * len(Errors._fields))
    likelihood, problem, basis = target.likelihood, target.likelihood.problem, target.surrogate.input_basis
    # Runs that do not span the inputs may have missed one direction that matters, so nothing is averaged then.
    slack = min(basis.shape[1] ** 0.5, _MOST_SLACK) if sees_all else basis.shape[1] ** -0.5
    draws, u = some_draws(target, positions), target.problem.split(positions)[1]
    observations, outputs, hidden = target.problem.observations, fresh.outputs[~fresh.failed], 0.0
    surprise = observations.surprise(outputs, u[: len(fresh)][~fresh.failed], target.generator)
    if search is not None:
        unprobed = search.descents.best.linear.unprobed(min(_MOST_UNPROBED, len(draws)))
        drawn = (~runs.designed & (runs.alphas != 0) & (runs.ids >= 0) & (runs.ids < fresh.ids[0])).nonzero()[
            -len(unprobed) :, 0
        ]
        hidden = unseen(likelihood, fresh, runs[drawn], unprobed, draws)
        if not sees_all:  # the probes say where a missed direction can be, and the trend does not move
            slack, earlier = math.inf, None
    # Few runs may understate the errors. They seldom do for an average over more parameters than there are runs, and
    # of a stochastic model's errors only what is clearly beyond the noise is counted in the first place.
    margin = upper_limit(good) if sees_all and not problem.stochastic else 1.0
    table = runner.table if problem.stochastic else None  # else its use is not worth the memory
    direct = math.hypot(margin * displacement(likelihood, fresh, draws), hidden)
    disagreement = math.hypot(direct, margin * likelihood_error(likelihood, fresh, table) / slack)
    of_unknowns = unknowns_error(likelihood, fresh, u)
    direct, disagreement = max(direct, of_unknowns), max(disagreement, of_unknowns)
    moved = (
        0.0 if earlier is None else movement(earlier[None] @ target.basis, target.reduced(positions), _EFFECTIVE_DRAWS)
    )
    if not problem.stochastic:
        moved = min(moved, _NEAR * disagreement)
    # A fit of r slopes to n noisy runs is off by √(r / n) noise sd at a typical draw. And the error of each slope
    # meets the data's own noise in all s outputs, which moves the mean by √(s / n) sd. A few more runs show neither.
    scatter = (_directions(target) / runner.successes) ** 0.5 if problem.stochastic else 0.0
    total = max(math.hypot(disagreement, _STILL_TO_MOVE * moved), scatter)
    return Errors(total, disagreement, direct, moved, scatter, max(misfit(problem, fresh), surprise))


def _directions(target: Target) -> int:
    return max(target.likelihood.reduction.input.dim, target.likelihood.reduction.output.dim)


def judge(
    target: Target, errors: Errors, states: Tensor, fresh: Runs, explorer: Explorer, members: Runs | None
) -> Check:
    """Judge a posterior by its errors, and by fresh runs at some `states`. Its mean may have `members` in it."""
    search, sees_all, runner, runs = explorer.search, explorer.sees_all, explorer.runner, explorer.runner.runs
    problem, good = target.likelihood.problem, int((~fresh.failed).sum())
    failures = (
        f"The model failed on {len(fresh) - good} of {len(fresh)} draws of the posterior, so little supports it "
        "there. Fix the model, or narrow the prior to where it works."
    )
    if good < LEAST_FRESH:
        return Check("approximate", "", [failures])
    error, disagreement, _, moved, scatter, _ = errors
    fit = errors.fit if members is None else misfit(problem, members)
    faults, more = [], more_runs(runner, target.likelihood.reduction.input.dim * sees_all, scatter)
    if not error <= MOST_ERROR and members:
        faults.append(
            f"The model's runs disagree with the emulator. Even with {len(members)} realizations that were fitted to "
            f"the data, the means may be off by {error:.2g} posterior sd. {more}"
        )
    elif not error <= MOST_ERROR and not sees_all:
        faults.append(
            f"Runs inform only the directions that they span, and {len(runs)} cannot span {problem.whitened.input_dim} "
            f"parameters: fresh ones show that the data inform others too. {more} Or use fewer parameters, or a "
            "model with gradients."
        )
    elif scatter > MOST_ERROR:
        faults.append(
            f"The model's runs are random, and {len(runs)} of them are too few to average that out in "
            f"{_directions(target)} directions. {more}"
        )
    elif not error <= MOST_ERROR:
        faults.append(
            f"The last round of runs moved the answer by {moved:.2g} sd or more, so it has not settled. {more}"
            if disagreement < min(_STILL_TO_MOVE * moved, MOST_ERROR)
            else f"Fresh model runs disagree with the emulator, by about {disagreement:.2g} posterior sd. {more}"
            + " If the model's runs are random, declare stochastic=True." * (not problem.stochastic)
        )
    if good < (1 - _MOST_FAILED) * len(fresh) and failures_cluster(problem, runs):
        faults.append(failures)
    # With few outputs, chance alone gives large misfits.
    limit = (_POOR_FIT + 2 / problem.whitened.output_dim) * (2**0.5 if problem.stochastic else 1)
    is_confirmed = search is not None and search.descents.agreeing >= _CONFIRMED
    # A poor emulator gives draws that fit poorly too. It is not the cause if several descents could do no better.
    cannot_fit = search is not None and is_confirmed and search.descents.best.misfit > limit**2 * search.outputs
    if fit > limit and members and not cannot_fit:
        faults.append(
            f"The realizations still miss the data by an RMS of {fit:.2g} noise sd. Check that the noise and the prior "
            f"are wide enough for these data. {more * (not faults)}".rstrip()
        )
    elif fit > limit and (cannot_fit or not faults):
        faults.append(
            f"The draws miss the data by an RMS of {fit:.2g} noise sd. Either the noise or the prior is too narrow "
            "for these data, or a better fit lies elsewhere. Check both; another seed shows whether it is the search."
        )
    observations, typical = target.problem.observations, fresh.outputs[~fresh.failed].double().mean(0)
    stretch = persistence(observations.residuals(typical)) if observations.unknowns.dim else 1.0
    if not faults and stretch > _POOR_FIT**2 and not is_confirmed:
        faults.append(
            f"The unknown noise has grown to explain residuals that are {stretch**0.5:.2g} times as large as their "
            "jitter from one output to the next. Either the errors are correlated, which the ObservationModel "
            "should then say, or a better fit lies elsewhere; a larger budget shows whether it is the search."
        )
    if search is not None and (doubt := coverage_fault(target, search, states, fresh)):
        faults.append(f"{doubt} {more}")
    witnesses = f"{len(members)} realizations that were fitted to the model" if members else f"{good} fresh model runs"
    agreed = f"{witnesses} agree with the emulator, to about {max(error, 0.01):.2f} posterior sd."
    if search is not None and search.is_cursory:
        agreed += " The search had too few runs to rule out another mode."
    return Check(
        "approximate",
        agreed,
        faults,
        errors.fit,
        error,
        count_modes(target),
        0 if search is None else len(search.descents.all),
    )
