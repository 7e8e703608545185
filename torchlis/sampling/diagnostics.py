"""The one builder of the verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchlis.mcmc.chains import Chains
from torchlis.mcmc.samplers import ADVICE


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How far a posterior can be trusted, and what it cost.

    Attributes:
        verdict: "exact" (draws from the true posterior, and the convergence checks pass),
            "approximate" (checked against fresh model runs, and they agree), "unchecked" (nothing
            was run to check it) or "unreliable" (a check failed).
        reasons: Plain sentences that say why, and what to do next.
        model_runs: New forward rows of the model.
        model_gradients: Rows of Jacobian products of the model.
        ess: The least bulk or tail effective sample size of the samples, over the parameters. With
            `exact=True` it is that of the chains they were thinned from.
        r_hat: The largest rank-normalised R-hat of the chains.
        misfit: The median, over fresh model runs on posterior draws, of the RMS of the residual in units
            of the noise. About 1 is a good fit (√2 for a stochastic model). NaN if unchecked or exact.
        estimated_error: An estimate of the RMS error of the means, in posterior sd. NaN if unchecked or exact.
        modes: The separated modes that were found and weighed, each with 1% of the mass or more. Modes between which
            the chains pass count as one. 0 if unchecked, or if exact with no search.
        starts: How hard the search looked for them: the number of its descents. 0 if there was no search, and if
            unchecked.
    """

    verdict: str
    reasons: tuple[str, ...]
    model_runs: int
    model_gradients: int
    ess: float
    r_hat: float
    misfit: float = math.nan
    estimated_error: float = math.nan
    modes: int = 0
    starts: int = 0


class Check(NamedTuple):
    """What the model said of some draws: the `verdict` and its `reason` if there are no `faults`, and its measures."""

    verdict: str
    reason: str
    faults: Sequence[str] = ()
    misfit: float = math.nan
    estimated_error: float = math.nan
    modes: int = 0
    starts: int = 0


def diagnose(chains: Chains, check: Check, runs: int, gradients: int) -> Diagnostics:
    """Any fault of the chains or of the check makes a posterior "unreliable". A poor emulator may cause both."""
    ess, r_hat = chains.convergence
    count = chains.goal.count
    is_exact = check.verdict == "exact"
    faults = [*check.faults, *chains.faults("Raise the budget." if is_exact else ADVICE)]
    return Diagnostics(
        verdict="unreliable" if faults else check.verdict,
        reasons=tuple(faults + [check.reason] * (not faults or check.verdict == "unchecked")),
        model_runs=runs,
        model_gradients=gradients,
        ess=ess if is_exact else count * math.tanh(ess / count),  # after thinning, if the autocorrelation is geometric
        r_hat=r_hat,
        misfit=check.misfit,
        estimated_error=check.estimated_error,
        modes=check.modes,
        starts=check.starts,
    )
