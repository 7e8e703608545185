"""A job's first runs, which find the posterior: by a search, or for a stochastic model by an ensemble."""

from dataclasses import replace
from statistics import median

from torchlis.conventions.settings import SETTINGS
from torchlis.design.calibrate import temper
from torchlis.design.directions import GradientDirections
from torchlis.design.refinement import after_draws, only_measures
from torchlis.design.reserve import Reserve
from torchlis.design.search import Search
from torchlis.design.state import State
from torchlis.runs.batch import Job
from torchlis.runs.ledger import Ledger
from torchlis.runs.renewal import fitted_to
from torchlis.runs.runner import Runner
from torchlis.runs.table import misfits
from torchlis.surrogate.approximation import Approximation
from torchlis.surrogate.relevance import excess
from torchlis.surrogate.training import LEAST_RUNS

# An ensemble's share of the budget for each level. It gets up to the second if that lets it span the parameters with
# some members to spare, which it needs to follow a curved ridge.
_MEMBERS, _MOST_MEMBERS, _SPARE, _LEAST_MEMBERS = 0.04, 0.08, 1.15, 5
_ENSEMBLE, _LEAST_LEVELS, _MOST_LEVELS = 0.65, 5, 9  # its share in all, at most; and the levels that idle workers leave
_LEAST_DRAWS = 10  # for a fit that can hold some out
_MEASURING = 40  # draws that are enough to measure a linear model's errors, where members will take up its curvature


def find_posterior(runner: Runner, budget: int, reserve: Reserve, differentiates: bool) -> Job[State]:
    """Spend a share of the `budget`, unless earlier runs have done the work. Gradients only if it `differentiates`."""
    state = State(reserve, directions=GradientDirections(runner.model) if differentiates else None)
    if runner.problem.stochastic:
        yield from _temper(runner, budget)
        return replace(state, reserve=reserve._replace(is_iterable=False), draws=runner.successes)
    if (shares := _search_shares(runner, budget)) is None:
        ledger = Ledger(runner.table) if runner.table.designed.any() else None
        return replace(state, reserve=reserve._replace(most=0), ledger=ledger, draws=runner.successes)
    end = runner.spent + budget
    state = yield from _search(runner, state, budget, *shares)
    return (yield from _draw(runner, state, end - runner.spent))


def _has_arrived(runner: Runner) -> bool:
    """Whether earlier runs outnumber the parameters well, and some of them fit the data."""
    if len(runner.table) <= 2 * runner.problem.whitened.input_dim + _LEAST_DRAWS:
        return False
    runner.renew(fitted_to(runner.table))
    outputs = runner.problem.whitened.output_dim
    runs = runner.runs
    least = float(misfits(runner.problem, runs.outputs)[~runs.failed].min())
    return excess(outputs * least**2, outputs) <= 1


def _temper(runner: Runner, budget: int) -> Job[None]:
    spanning = min(_SPARE * runner.problem.whitened.input_dim, _MOST_MEMBERS * budget)
    size = int(max(_MEMBERS * budget, spanning, min(_LEAST_MEMBERS, budget / 2)))
    size = runner.fill(size, int(_ENSEMBLE * budget / _LEAST_LEVELS))
    levels = max(min(int(_ENSEMBLE * budget / max(size, 1)), _MOST_LEVELS), 2)
    if size >= 3 and len(runner.table) < size * levels and not _has_arrived(runner):
        yield from temper(runner, size, "auto", [1.0], "misfit", levels - 1, False)


def _search_shares(runner: Runner, budget: int) -> tuple[int, int] | None:
    """The runs that a search usually gets, and those that it gets at most; `None` if none is needed."""
    dim = runner.problem.whitened.input_dim
    total = budget + runner.count
    used = int(runner.table.designed.sum())
    share = SETTINGS.most_search
    most = min(int(share * total) - used, int(share * budget), budget - _LEAST_DRAWS)
    if budget < _LEAST_DRAWS or (not used and len(runner.table) and (most < _LEAST_DRAWS or _has_arrived(runner))):
        return None
    if used and budget < runner.count and total > SETTINGS.steps_of_a_start * dim and _has_arrived(runner):
        most = min(most, int(SETTINGS.resumed_search * budget))
    usual = int(SETTINGS.search_share * total) - used if total > SETTINGS.steps_of_a_start * dim else most
    return usual, most


def _search(runner: Runner, state: State, budget: int, usual: int, most: int) -> Job[State]:
    """Search, or go on with the search that earlier runs began."""
    reserve = state.reserve

    def leave(curvature: float) -> int:
        """How many more runs the search must leave. Wrong slopes are better mended by probes than by members."""
        needed = reserve._replace(error=curvature)
        return needed.runs - max(budget - most - _MEASURING, 0) * (needed.members > 0)

    found = yield from Search(runner, state.directions is not None, lenient=True).run(usual, most, leave)
    if found.curvature is not None:
        reserve = reserve._replace(error=found.curvature, curvature=found.curvature)
        reserve = reserve._replace(most=reserve.runs)
    basins = found.approximation.basins
    state = replace(state, reserve=reserve, ledger=found.ledger, basin=basins[0], coverage=found.coverage)
    return state.with_basins(basins)


def _draw(runner: Runner, state: State, left: int) -> Job[State]:
    """Run the model at draws from the Gaussians that the runs show, which the first emulator learns from."""
    ledger = state.ledger
    basin = state.basin
    assert ledger is not None and basin is not None
    dim = runner.problem.whitened.input_dim
    outputs = runner.problem.whitened.output_dim
    if runner.successes > dim and state.directions is None:
        plenty = left / (SETTINGS.rounds * dim)  # runs for each parameter in a round
        state = replace(state, tolerated=(1 + plenty) * min(outputs, dim) + plenty * outputs + _LEAST_DRAWS)
    left = max(left - state.reserve.runs, min(left, _LEAST_DRAWS))
    share = left // (2 if only_measures(runner, state, left) else SETTINGS.rounds)
    count = min(max(min(share, SETTINGS.draws_for_a_parameter * dim), SETTINGS.first_draws), left)
    count = runner.fill(count, left // 2)
    ledger.update(runner.table)
    approximation = Approximation.of(ledger, state.basins)
    # A few go first, to show how far the others may reach, unless that would leave most of a wave idle.
    for size in filter(None, (first := min(count, runner.fill(LEAST_RUNS, count)), count - first)):
        fresh = yield from runner.ask(approximation.sample(size, runner.generator, state.reach), 1.0, least=0)
        rows = ledger.update(runner.table)[: int((~fresh.failed).sum())].tolist()  # stragglers follow
        errors = [
            float((ledger.residual(row) - basin.linear.predict(ledger.points[row])).square().sum()) for row in rows
        ]
        state = after_draws(runner, state, fresh, median(errors or [state.reserve.error]))
    ledger.release()
    return state
