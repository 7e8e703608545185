"""The tuned numbers that say where runs go, when a job ends, and what passes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Settings:
    """Each with its reason or its trial. `python -m benchmarks.net --set name=value` measures a change.

    A cost is twice the fall in the log-density, an error is in posterior sd, and a share is one of a job's runs.
    """

    # What counts as a fit, and as a mode.
    chance: float = 0.01  # the tail probability of a χ² beyond which a fit is in doubt
    poor_fit: float = 3.0  # times that χ², to fail a job: noise that is understated by a third should pass
    rival: float = 12.0  # the cost, above the best basin's, up to which another has over 1 / 400 of its mass

    # The search's share.
    search_share: float = 0.35  # while nothing is in doubt, since an emulator gains more from draws than from steps
    in_doubt: float = 1.7  # times that, for rival basins, and times the excess of a poor fit too
    most_search: float = 0.88  # the rest is the least that measures the errors of the search's slopes
    resumed_search: float = 0.2  # of a small extension of a job, which would else go to looking for basins again
    steps_of_a_start: int = 8  # what a descent on a curved ridge takes; a budget of fewer pays for one start only

    # Other basins.
    survey_share: float = 1 / 16  # draws to start from. Without them, 5 of 21 problems lost a mode, and with them 1
    unseen: float = 0.3  # the chance of a new basin at which starts end: four that agree
    thorough: float = 0.5  # that below which a result says nothing of it: a new basin is less likely than not
    looks: int = 3  # in vain, on the landscape. With none, 9 of 21 problems lost a mode, and with these 1
    look_misses: float = 0.75  # the chance that one overlooks a valley: three then make a single start thorough
    remote_runs: int = 6  # in valleys that show after the search. A real one is mostly met by the second
    scouted: int = 64  # parameters, beyond which a few hundred runs make no landscape

    # A descent.
    early_probes: float = 1 / 12  # of the runs left, in a step that moves far: its slopes will go stale
    late_probes: float = 1 / 2  # of those, in a step near the end, whose slopes are kept
    least_probes: int = 8  # fewer are not worth the two runs of a step and the fit of the surrogate
    moving: float = 10.0  # the fall in cost from which a step counts as moving far: some three sd
    settled: float = 0.3  # that below which a descent ends: half an sd
    before_pause: float = 0.55  # of a short search, when it measures the curvature: the rest may go to members

    # The rounds.
    first_draws: int = 20  # enough to measure an error to within a sixth
    draws_for_a_parameter: int = 10  # at most, before the first emulator: the usual size of a first design
    rounds: int = 4  # each costs a fit and a sample
    growth: float = 2.0  # a round's runs, over all earlier draws: so a job overshoots its need by three times at most
    placed: float = 0.1  # the error below which rounds are merged. Without that, a quarter more time for the same error
    precision: float = 0.02  # the error at which a job ends: less than the Monte Carlo error of 1,000 draws
    bulk_draws: int = 20  # for each parameter, after which tails are taught too. Any sooner, forecasts got worse
    tempered_share: float = 0.25  # of a round, for that. It halved the spread error of a posterior with a plateau
    tempered_level: float = 0.4  # α of those runs, at which a plateau with 1% of the density has a sixth
    chains_share: float = 0.1  # of an error that will fail a job anyway: slow chains may end with as much of their own
    gradient_share: float = 0.2  # of a round: the emulator's errors are measured by plain runs alone
    noisy_widening: float = 2.0  # the most that a stochastic model's runs are spread, to give the slopes a lever
    repeated: float = 0.08  # the share of those that is made twice, to tell the model's noise from the emulator's error

    # Realizations.
    tolerated: float = 0.02  # the squared error for each datum, in noise sd, that adds too little to a χ² to be mended
    members_share: float = 0.45  # at most: their steps are only as good as the slopes that the probes found
    spans: float = 2.0  # runs for each parameter, beyond which an emulator makes more of further runs than members do
    spanned_members_share: float = 0.1  # what members may take of any budget, so that some realizations fit

    # The verdict.
    check_share: float = 1 / 20  # the emulator never learns from these runs
    tails_share: float = 1 / 8  # of those, at most: one of the fewest
    least_check: int = 8  # with which a spread is known to within a factor of two
    most_check: int = 100  # and to within an eighth
    most_error: float = 0.35  # a 90% interval that is off by this much still covers 88%


SETTINGS = Settings()


@contextmanager
def trial(**changes: Any) -> Iterator[None]:
    """Change some settings for a while, in all threads, to measure what they are worth."""
    usual = vars(SETTINGS).copy()
    vars(SETTINGS).update(vars(replace(SETTINGS, **changes)))
    try:
        yield
    finally:
        vars(SETTINGS).update(usual)
