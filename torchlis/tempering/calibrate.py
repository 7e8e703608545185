"""Ensemble Kalman tempering."""

from typing import Any

from torch import Tensor

from torchlis.conventions.arguments import as_count, check_choice
from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import make_generator, normal
from torchlis.problem.batch import Job
from torchlis.problem.problem import InverseProblem
from torchlis.problem.runner import Runner
from torchlis.problem.runs import Runs
from torchlis.problem.whitened import whiten_runs
from torchlis.tempering.kalman import perturb_ensemble, replenish, transform_ensemble
from torchlis.tempering.redraw import Linearization
from torchlis.tempering.relevance import is_wild
from torchlis.tempering.schedules import SCHEDULES, next_level, read_levels

METHODS = ("etki", "eki", "redraw", "auto")
_MOST_STEPS = 100  # to each level in `alphas`
_CURVED = 5  # variance of a linear fit's error, over that of the tempered noise


def calibrate(
    problem: InverseProblem,
    *,
    ensemble_size: int | None = None,
    method: str = "etki",
    alphas: Any = None,
    schedule: str = "misfit",
    seed: int | None = None,
    progress: bool | None = None,
) -> Runs:
    """Move an ensemble from the prior towards the posterior, with no gradients.

    At level α the members approximate prior × likelihood^α; for a linear model and a Gaussian
    prior they do so exactly as the ensemble grows.

    Args:
        problem: The inverse problem.
        ensemble_size: Members, and so model runs, at each level. The default is 2 d_x, within 50 to 500.
        method: "etki" (a deterministic transform), "eki" (perturbed observations), "redraw" (fresh draws from
            the Gaussian posterior of a ridge fit to all runs so far, which are not held to the span of the
            first members), or "auto": at each level, "etki" if that fit predicts held-out runs
            poorly although they outnumber the parameters, else "redraw".
        alphas: Levels to stop at; the default is 0, 0.1, ..., 1. The last one ends the calibration.
        schedule: Adds steps between those levels: "misfit", "kovachki-stuart", or "fixed" for none.
        seed: Fixes the result.
        progress: Show a bar; by default only on a terminal or in a notebook.

    Returns:
        Every run that was made, at level 0, at `alphas` and at the steps between them.
    """
    runner = Runner(problem, make_generator(seed, "calibrate"))
    check_choice(method, "method", METHODS)
    check_choice(schedule, "schedule", SCHEDULES)
    default = min(max(2 * problem.input_dim, 50), 500)
    size = default if ensemble_size is None else as_count(ensemble_size, "ensemble_size", least=3)
    stops = [tenth / 10 for tenth in range(11)] if alphas is None else read_levels(alphas)
    problem._require_room(size * len({0.0, *stops}), "Use a smaller ensemble_size, or fewer alphas.")
    runner.serve(temper(runner, size, method, stops, schedule, _MOST_STEPS, progress))
    runner.warn_of_failures()
    return runner.runs


def temper(
    runner: Runner,
    size: int,
    method: str,
    stops: list[float],
    schedule: str,
    most_steps: int,
    progress: bool | None,
    frame: Tensor | None = None,
) -> Job[None]:
    """Run an ensemble at level 0 and at each later level, with at most `most_steps` steps to each stop.

    If the model is known to depend on the span of an orthonormal `frame` (d_x, r), "redraw" fits within it.
    """
    problem, generator, level = runner.problem, runner.generator, 0.0

    def advance(members: Tensor, outputs: Tensor, reached: float) -> Tensor:
        if method == "eki":
            return perturb_ensemble(members, outputs, problem._target, reached - level, generator)
        if method != "etki":
            span = runner.table.inputs.span(frame)
            fit = Linearization.fit(span.coordinates, runner.table.residuals.span().coordinates, problem.stochastic)
            # Gaussian draws fall off a curved ridge, which the members of an ensemble can follow. With fewer
            # runs than parameters, a poor fit may only mean that directions are missing: new draws add them.
            spanned = runner.count > (problem.input_dim if frame is None else frame.shape[1]) + 1
            if method == "redraw" or not (spanned and reached * float(fit.variances.max()) > _CURVED):
                draws = normal(generator, size, problem.input_dim)
                return draws.add_(span.expand(fit.shifts(span.project(draws), reached)))
        return transform_ensemble(members, outputs, problem._target, reached - level)

    with progress_bar(progress, "calibrating", len(stops), "level") as bar:
        batch = yield from runner.ask(problem._input_map.draw(size, generator), level)
        for stop in stops:
            for steps_left in range(most_steps, 0, -1):
                if level == stop:
                    break
                members, outputs, _ = whiten_runs(problem, batch)
                if method == "auto" and (wild := is_wild((problem._target - outputs).square().sum(1))).any():
                    members, outputs = members[~wild], outputs[~wild]  # one would set the step for all
                reached = next_level(level, SCHEDULES[schedule](outputs, problem._target), stop, steps_left)
                members, level = advance(members, outputs, reached), reached
                batch = yield from runner.ask(replenish(members, size, generator), level)
            bar.update()
