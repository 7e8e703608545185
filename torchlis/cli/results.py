"""What a finished job leaves in its folder."""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import torch
from torch import Tensor

from torchlis import plot
from torchlis.analysis.report import write_report
from torchlis.cli.objective import describe_objective
from torchlis.cli.source import Source
from torchlis.conventions.contexts import progress_bar
from torchlis.files.atomic import replacing
from torchlis.files.tables import write_table
from torchlis.jobs.journal import Journal
from torchlis.plot.checks import draw_fit
from torchlis.plot.outputs import draw_predictions
from torchlis.plot.parameters import mapped_fields
from torchlis.runs.failures import cause
from torchlis.runs.runner import as_runs
from torchlis.runs.runs import Runs, latest_outputs
from torchlis.sampling.export import as_arviz
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.predictions import output_groups
from torchlis.sampling.summary import Part, as_text, head_of, parts_of
from torchlis.storage import save

_MOST_FORECASTS, _PRINTED = 2000, 10  # rows of the summary in its file, and of each of its parts on the screen


def write_results(posterior: Posterior, file: Source, out: Path) -> None:
    """Write the samples, predictions, realizations, summary, failures, plots and report, and print the summary."""
    (out / "inputs.csv").unlink(missing_ok=True)
    with progress_bar(None, "writing the results", math.inf, "file") as bar:

        def begin(name: str) -> Path:
            bar.update()
            bar.set_postfix_str(name)
            return out / name

        path = begin("samples.csv")
        names, values = file.parameters, file.values(posterior.samples)
        unknowns, draws = posterior.draws.unknown_columns()
        columns = zip(values, draws.tolist(), strict=True)
        write_table(path, [*names, *unknowns], ([*row.tolist(), *more] for row, more in columns))
        can_predict, head = _write_predictions(posterior, file, begin("predictions.csv")), head_of(posterior)
        _write_realizations(realizations := posterior.realizations, file, begin("realizations.csv"))
        file.write_ensembles(realizations, out)
        if any(file.groups):
            outputs = latest_outputs(posterior.runs) if realizations is None else realizations.outputs.double()
            head += describe_objective(file, posterior.problem, outputs, advises=True)
        with replacing(begin("summary.txt")) as draft:
            others = (
                part._replace(names=list(part.names)) for part in parts_of(posterior, _MOST_FORECASTS) if part.title
            )
            parts = [Part("", names, values.double(), len(names)), *others]
            draft.write_text(as_text(head, parts) + "\n", encoding="utf-8")
        save(posterior, begin("posterior.safetensors"))
        write_netcdf(posterior, begin("posterior.nc"), (names, values) if file.is_transformed else None)
        write_failures(file, begin("failures.csv").parent)
        groups = file.groups if any(file.groups) else output_groups(posterior.problem.whitened.observations.whitening)
        _write_plots(posterior, groups, begin, can_predict)
        settings = {"file": file.path.name} | file.options
        write_report(posterior, begin("report.html"), groups, _estimated(posterior, parts[0]), settings)
    printed = as_text(head, [part._replace(values=part.values[:, :_PRINTED]) for part in parts])
    print(f"{printed}\n\nThe results are in {out}.")


def write_netcdf(posterior: Posterior, path: Path, table: tuple[list[str], Tensor] | None = None) -> None:
    """Write the chains for `arviz.from_netcdf`."""
    with replacing(path) as draft:
        as_arviz(posterior, table=table).to_netcdf(str(draft))


def write_failures(file: Source, out: Path) -> None:
    """List each run that failed, with its cause and its inputs."""
    problem = file.problem()
    with closing(Journal(out / "checkpoint", problem, file.options["model_id"])) as journal:
        rows = [
            [batch.first + row, cause(problem, batch, row), *file.values(batch.inputs[row]).tolist()]
            for batch in journal.batches()
            for row in as_runs(problem, batch).failed.nonzero()[:, 0].tolist()
        ]
    if rows:
        write_table(out / "failures.csv", ["id", "cause", *file.parameters], rows)


def _estimated(posterior: Posterior, stated: Part) -> Part:
    """Of all parameters as the file states them, those of the problem. A PEST case has `log10(k)` for its `k`."""
    places = {f"log10({name})": place for place, name in enumerate(stated.names)}
    places |= {name: place for place, name in enumerate(stated.names)}
    columns, names = [places[label] for label in posterior.problem.whitened.names()], list(stated.names)
    return Part("", [names[column] for column in columns], stated.values[:, columns], len(columns))


def _write_realizations(runs: Runs | None, file: Source, path: Path) -> None:
    path.unlink(missing_ok=True)
    if runs is not None:
        rows = zip(file.values(runs.inputs).tolist(), runs.outputs.tolist(), strict=True)
        write_table(path, [*file.parameters, *file.outputs], ([*inputs, *outputs] for inputs, outputs in rows))


def _write_predictions(posterior: Posterior, file: Source, path: Path) -> bool:
    path.unlink(missing_ok=True)
    try:
        predictions = posterior.predict(seed=0)
    except MemoryError as error:
        warnings.warn(f"{path} is not written: {error}", stacklevel=2)
        return False
    write_table(path, file.outputs, (row.tolist() for row in predictions))
    return True


def _write_plots(posterior: Posterior, groups: list[str], begin: Callable[[str], Path], can_predict: bool) -> None:
    columns = torch.arange(posterior.problem.output_dim)
    wanted: dict[str, tuple[Callable[[Posterior], Any], bool]] = {
        "marginals": (plot.marginals, True),
        "fit": (partial(draw_fit, groups=groups), True),
        "predictions": (partial(draw_predictions, columns=columns, groups=groups), can_predict),
        "progress": (plot.progress, True),
        "spectra": (plot.spectra, True),
        "directions": (plot.directions, True),
        "bands": (plot.bands, len(posterior.mean) > 8),
        "pairs": (plot.pairs, posterior.reduction.input.dim > 1),
        "emulator": (plot.emulator, "held_out" in posterior.record),
    }
    for field in mapped_fields(posterior.problem):
        wanted[f"field-{quote(field, safe='')}"] = (partial(plot.field, name=field), True)  # a name may hold a slash
    for name, (draw, applies) in wanted.items():
        (path := begin(f"plots/{name}.png")).unlink(missing_ok=True)
        if applies:
            with replacing(path) as draft, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")  # of a name's letters that the font lacks
                draw(posterior).savefig(draft, dpi=100)
