"""Draws at which the model itself is run, and what the mean of iterated ones adds to an emulator's posterior."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.assessment.errors import some_draws
from torchlis.design.members import realize
from torchlis.linalg.scatter import robust_spread
from torchlis.mcmc.samplers import distinct
from torchlis.runs.batch import Job
from torchlis.runs.ledger import Ledger
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs, stack_runs
from torchlis.runs.table import RunTable
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.target import Target
from torchlis.surrogate.approximation import Basin

_BIAS = 0.1  # posterior sd: what is left of the members' error on fields with exact slopes, however many there are
_MOST_WEIGHT = 2 / 3  # their steps come from the emulator's own slopes, so they share some of its error
_LEAST_PAIRS = 3  # for the scatter of their mean to be known at all


class Blend(NamedTuple):
    """What members add to an emulator's posterior.

    Attributes:
        pairs: Their runs, in which rows 2i and 2i + 1 have opposite draws.
        weight: That of their mean.
        shift: The change in z that this makes, shape (d_x,).
        error: What is left of the error of the means, in posterior sd.
    """

    pairs: Runs
    weight: float
    shift: Tensor
    error: float


def iterated(
    runner: Runner, ledger: Ledger, basin: Basin, count: int, end: int, variograms: Tensor | None = None
) -> Job[tuple[Runs, Runs]]:
    """The runs of so many members once the runner has spent `end` at most, and those of them that are in pairs.

    `variograms` is as in `realize`.
    """
    rows = yield from realize(runner, ledger, basin, count, end, variograms)
    runs = runner.runs
    places = [place for place, row in enumerate(rows) if row is not None]
    runs = runs[(~runs.failed).nonzero()[[rows[place] for place in places], 0]]
    return runs, runs[torch.tensor([place ^ 1 in places for place in places], dtype=torch.bool)]


def blend(target: Target, positions: Tensor, pairs: Runs, error: float) -> Blend | None:
    """Weigh the mean of some members against that of a sampler's positions, which has this `error` in posterior sd.

    Each estimate answers for its share of the result: the emulator with its error, and the members with their distance
    from it. If the members are too few, or nothing checked the emulator, there is no blend.
    """
    if len(pairs) < 2 * _LEAST_PAIRS or math.isnan(error):
        return None
    means = RunTable(target.likelihood.problem, pairs).inputs.dense().unflatten(0, (-1, 2)).mean(1)
    to_user = target.problem.free_prior.inv
    centre = target.centre(positions)
    offsets = (to_user(means) - to_user(centre)) / robust_spread(to_user(some_draws(target, positions)))
    gap = float(offsets.mean(0).square().mean()) ** 0.5
    scatter = float(offsets.var(0).mean()) / len(means)
    own = scatter + _BIAS**2
    error = max(error, max(gap**2 - own, 0) ** 0.5)  # what the members' own error cannot explain of the gap
    weight = min(1 - own / (own + error**2), _MOST_WEIGHT)
    return Blend(pairs, weight, weight * (means.mean(0) - centre[0]), math.hypot(error, gap) / 2)


def with_realizations(posterior: Posterior, runs: Runs, runner: Runner, wanted: int, end: int) -> Job[Posterior]:
    """The posterior with these runs as realizations, and with runs at its own draws until so many have succeeded."""
    runs = runs[~runs.failed]
    blocks = posterior.draws.whitened()
    draws = torch.empty(0)
    while (count := min(wanted - len(runs), end - runner.spent)) > 0:
        if not len(draws) and not len(draws := distinct(next(blocks, draws), runner.generator)):
            break
        more = yield from runner.ask(draws[:count], 1.0, least=0)
        runs = stack_runs([runs, more[~more.failed]])
        draws = draws[count:]
    facts = replace(posterior.diagnostics, model_runs=runner.model.calls)
    return replace(posterior, runs=runner.runs, diagnostics=facts, realizations=runs if len(runs) else None)
