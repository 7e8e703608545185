"""All that is known of a posterior's faults, as plain numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchlis.assessment.check import LEAST_FRESH, failures_cluster, misfit
from torchlis.assessment.coverage import Coverage, mass_shift, overlooked_fit
from torchlis.assessment.errors import UNKNOWN, Background, Errors, measure
from torchlis.runs.runs import Runs
from torchlis.sampling.modes import Mode, count_modes
from torchlis.sampling.target import Target
from torchlis.surrogate.relevance import excess, persistence


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """The verdict is a function of this alone. The defaults are those of a posterior with no fault.

    Attributes:
        errors: Those of the means.
        coverage: What the search showed.
        fresh: The number of runs that were made at the draws.
        failed: How many of those failed.
        failures_cluster: Whether the inputs foretell a failure.
        misfit: The typical RMS residual of those runs, in noise sd.
        fit: The same of the realizations, which are those runs unless members were iterated.
        members: The number of members that are the realizations.
        persistence: Under unknown noise, the mean square of the residuals over that of their jitter.
        modes: The number that were sampled.
        mass_shift: The most that the fresh runs would change a mode's mass.
        overlooked: The least cost of a run at which the emulator has next to no mass.
        parameters: d_x.
        outputs: The number of data.
        directions: The number of reduced inputs.
        runs: The number of all the job's runs.
        spent: What they and the gradients have taken of the budget.
        sees_all: As in `Background`.
        stochastic: Whether the model is.
    """

    errors: Errors = Errors()
    coverage: Coverage = Coverage()
    fresh: int = LEAST_FRESH
    failed: int = 0
    failures_cluster: bool = False
    misfit: float = math.nan
    fit: float = math.nan
    members: int = 0
    persistence: float = 1.0
    modes: int = 1
    mass_shift: float = 0.0
    overlooked: float = math.inf
    parameters: int = 1
    outputs: int = 1
    directions: int = 1
    runs: int = 0
    spent: int = 0
    sees_all: bool = True
    stochastic: bool = False

    @property
    def excess(self) -> float:
        """That of the realizations' χ² over chance. A stochastic model's runs hold a second draw of the noise."""
        return excess(self.outputs * self.fit**2 / (1 + self.stochastic), self.outputs)

    def blended(self, error: float) -> Self:
        """Once members have been blended in, which leaves this `error`.

        If runs that span the parameters left a poor emulator, members may be biased too, so they lower nothing.
        """
        if self.runs > self.parameters and self.errors.total > error:
            return self
        return replace(self, errors=Errors(members=error))


def assess(
    target: Target,
    modes: Sequence[Mode],
    positions: Tensor,
    states: Tensor,
    fresh: Runs,
    background: Background,
    coverage: Coverage,
) -> Assessment:
    """Assess a sampler's `positions` by `fresh` runs at the `states` that the first few were lifted to."""
    problem = target.likelihood.problem
    observations = problem.whitened.observations
    assessment = Assessment(
        errors=measure(target, positions, fresh, background),
        coverage=coverage,
        fresh=len(fresh),
        failed=int(fresh.failed.sum()),
        parameters=problem.whitened.input_dim,
        outputs=int(problem.observation.isfinite().sum()),
        directions=target.likelihood.reduction.input.dim,
        runs=background.successes,
        sees_all=background.sees_all,
        stochastic=problem.stochastic,
    )
    if assessment.errors is UNKNOWN:
        return assessment
    runs = fresh if background.runs is None else background.runs
    outputs = fresh.outputs[~fresh.failed]
    u = target.problem.split(states)[1][: len(fresh)][~fresh.failed]
    fit = observations.misfit(misfit(problem, fresh), outputs, u, target.generator)
    return replace(
        assessment,
        failures_cluster=bool(assessment.failed) and failures_cluster(problem, runs),
        misfit=fit,
        fit=fit,
        persistence=persistence(observations.residuals(outputs.double().mean(0))) if u.shape[1] else 1.0,
        modes=count_modes(modes),
        mass_shift=mass_shift(target, modes, states, fresh),
        overlooked=math.inf if problem.stochastic else overlooked_fit(target, runs),
    )
