"""From an assessment to a verdict. Each safeguard gives a reason that says what to do, or nothing."""

import math
from collections.abc import Callable

from torchlis.assessment.assessment import Assessment
from torchlis.assessment.check import LEAST_FRESH
from torchlis.conventions.settings import SETTINGS
from torchlis.sampling.diagnostics import Check

_MOST_FAILED = 0.2  # of the draws: to cut off such a tail of a Gaussian moves its mean by the error that still passes
_CONFIRMED = 3  # descents that agree, after which a poor fit is more likely the problem's than the search's
_MOST_SHIFT = 0.08  # of a mode's mass
_MOST_PERSISTENCE = 4.0  # residuals of twice their jitter
# A budget that is worth asking for: a multiple of the last, and runs for a search and a fit in each informed direction.
_GROWTH = 3
_RUNS_FOR_A_DIRECTION = 50
_LITTLE_SCATTER = 0.2  # posterior sd: an error from noisy runs that leaves room for the other errors


def judge(found: Assessment) -> Check:
    """The faults that the safeguards find, and the reason for a pass."""
    if found.fresh - found.failed < LEAST_FRESH:
        return Check("approximate", "", [_failed(found)])
    faults = [fault for safeguard in SAFEGUARDS if (fault := safeguard(found))]
    error = found.errors.total
    witnesses = f"{found.fresh - found.failed} fresh model runs"
    if found.members:
        witnesses = f"{found.members} realizations that were fitted to the model"
    agreed = f"{witnesses} agree with the emulator, to about {max(error, 0.01):.2f} posterior sd."
    return Check("approximate", agreed, faults, found.misfit, error, found.modes, found.coverage.starts)


def more_runs(spent: int, directions: int = 0, scatter: float = 0.0) -> str:
    """The advice to spend more, with a number. The error from the `scatter` of n noisy runs falls as 1 / √n."""
    growth = max(_GROWTH, (scatter / _LITTLE_SCATTER) ** 2)
    wanted = float(f"{max(growth * spent, _RUNS_FOR_A_DIRECTION * directions):.2g}")
    return f"Raise the budget to about {wanted:.0f}: a checkpoint, or runs=posterior.runs, keeps what was spent."


def large_error(found: Assessment) -> str:
    """The errors add up to too much. The reason names the largest."""
    errors = found.errors
    if errors.total <= SETTINGS.most_error:
        return ""
    more = _more(found)
    if found.members:
        return (
            f"The model's runs disagree with the emulator. Even with {found.members} realizations that were fitted to "
            f"the data, the means may be off by {errors.total:.2g} posterior sd. {more}"
        )
    if not found.sees_all:
        return (
            f"Runs inform only the directions that they span, and {found.runs} cannot span {found.parameters} "
            f"parameters: fresh ones show that the data inform others too. {more} Or use fewer parameters, or a "
            "model with gradients."
        )
    if errors.largest == "scatter" or errors.scatter > SETTINGS.most_error:
        return f"The model's runs are random, and {found.runs} of them are too few to average that out. {more}"
    if errors.largest == "tails":
        return f"Runs in the tails disagree with the emulator, so the sds may be off by {errors.tails:.0%}. {more}"
    if errors.largest == "unvisited":
        return f"The runs suggest another mode, far from the draws, and none has ruled it out. {more}"
    if errors.largest == "movement" and errors._replace(movement=0).total <= SETTINGS.most_error:
        return f"The last round of runs moved the answer, and it may move by {errors.movement:.2g} sd more. {more}"
    hint = "" if found.stochastic else " If the model's runs are random, declare stochastic=True."
    return f"Fresh model runs disagree with the emulator, by about {errors.total:.2g} posterior sd. {more}{hint}"


def failing_model(found: Assessment) -> str:
    """Many draws lie where the model fails."""
    return _failed(found) if found.failed > _MOST_FAILED * found.fresh and found.failures_cluster else ""


def poor_fit(found: Assessment) -> str:
    """The realizations miss the data. A poor emulator does that too, unless several descents could do no better."""
    if not found.excess > SETTINGS.poor_fit:
        return ""
    cannot_fit = found.coverage.agreeing >= _CONFIRMED and found.coverage.excess > SETTINGS.poor_fit
    if found.members and not cannot_fit:
        return (
            f"The realizations still miss the data by an RMS of {found.fit:.2g} noise sd. Check that the noise and the "
            f"prior are wide enough for these data. {_more(found)}"
        )
    if large_error(found) and not cannot_fit:
        return ""
    return (
        f"The draws miss the data by an RMS of {found.fit:.2g} noise sd. Either the noise or the prior is too narrow "
        "for these data, or a better fit lies elsewhere. Check both; another seed shows whether it is the search."
    )


def smooth_residuals(found: Assessment) -> str:
    """Unknown noise hides a poor fit, which few descents have confirmed."""
    if found.persistence <= _MOST_PERSISTENCE or found.coverage.agreeing >= _CONFIRMED:
        return ""
    return (
        f"The unknown noise has grown to explain residuals that are {found.persistence**0.5:.2g} times as large as "
        "their jitter from one output to the next. Either the errors are correlated, which the ObservationModel "
        "should then say, or a better fit lies elsewhere; a larger budget shows whether it is the search."
    )


def unfinished_search(found: Assessment) -> str:
    """The search had a cause to go on, and no runs."""
    fault = search_fault(found)
    return fault and f"{fault} {_more(found)}"


def wrong_masses(found: Assessment) -> str:
    """The emulator is further off in one mode than in another."""
    if found.mass_shift <= _MOST_SHIFT:
        return ""
    change = f"would change the mass of one of the {found.modes} modes by {found.mass_shift:.2f}"
    return f"Fresh model runs {change}. {_more(found)}"


def overlooked_run(found: Assessment) -> str:
    """A run fits well where the emulator has no mass. After a short search, it may lie on the side of a new mode."""
    if found.overlooked >= SETTINGS.rival * (0.5 if found.coverage.is_thorough else 2):
        return ""
    return (
        f"A run far from the draws has {math.exp(-found.overlooked / 2):.1g} times the best density, where the "
        f"emulator has next to none. Another mode or a long tail may lie there. {_more(found)}"
    )


SAFEGUARDS: tuple[Callable[[Assessment], str], ...] = (
    large_error,
    failing_model,
    poor_fit,
    smooth_residuals,
    unfinished_search,
    wrong_masses,
    overlooked_run,
)


def search_fault(found: Assessment) -> str:
    """What casts doubt on the search, if anything does."""
    coverage = found.coverage
    if coverage.unexplored:
        return "The search saw a second valley, which may hold another mode, and had no runs to explore it."
    if coverage.is_rugged and not coverage.is_finished:
        doubt = "the unknown noise may hide the best one's misfit. A better fit may lie elsewhere."
        if coverage.excess > 1:
            doubt = (
                "the best still fits worse than chance would. A better fit may lie elsewhere, unless the noise is "
                "understated."
            )
        return f"The search's {coverage.starts} starts ended at many local optima, and {doubt}"
    modes = max(found.modes, coverage.basins)
    if modes > 1 and not coverage.is_thorough:
        return f"The search found {modes} modes, and had no runs to look for more."
    return ""


def _more(found: Assessment) -> str:
    return more_runs(found.spent, found.directions * found.sees_all, found.errors.scatter)


def _failed(found: Assessment) -> str:
    return (
        f"The model failed on {found.failed} of {found.fresh} draws of the posterior, so little supports it "
        "there. Fix the model, or narrow the prior to where it works."
    )
