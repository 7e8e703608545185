"""Ensemble Kalman tempering."""

from typing import Any

from torchlis.conventions.arguments import as_count, check_choice
from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import make_generator
from torchlis.problem.problem import InverseProblem, whiten_runs
from torchlis.problem.runner import Runner
from torchlis.problem.runs import Runs
from torchlis.tempering.kalman import perturb_ensemble, replenish, transform_ensemble
from torchlis.tempering.schedules import SCHEDULES, next_level, read_levels

METHODS = ("etki", "eki")
_MOST_STEPS = 100  # to each level in `alphas`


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
        method: "etki" (a deterministic transform) or "eki" (perturbed observations).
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
    temper(runner, size, method, stops, schedule, _MOST_STEPS, progress)
    runner.warn_of_failures()
    return runner.runs


def temper(
    runner: Runner, size: int, method: str, stops: list[float], schedule: str, most_steps: int, progress: bool | None
) -> None:
    """Run an ensemble at level 0 and at each later level, with at most `most_steps` steps to each stop."""
    problem, generator, level = runner.problem, runner.generator, 0.0
    with progress_bar(progress, "calibrating", len(stops), "level") as bar:
        batch = runner.run(problem._input_map.draw(size, generator), level)
        for stop in stops:
            for steps_left in range(most_steps, 0, -1):
                if level == stop:
                    break
                members, outputs, _ = whiten_runs(problem, batch)
                reached = next_level(level, SCHEDULES[schedule](outputs, problem._target), stop, steps_left)
                if method == "etki":
                    members = transform_ensemble(members, outputs, problem._target, reached - level)
                else:
                    members = perturb_ensemble(members, outputs, problem._target, reached - level, generator)
                level = reached
                batch = runner.run(replenish(members, size, generator), level)
            bar.update()
