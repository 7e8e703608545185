"""From the measures of error to a verdict, and reasons that say what to do."""

from typing import NamedTuple

from torch import Tensor

from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.inference.check import displacement, likelihood_error, misfit, movement
from torchlis.problem.runs import Runs

_MOST_ERROR = 0.35
# The bound on the likelihood's error is loose where there are many directions: errors across a thin ridge
# change the likelihood much and the parameters little.
_MOST_SLACK = 10.0
_MOST_FAILED = 0.2
_POOR_FIT = 2.0  # times the misfit that the noise explains
_MORE = "Raise the budget, and pass runs=posterior.runs to keep what was spent."


class Judgement(NamedTuple):
    """The fields of `Diagnostics` that a check decides."""

    verdict: str
    reasons: list[str]
    misfit: float
    estimated_error: float


def judge(likelihood: ReducedLikelihood, fresh: Runs, draws: Tensor, earlier: Tensor | None) -> Judgement:
    """Judge whitened draws (n, d_x) by fresh runs at some of them, and by the draws of the round before."""
    problem, basis = likelihood.problem, likelihood.reduction.input.basis.detach().double()
    bound, fit = likelihood_error(likelihood, fresh), misfit(likelihood, fresh)
    slack = min(basis.shape[1] ** 0.5, _MOST_SLACK)
    error = max(displacement(likelihood, fresh, draws), bound / slack)
    moved = 0.0 if earlier is None else movement(earlier @ basis, draws @ basis, 150)
    import os
    if os.environ.get("STATS"): print(f"r={basis.shape[1]} bound={bound:.2f} disp={displacement(likelihood, fresh, draws):.2f} moved={moved:.2f} mis={fit:.2f}", end=" ")
    failed, faults, notes = float(fresh.failed.double().mean()), [], []
    if error > _MOST_ERROR:
        faults.append(
            f"Fresh model runs disagree with the emulator, by enough to move the posterior {error:.2g} sd. {_MORE}"
        )
    if moved > _MOST_ERROR:
        faults.append(f"The last round of runs moved the answer by {moved:.2g} sd, so it has not settled. {_MORE}")
    if failed > _MOST_FAILED:
        faults.append(
            f"The model failed on {failed:.0%} of the posterior's draws, so nothing supports the posterior there. "
            "Mend the model, or narrow the prior to where it works."
        )
    # With few outputs, chance alone gives large misfits.
    if fit > (_POOR_FIT + 2 / len(problem._target)) * (2**0.5 if problem.stochastic else 1):
        faults.append(
            f"The draws miss the data by an RMS of {fit:.2g} noise sd. Either the noise or the prior is too narrow "
            "for these data, or a better fit lies elsewhere. Check both; another seed shows whether it is the search."
        )
    notes.append(f"{len(fresh)} fresh model runs agree with the emulator.")
    return Judgement("unreliable" if faults else "approximate", faults or notes, fit, max(error, moved))
