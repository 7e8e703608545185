"""Looking for other basins after the search. Runs near the posterior show a curvature that it had not seen."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.conventions.seeds import normal
from torchlis.conventions.settings import SETTINGS
from torchlis.design.landscape import MOST_RUNS, TRIALS, WIDER, fit_landscape
from torchlis.design.state import State
from torchlis.runs.batch import Job
from torchlis.runs.runner import Runner
from torchlis.sampling.target import Target
from torchlis.surrogate.approximation import true_costs
from torchlis.surrogate.relevance import posterior_draws

_KNOWN = 12  # draws, whose valleys are not new. A curved ridge looks like many
_WITHIN = 2  # sd of the draws, up to which a valley adds nothing to them


class Valley(NamedTuple):
    """One that no draw lies in.

    Attributes:
        floor: z there, shape (1, d_x).
        height: Its cost above the best run's, on the low side.
        is_sharp: Whether the landscape that shows it is accurate.
    """

    floor: Tensor
    height: float
    is_sharp: bool

    def error(self, floor: Tensor, draws: Tensor) -> float:
        """The RMS change in the means or the log sds of draws (n, d), from a like mode at its `floor` (1, d)."""
        mass = torch.tensor(-self.height / 2).sigmoid()
        gaps = (((floor - draws.mean(0)) / draws.std(0)).abs() - _WITHIN).clamp_min(0).nan_to_num(0.0, 0.0)
        spreads = (1 + mass * (1 - mass) * gaps.square()).sqrt()
        return float(torch.cat([mass * gaps / spreads, spreads.log()]).square().mean(1).max().sqrt())


def look_afar(runner: Runner, state: State, most: int) -> Job[State]:
    """Run the model on the floor of the lowest such valley, again and again, up to `most` times.

    If such a run fits about as well as the best, the next fit puts a basin there, and the error is unknown again.
    """
    for _ in range(most):
        if state.remote_cost >= SETTINGS.remote_runs or (valley := lowest_valley(runner, state)) is None:
            break
        fresh = yield from runner.ask(valley.floor, 1.0, least=0, spare=0, designed=True)
        assert state.ledger is not None
        rows = state.ledger.update(runner.table)[: int((~fresh.failed).sum())]
        costs = true_costs(state.ledger)
        state.ledger.release()
        cost = math.sqrt(runner.workers or 1)  # a wave for one run leaves the others idle
        state = replace(state, remote=(*state.remote, *rows.tolist()), remote_cost=state.remote_cost + cost)
        if (costs[rows] < costs.min() + SETTINGS.rival / 2).any():
            return replace(state, error=math.inf)
    return state


def unvisited_error(runner: Runner, state: State, target: Target, positions: Tensor) -> float:
    """The error of a sampler's positions from a valley that the runs suggest, and that none has ruled out."""
    valley = lowest_valley(runner, state)
    if valley is None or not valley.is_sharp:
        return 0.0
    to_user = runner.problem.whitened.free_prior.inv
    return valley.error(to_user(valley.floor), to_user(target.inputs(positions)))


def lowest_valley(runner: Runner, state: State) -> Valley | None:
    """`None` if there is none as low as a rival's, if the model is linear, or if the runs cannot show its curvature."""
    ledger = state.ledger
    if ledger is None or not state.coverage.unseen or ledger.points.shape[1] ** 2 > 2 * min(runner.count, MOST_RUNS):
        return None
    table = runner.table
    ledger.update(table)
    scattered = torch.cat([(table.alphas == 0).nonzero()[:, 0], torch.tensor(state.remote, dtype=torch.long)])
    landscape = fit_landscape(ledger, scattered, None)[1]
    ledger.release()
    if landscape is None:
        return None
    costs = ledger.costs(1.0)
    is_known = posterior_draws(table) & (costs < costs.min() + 2 * SETTINGS.rival)
    known = torch.cat([ledger.points[[basin.row for basin in state.basins]], ledger.points[is_known][-_KNOWN:]])
    floors, heights = landscape.valleys(WIDER * normal(runner.generator, TRIALS, known.shape[1]), known, 1.0, 1)
    if not (heights < costs.min() + SETTINGS.rival).any():
        return None
    return Valley(ledger.modes.expand(floors), float(heights[0] - costs.min()), landscape.is_sharp)
