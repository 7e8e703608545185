"""The budget of errors: how far off a posterior's means may be, as one term for each cause."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlis.assessment.check import (
    LEAST_FRESH,
    displacement,
    likelihood_error,
    movement,
    unknowns_error,
    unseen,
    upper_limit,
)
from torchlis.linalg.sizes import block_size
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable
from torchlis.sampling.target import Target
from torchlis.surrogate.linearization import Linearization

# The bound on the likelihood's error is loose where there are many directions: errors across a thin ridge
# change the likelihood much and the parameters little.
_MOST_SLACK = 10.0
_STILL_TO_MOVE = 1.5  # times the last round's movement: that round added only a share of the runs
_NEAR = 5  # a large last step does not matter if it ended so many times nearer the model
_EFFECTIVE_DRAWS = 150  # in a round's rough sample
_LEAST_DRAWS = 32  # for each parameter's spread
_MOST_UNPROBED = 100  # directions that are searched for the worst case


class Errors(NamedTuple):
    """The terms, in posterior sd.

    Attributes:
        displacement: The step by which the emulator's errors at fresh runs move the parameters.
        likelihood: What its errors in the log-likelihood allow.
        unprobed: What those errors would do if they came from the worst direction that no run has probed.
        unknowns: The shift of the worst of the noise's unknowns.
        movement: What the last round's shift says is still to come.
        scatter: What the noise of a stochastic model's runs leaves.
        tails: The change in the means or the sds if the outlying draws are weighed by runs among them.
        unvisited: The same if a valley that the runs suggest, and that none has ruled out, holds a mode.
        members: What is left of the first three once the mean has been blended with that of the members.
    """

    displacement: float = 0.0
    likelihood: float = 0.0
    unprobed: float = 0.0
    unknowns: float = 0.0
    movement: float = 0.0
    scatter: float = 0.0
    tails: float = 0.0
    unvisited: float = 0.0
    members: float = 0.0

    @property
    def total(self) -> float:
        """The root of the sum of their squares."""
        return math.hypot(*self)

    @property
    def largest(self) -> str:
        """The name of the largest term."""
        return max(self._fields, key=self.__getattribute__)


class Background(NamedTuple):
    """What earlier runs add to the fresh ones.

    Attributes:
        successes: The number of all that succeeded.
        sees_all: Whether they, the gradients or the user's reduction could have shown every informed direction.
        linear: The linear model that a search has left.
        runs: All of the job's, which end in the fresh ones.
        mean: The mean state under the likelihood before the last.
        table: For a stochastic model, that of all the runs. It ends in the fresh ones.
        draws: The number of those that were made near the posterior before the check.
    """

    successes: int
    sees_all: bool = True
    linear: Linearization | None = None
    runs: Runs | None = None
    mean: Tensor | None = None
    table: RunTable | None = None
    draws: int = 0


UNKNOWN = Errors(math.nan)


def some_draws(target: Target, positions: Tensor) -> Tensor:
    """z at enough of a sampler's positions for each parameter's spread."""
    return target.inputs(positions[: max(block_size(len(target.basis)), _LEAST_DRAWS)])


def measure(target: Target, positions: Tensor, fresh: Runs, background: Background) -> Errors:
    """The errors of a sampler's positions, by `fresh` runs at some of them which its emulator has not seen."""
    good = int((~fresh.failed).sum())
    if good < LEAST_FRESH:
        return UNKNOWN
    likelihood = target.likelihood
    stochastic = likelihood.problem.stochastic
    draws = some_draws(target, positions)
    # Few runs may understate the errors. They seldom do for an average over more parameters than there are runs, and
    # of a stochastic model's errors only what is clearly beyond the noise is counted in the first place.
    margin = upper_limit(good) if background.sees_all and not stochastic else 1.0
    errors = Errors(
        displacement=margin * displacement(likelihood, fresh, draws),
        unprobed=_unprobed(target, fresh, draws, background),
        unknowns=unknowns_error(likelihood, fresh, target.problem.split(positions)[1]),
    )
    if background.linear is not None and not background.sees_all:
        return errors  # the probes say where a missed direction can be, and the trend does not move
    # Runs that do not span the inputs may have missed one direction that matters, so nothing is averaged then.
    directions = likelihood.reduction.input.dim
    slack = min(directions**0.5, _MOST_SLACK) if background.sees_all else directions**-0.5
    errors = errors._replace(likelihood=margin * likelihood_error(likelihood, fresh, background.table) / slack)
    moved = _moved(target, positions, background.mean)
    if not stochastic:
        return errors._replace(movement=_STILL_TO_MOVE * min(moved, _NEAR * errors.total))
    # A fit of r slopes to n noisy runs is off by √(r / n) noise sd at a typical draw. And the error of each slope
    # meets the data's own noise in all s outputs, which moves the mean by √(s / n) sd. A few more runs show neither.
    scatter = (max(directions, likelihood.reduction.output.dim) / background.successes) ** 0.5
    return errors._replace(movement=_STILL_TO_MOVE * moved, scatter=scatter)


def _unprobed(target: Target, fresh: Runs, draws: Tensor, background: Background) -> float:
    """The search's slopes know only its probes. But n draws in d dimensions leave about d / (d + n) of their doubt."""
    if background.linear is None:
        return 0.0
    steps = background.linear.unprobed(min(_MOST_UNPROBED, len(draws)))
    runs = fresh if background.runs is None else background.runs
    is_earlier = (runs.ids >= 0) & (runs.ids < fresh.ids[0])
    drawn = (is_earlier & ~runs.designed & (runs.alphas != 0)).nonzero()[-len(steps) :, 0]
    left = steps.shape[1] / (steps.shape[1] + background.draws)
    return left**0.5 * unseen(target.likelihood, fresh, runs[drawn], steps, draws)


def _moved(target: Target, positions: Tensor, mean: Tensor | None) -> float:
    return 0.0 if mean is None else movement(mean[None] @ target.basis, target.reduced(positions), _EFFECTIVE_DRAWS)
