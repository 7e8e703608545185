"""`calibrate`: tempering by ensemble Kalman updates or by Gauss–Newton steps."""

from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_count, check_choice
from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import make_generator, normal
from torchlis.conventions.settings import SETTINGS
from torchlis.design.redraw import Regression
from torchlis.design.schedules import SCHEDULES, next_level, read_levels
from torchlis.design.search import Search
from torchlis.linalg.kalman import perturb_ensemble, replenish, transform_ensemble
from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Job
from torchlis.runs.renewal import MOST_ROWS
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable
from torchlis.surrogate.relevance import is_outlier

METHODS = ("etki", "eki", "redraw", "auto", "gauss-newton")
_MOST_STEPS = 100  # to each level in `alphas`
_CURVED = 5  # variance of a linear fit's error, over that of the tempered noise
_DRAWS = 4  # under a budget, the members at all stops take a quarter of it, and the steps between them the rest
_LEAST_SEARCH = 8  # runs for each level: a survey and one step
_LEAST_STEP = 1e-300  # members that are already past a level stay as they are
_RENEWALS = 8  # of the working Gaussian for one ensemble, each a step of expectation–maximisation
_DEFAULT_ROOM = 2**29  # numbers in the runs of a default budget


def calibrate(
    problem: InverseProblem,
    *,
    ensemble_size: int | None = None,
    method: str = "etki",
    alphas: Any = None,
    schedule: str = "misfit",
    budget: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Runs:
    """Run the model along the way from the prior to the posterior. It needs no gradients.

    At level α the members approximate prior × likelihood^α; for a linear model and a Gaussian
    prior they do so exactly as the ensemble grows.

    "gauss-newton" moves single points instead, by damped steps while α rises, from several starts if the budget
    allows. Its slopes come from designed runs around each point, or from autograd if that costs less. It suits wide
    priors, and fewer runs than parameters. At each of `alphas` it ends with draws from the Gaussian that it found.

    Args:
        problem: The inverse problem.
        ensemble_size: Members, and so model runs, at each level. The default is 2 d_x, within 50 to 500, or
            less if the budget needs it.
        method: "etki" (a deterministic transform), "eki" (perturbed observations), "redraw" (fresh draws from
            the Gaussian posterior of a ridge fit to all runs so far, which are not held to the span of the
            first members), or "auto": at each level, "etki" if that fit predicts held-out runs
            poorly although they outnumber the parameters, else "redraw". Or "gauss-newton", for a deterministic model.
        alphas: Levels to stop at; the default is 0, 0.1, ..., 1, and for "gauss-newton" 1 alone. The last one
            ends the calibration.
        schedule: Adds steps between those levels: "misfit", "kovachki-stuart", or "fixed" for none. "gauss-newton"
            sets its own.
        budget: A hard cap on model runs and gradients. By default an ensemble has none, and "gauss-newton" has
            50 d_x, within 500 to 3,000.
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        Every run that was made, at level 0, at `alphas` and at the steps between them.
    """
    runner = Runner(problem, make_generator(seed, "calibrate"))
    check_choice(method, "method", METHODS)
    check_choice(schedule, "schedule", SCHEDULES)
    default = min(max(2 * problem.whitened.input_dim, 50), 500)
    size = default if ensemble_size is None else as_count(ensemble_size, "ensemble_size", least=3)
    descends = method == "gauss-newton"
    stops = read_levels(([1] if descends else [tenth / 10 for tenth in range(11)]) if alphas is None else alphas)
    levels = len({0.0, *stops})
    steps = _MOST_STEPS
    if descends and problem.stochastic:
        raise ValueError('"gauss-newton" takes differences of single runs, but the model is stochastic. Use "auto".')
    if descends and budget is None:
        budget = max(default_budget(problem), (ensemble_size or 0) * levels * _DRAWS)
    if budget is not None:
        size = size if ensemble_size else max(min(size, as_count(budget, "budget") // (levels * _DRAWS)), 3)
        budget = as_count(budget, "budget", least=(size + _LEAST_SEARCH * descends) * levels - size * descends)
        steps = min((budget // size - 1) // max(levels - 1, 1), _MOST_STEPS)
    problem.whitened.require_room(budget or size * levels, "Use a smaller ensemble_size or budget, or fewer alphas.")
    if descends and budget and stops[-1]:
        runner.serve(_descend(runner, size, [stop for stop in stops if stop], budget, progress))
    else:
        runner.serve(temper(runner, size, method, stops, schedule, steps, progress))
    runner.warn_of_failures()
    return runner.runs


def default_budget(problem: InverseProblem) -> int:
    """The runs that a cheap model gets if the user sets no budget."""
    width = problem.input_dim + problem.output_dim
    return max(min(50 * problem.whitened.input_dim, 3000, _DEFAULT_ROOM // width), 500)


def _descend(runner: Runner, size: int, stops: list[float], budget: int, progress: bool | None) -> Job[None]:
    """Search at each level in turn, with an equal share of what is left, and run `size` draws there."""
    differentiates = _can_differentiate(runner, budget // len(stops) - size)
    with progress_bar(progress, "calibrating", len(stops), "level") as bar:
        for done, stop in enumerate(stops):
            share = (budget - runner.spent) // (len(stops) - done) - size
            found = yield from Search(runner, differentiates, stop).run(share, share)
            yield from runner.ask(found.approximation.sample(size, runner.generator), stop, least=0)
            bar.update()


def _can_differentiate(runner: Runner, budget: int) -> bool:
    """Whether whole Jacobians cost less by autograd than by probes, and a descent can afford them."""
    problem = runner.problem.whitened
    is_affordable = SETTINGS.steps_of_a_start * (problem.output_dim + 3) <= budget
    return problem.output_dim < problem.input_dim and is_affordable and runner.model.has_gradients()


def temper(
    runner: Runner,
    size: int,
    method: str,
    stops: list[float],
    schedule: str,
    most_steps: int,
    progress: bool | None,
) -> Job[None]:
    """Run an ensemble at level 0 and at each later level, with at most `most_steps` steps to each stop."""
    problem = runner.problem
    generator = runner.generator
    level = 0.0
    taken = 0.0  # the level that the members are at under the present working Gaussian

    def advance(members: Tensor, outputs: Tensor, reached: float) -> Tensor:
        if method == "eki":
            return perturb_ensemble(
                members, outputs, problem.whitened.data, max(reached - taken, _LEAST_STEP), generator
            )
        if method != "etki":
            span = runner.table.inputs.span()
            residuals = runner.table.residuals.span().coordinates
            fit = Regression.fit(span.coordinates, residuals, problem.whitened.observations)
            # Gaussian draws fall off a curved ridge, which the members of an ensemble can follow. With fewer
            # runs than parameters, a poor fit may only mean that directions are missing: new draws add them.
            spanned = runner.count > problem.whitened.input_dim + 1
            if method == "redraw" or not (spanned and reached * float(fit.variances.max()) > _CURVED):
                draws = normal(generator, size, problem.whitened.input_dim)
                return draws.add_(span.expand(fit.shifts(span.project(draws), reached)))
        return transform_ensemble(members, outputs, problem.whitened.data, max(reached - taken, _LEAST_STEP))

    with progress_bar(progress, "calibrating", len(stops), "level") as bar:
        batch = yield from runner.ask(problem.whitened.prior.draw(size, generator), level)
        for stop in stops:
            for steps_left in range(most_steps, 0, -1):
                if level == stop:
                    break
                problem, sharpening = _renewed(problem, batch, taken)
                runner.renew(problem)
                table = RunTable(problem, batch)
                taken = taken / sharpening
                members = table.inputs.dense()
                outputs = problem.whitened.data - table.residuals.dense()
                del table
                if method == "auto" and (far := is_outlier((problem.whitened.data - outputs).square().sum(1))).any():
                    members, outputs = members[~far], outputs[~far]  # one would set the step for all
                reached = next_level(level, SCHEDULES[schedule](outputs, problem.whitened.data), stop, steps_left)
                members = advance(members, outputs, reached)
                level = reached
                taken = max(reached, taken)
                batch = yield from runner.ask(replenish(members, size, generator), level)
            bar.update()


def _renewed(problem: InverseProblem, members: Runs, level: float) -> tuple[InverseProblem, float]:
    """The view for the outputs that members at this level would have at level 1, and how much more precise it is.

    Their present residuals would make an unknown noise as wide as the ensemble, which would then stop narrowing.
    """
    if not (first := problem.whitened.observations).is_modelled:
        return problem, 1.0
    outputs = members.outputs[~members.failed].double()
    observations = first
    sharpening = 1.0
    for _ in range(_RENEWALS):
        whitened = observations.whitening(outputs)
        step = max(1 - level / sharpening, 0.0)
        final = observations.whitening.inv(transform_ensemble(whitened, whitened, observations.data, step))
        earlier = observations
        observations = observations.renewed(final[:MOST_ROWS])
        if observations is earlier:
            break
        spreads = (part.whitening(outputs).var(0).sum() for part in (observations, first))
        sharpening = float(torch.div(*spreads).nan_to_num(1.0).clamp_min(_LEAST_STEP))
    return problem.with_observations(observations), sharpening
