"""`torchlis solve`, `check`, `ask` and `tell`."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import torch

from torchlis.cli.pest_file import PestFile
from torchlis.cli.problem_file import ProblemFile
from torchlis.cli.results import write_failures, write_results
from torchlis.cli.source import Source
from torchlis.cli.trial import try_model
from torchlis.conventions.arguments import as_count
from torchlis.files.tables import Table, write_table
from torchlis.files.text import name_key
from torchlis.jobs.inversion import Inversion
from torchlis.jobs.journal import FILE, Journal, model_id_of
from torchlis.jobs.solve import solve
from torchlis.runs.batch import Batch, Finished
from torchlis.runs.failures import TooManyFailures
from torchlis.runs.runs import Runs
from torchlis.sampling.posterior import Posterior
from torchlis.storage import load

UNRELIABLE = 3  # the exit status under --strict; 1 is for errors, and 2 is argparse's
_MOST_RUNS = 10**12  # at a microsecond each, they would take twelve days
_ENSEMBLES = ".csv", ".jcb", ".bin"


def run_solve(path: Path, out: Path, strict: bool, earlier: list[Path], **flags: Any) -> None:
    """Do the job, or go on with it, and write the results."""
    file = _open(path, flags, needs_budget=True)
    with ThreadPoolExecutor(workers := file.options.get("workers", 1)) as pool:
        problem = file.problem(file.simulator(out / "runs", pool if workers > 1 else None))
        try:
            posterior = solve(
                problem, runs=_read_runs(file, earlier, out), checkpoint=out / "checkpoint", **file.options
            )
        except TooManyFailures:
            write_failures(file, out)
            raise
    _finish(posterior, file, out, strict)


def run_check(path: Path, **flags: Any) -> None:
    """Run the model once, and say what it gave."""
    try_model(_open(path, flags))


def run_ask(path: Path, out: Path, strict: bool, earlier: list[Path], **flags: Any) -> None:
    """Write the inputs that are awaited. If none are, remove that file and write the results."""
    file, table = _open(path, flags, needs_budget=True), out / "inputs.csv"
    if "id" in map(name_key, [*file.parameters, *file.outputs]):
        raise ValueError(f"{path} has a parameter or an observation named 'id', which names the runs. Rename it.")
    with Inversion(
        file.problem(), runs=_read_runs(file, earlier, out), checkpoint=out / "checkpoint", **file.options
    ) as inversion:
        ids, inputs = inversion.ask()
        if len(ids):
            write_table(
                table,
                ["id", *file.parameters],
                ([id, *row] for id, row in zip(ids.tolist(), file.values(inputs).tolist(), strict=True)),
            )
            print(f"Wrote {len(ids)} inputs to {table}. Run the model on them, then give `torchlis tell` the outputs.")
            return
        posterior = inversion.posterior()
    _finish(posterior, file, out, strict)


def run_tell(path: Path, tables: list[Path], out: Path, **flags: Any) -> None:
    """Put the rows of these tables into the checkpoint: all, or if one is wrong, none."""
    file = _open(path, flags)
    if not (out / "checkpoint" / FILE).is_file():
        raise ValueError(f"{out} has no checkpoint, so no runs were asked for. Run `torchlis ask` first.")
    problem = file.problem()
    observed = problem.whitened.observations.whitening.observed.tolist()
    with closing(Journal(out / "checkpoint", problem, file.options["model_id"])) as journal:
        batches = list(journal.batches())
        told: dict[int, torch.Tensor] = {}
        for table in (Table(source, ["id", *(file.outputs[index] for index in observed)]) for source in tables):
            table.warn_of_other_columns(["id", *file.outputs, *file.parameters])
            for index, (id, outputs) in enumerate(_read_rows(table, file.outputs, observed)):
                batch = next((batch for batch in batches if 0 <= id - batch.first < len(batch.inputs)), None)
                if batch is None or not id.is_integer():
                    raise table.error(index, f"the id {id:.15g} was never asked for. Use those of {out / 'inputs.csv'}")
                row = int(id) - batch.first
                known = told.setdefault(int(id), outputs) if batch.pending[row] else batch.outputs[row].double()
                if not torch.allclose(known[observed], outputs[observed], rtol=1e-12, atol=0, equal_nan=True):
                    raise table.error(
                        index, f"the id {id:.0f} was told before, with other outputs. Remove one of the rows"
                    )
        _record(journal, batches, told)


def _open(path: Path, flags: dict[str, Any], *, needs_budget: bool = False) -> Source:
    """A problem file or a PEST case, with the flags that were given in place of its own settings."""
    kind = PestFile if path.suffix.lower() == ".pst" else ProblemFile
    file = kind(path, flags.pop("noise_factors", False))
    for key, value in flags.items():
        if value is not None:
            (file.options if key in ("budget", "seed", "realizations", "asynchronous") else file.model)[key] = value
    as_count(file.options.get("budget", 0), "budget", least=0, most=_MOST_RUNS, limit="any job can spend")
    if as_count(file.model.get("workers", 1), "workers", most=_MOST_RUNS, limit="any job can use") > 1:
        file.options["workers"] = file.model["workers"]
    if needs_budget and "budget" not in file.options:
        other = "" if isinstance(file, PestFile) else " Or give it above the first [section]."
        raise ValueError(f"{path} has no budget. Give --budget, the number of model runs that you can afford.{other}")
    return file


def _read_runs(file: Source, sources: list[Path], out: Path) -> Runs | None:
    """Those of finished jobs' folders, of saved posteriors or runs, or of the ensembles of PESTPP-IES."""
    tables = []
    for source in sources:
        if out.resolve() in (source.resolve(), source.resolve().parent):
            raise ValueError(f"--runs names this job's own folder, {out}. Give the new job another --out.")
        path = source / "posterior.safetensors" if source.is_dir() else source
        is_foreign = not path.is_file() if source.is_dir() else source.suffix.lower() in _ENSEMBLES
        if is_foreign and (ensembles := file.read_ensembles(source)) is not None:
            tables.append(ensembles)
            continue
        if not path.is_file():
            raise ValueError(
                f"--runs needs the folder of a finished job, but there is no {path}. Finish that job first."
            )
        _refuse_other_model(path, file)
        if not isinstance(runs := getattr(found := load(path), "runs", found), Runs):
            raise ValueError(f"{path} holds no model runs. Give a saved posterior, or saved runs.")
        tables.append(runs)
    return reduce(add, tables) if tables else None


def _refuse_other_model(path: Path, file: Source) -> None:
    """Compare the model's id with that of the checkpoint beside a saved result, if both have one."""
    theirs = model_id_of(path.parent / "checkpoint")
    ours = file.options["model_id"]
    if theirs is None or ours is None or theirs == ours:
        return
    if not isinstance(file, PestFile):
        raise ValueError(
            f"the runs in {path.parent} are of the model id {theirs!r}, but {file.path} has {ours!r}. "
            "Leave out that --runs; or, if the model is the same, give it the same id."
        )
    warnings.warn(  # a case's id also changes with its bounds and initial values, which leave the model as it is
        f"the runs in {path.parent} were made with other parameter data than {file.path} has. If a fixed value, a tie, "
        "a scale or an offset has changed, they are of another model: leave out that --runs.",
        stacklevel=2,
    )


def _finish(posterior: Posterior, file: Source, out: Path, strict: bool) -> None:
    write_results(posterior, file, out)
    if strict and posterior.diagnostics.verdict == "unreliable":
        raise SystemExit(UNRELIABLE)


def _read_rows(table: Table, names: list[str], observed: list[int]) -> list[tuple[float, torch.Tensor]]:
    columns = ["id", *(names[index] for index in observed)]
    for column in columns:
        if "" in (cells := table.texts(column)):  # a run that has not finished must not count as failed
            raise table.error(
                cells.index(""), f"{column!r} is blank. Write NaN if the run failed, or leave the row out"
            )
    given = [index for index, name in enumerate(names) if name in table]  # a forecast may be left out, or blank
    values = torch.tensor(table.numbers(["id", *(names[index] for index in given)]), dtype=torch.float64)
    outputs = values.new_full((len(values), len(names)), torch.nan)
    outputs[:, given] = values[:, 1:]
    return list(zip(values[:, 0].tolist(), outputs, strict=True))


def _record(journal: Journal, batches: list[Batch], told: dict[int, torch.Tensor]) -> None:
    for batch in batches:
        if ids := [id for id in batch.awaited.tolist() if id in told]:
            finished = Finished(torch.tensor(ids) - batch.first, torch.stack([told[id] for id in ids]))
            journal.record(batch, finished)
            batch.fill(finished)
    awaited = sum(len(batch.awaited) for batch in batches)
    print(
        f"Took {len(told)} new runs. " + (f"{awaited} are still awaited." if awaited else "Run `torchlis ask` again.")
    )
