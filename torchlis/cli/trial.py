"""`torchlis check`: one run, before a budget is spent."""

import shutil
import tempfile
import time
import warnings
from datetime import timedelta
from pathlib import Path

import torch
from torch import Tensor

from torchlis.cli.objective import describe_objective, stated_residuals
from torchlis.cli.source import Source
from torchlis.conventions.arguments import as_count, listed, printable
from torchlis.conventions.seeds import make_generator
from torchlis.problem.problem import InverseProblem
from torchlis.runs.simulator import Simulator
from torchlis.runs.table import lacking, output_names

_MOST_ROWS, _WORST = 40, 5  # outputs that are listed, and misfits
_ENDLESS = timedelta.max.days * 86400  # seconds: the longest time that can be shown
_BUDGET = 500  # runs that are priced if no budget is given
_DRAWS, _COARSE = 16, 0.01  # from the prior; and a rounding, over its sd, that a narrow posterior would notice


def try_model(source: Source) -> None:
    """Print what one run gives and costs, or raise with why it failed."""
    folder = Path(tempfile.mkdtemp(prefix="torchlis-check-"))
    keeps, source.model["keep_runs"] = source.model.get("keep_runs"), True
    try:
        problem = source.problem(model := source.simulator(folder, None))
        model.check_problem(problem)
        start, outputs, seconds = time.perf_counter(), model(source.centre(problem)), time.perf_counter()
        _refuse_failure(problem, model, outputs, folder)
        _warn_of_narrow_fields(problem, model)
        print("\n".join(_report(source, problem, outputs, seconds - start)))
    except BaseException:
        keeps = any(folder.iterdir())
        raise
    finally:
        if not keeps:
            shutil.rmtree(folder, ignore_errors=True)
    if keeps:
        print(f"The run's files are in {folder}.")


def _refuse_failure(problem: InverseProblem, model: Simulator, outputs: Tensor, folder: Path) -> None:
    if model.last_error is not None:
        raise ValueError(f"the run failed: {model.last_error}")
    if (lacks := lacking(problem, outputs)[0]).any():
        raise ValueError(
            f"the run gave NaN or Inf for {listed(output_names(problem, lacks))}. Its files are in {folder}."
        )


def _warn_of_narrow_fields(problem: InverseProblem, model: Simulator) -> None:
    x = problem.whitened.to_user(problem.whitened.prior.draw(_DRAWS, make_generator(0, "check")))
    if names := model.coarsely_written(x, problem, _COARSE):
        warnings.warn(
            f"the templates round {listed(names)} by over 1% of the prior's sd. Widen those fields.", stacklevel=2
        )


def _report(source: Source, problem: InverseProblem, outputs: Tensor, seconds: float) -> list[str]:
    observations, data, names = problem.whitened.observations, problem.observation, source.outputs
    observed = observations.whitening.observed
    stated = stated_residuals(source, problem, outputs)
    residuals = (observations.residuals(outputs) if stated is None else stated)[0]
    sizes = dict(zip(observed.tolist(), residuals.tolist(), strict=True))

    def table(places: list[int]) -> list[str]:
        shown = [printable(names[place]) for place in places]
        width = max(map(len, shown))
        rows = [f"{'':{width}}{'model':>14}{'observed':>14}{'misfit in sd':>14}"]
        for name, place in zip(shown, places, strict=True):
            rest = f"{data[place]:14.7g}{sizes[place]:14.3g}" if place in sizes else f"{'forecast':>14}"
            rows.append(f"{name:{width}}{outputs[0, place]:14.7g}{rest}")
        return rows

    order = torch.cat([observed, data.isnan().nonzero()[:, 0]]).tolist()
    budget, workers = source.options.get("budget", _BUDGET), as_count(source.model.get("workers", 1), "workers")
    cost = timedelta(seconds=max(round(min(budget * seconds / workers, _ENDLESS)), 1))
    return [
        f"The run took {seconds:.3g} s. It has {problem.whitened.input_dim} adjustable parameters, {len(observed)} "
        f"observations and {len(names) - len(observed)} forecasts.\n",
        *table(order[:_MOST_ROWS]),
        *[f"... and {len(order) - _MOST_ROWS} more"] * (len(order) > _MOST_ROWS),
        "\nThe worst misfits:",
        *table(observed[residuals.abs().argsort(descending=True)[:_WORST]].tolist()),
        "",
        *describe_objective(source, problem, outputs),
        f"A budget of {budget} runs would take about {cost} on {workers} worker{'s' * (workers > 1)}, or longer "
        "if they wait for small batches.",
    ]
