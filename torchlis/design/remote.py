"""Looking for other basins between the rounds. Runs near the posterior show a curvature that the search had not seen."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlis.conventions.seeds import normal
from torchlis.conventions.settings import SETTINGS
from torchlis.design.landscape import MOST_RUNS, TRIALS, WIDER, fit_landscape
from torchlis.design.state import State
from torchlis.runs.batch import Job
from torchlis.runs.ledger import Ledger
from torchlis.runs.runner import Runner
from torchlis.surrogate.approximation import true_costs
from torchlis.surrogate.relevance import posterior_draws

_KNOWN = 12  # draws, whose valleys are not new. A curved ridge looks like many


def look_afar(runner: Runner, state: State, most: int) -> Job[State]:
    """Run the model on the floor of the lowest valley that no draw lies in, again and again, up to `most` times.

    If such a run fits about as well as the best, the next fit puts a basin there, and the error is unknown again.
    """
    ledger = state.ledger
    if ledger is None or not state.coverage.unseen or ledger.points.shape[1] ** 2 > 2 * min(runner.count, MOST_RUNS):
        return state
    for _ in range(most):
        ledger.update(runner.table)
        if state.remote_cost >= SETTINGS.remote_runs or not len(floor := _new_floor(runner, state, ledger)):
            break
        fresh = yield from runner.ask(ledger.modes.expand(floor), 1.0, least=0, spare=0, designed=True)
        rows = ledger.update(runner.table)[: int((~fresh.failed).sum())]
        cost = math.sqrt(runner.workers or 1)  # a wave for one run leaves the others idle
        state = replace(state, remote=(*state.remote, *rows.tolist()), remote_cost=state.remote_cost + cost)
        costs = true_costs(ledger)
        if (costs[rows] < costs.min() + SETTINGS.rival / 2).any():
            state = replace(state, error=math.inf)
            break
    ledger.release()
    return state


def _new_floor(runner: Runner, state: State, ledger: Ledger) -> Tensor:
    """The lowest floor (1, k) of such a valley, or no row if none may be as low as a rival's."""
    table = ledger.table
    scattered = torch.cat([(table.alphas == 0).nonzero()[:, 0], torch.tensor(state.remote, dtype=torch.long)])
    landscape = fit_landscape(ledger, scattered, None)[1]
    if landscape is None:
        return ledger.points[:0]
    costs = ledger.costs(1.0)
    is_known = posterior_draws(table) & (costs < costs.min() + 2 * SETTINGS.rival)
    known = torch.cat([ledger.points[[basin.row for basin in state.basins]], ledger.points[is_known][-_KNOWN:]])
    starts = WIDER * normal(runner.generator, TRIALS, known.shape[1])
    floors, heights = landscape.valleys(starts, known, 1.0, 1)
    return floors[heights < costs.min() + SETTINGS.rival]
