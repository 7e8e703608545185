"""The times of docs/speed.md for this tree, over those for any commit.

python -m benchmarks.compare COMMIT own exact

The two sides take turns, so that they meet the same load. Each ratio is the median and the range over the seeds.
"""

import argparse
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile

from benchmarks.published import ROOT
from benchmarks.renewal.markdown import grid, ranged, ratio, tally, values
from benchmarks.renewal.renew import add_options, measure
from benchmarks.renewal.store import Store
from benchmarks.renewal.table import Table, Trial

SPEED = "benchmarks.tables.speed"  # imported late, since a worker must first be told which torchlis to import
NAMES = "own", "exact"


def at_commit(commit: str, function: str, *arguments: object) -> dict:
    """A trial of speed with the package of a commit. It needs a process that has not imported torchlis."""
    archive = subprocess.check_output(["git", "archive", commit, "torchlis"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)
        sys.path.insert(0, folder)
        if not importlib.import_module("torchlis").__file__.startswith(folder):
            raise RuntimeError("torchlis was imported before the commit's could be.")
        return getattr(importlib.import_module(SPEED), function)(*arguments)


def paired(table: Table, commit: str) -> Table:
    """Each of a table's jobs, and after it the same job at the commit."""

    def with_twin(trial: Trial) -> list[Trial]:
        return [trial, Trial(at_commit, (commit, trial.function.__name__, *trial.arguments), alone=True)]

    return Table(
        {
            row: lists | {"solve": [each for trial in lists["solve"] for each in with_twin(trial)]}
            for row, lists in table.rows.items()
        }
    )


def _cells(name: str, row: dict[str, list[dict]]) -> dict[str, object]:
    sides = {"now": row["solve"][::2], "then": row["solve"][1::2]}
    cells = {"case": name, "ratio of the times": ratio(*sides.values(), "seconds")}
    for side, found in sides.items():
        cells[f"seconds {side}"] = ranged(values(found, "seconds"))
        cells[f"passed {side}"] = tally(found)
        if "reference" in row:
            cells[f"mean error {side}"] = importlib.import_module(SPEED).mean_error(found, row["reference"])
    return cells


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("names", nargs="+", choices=NAMES)
    add_options(parser, ROOT / "build" / "compare.jsonl")
    arguments = parser.parse_args()
    found = subprocess.run(["git", "rev-parse", "--verify", arguments.commit], cwd=ROOT, capture_output=True, text=True)
    if found.returncode:
        parser.error(f"git knows no commit {arguments.commit}.")
    known = importlib.import_module("benchmarks.tables").TABLES
    tables = {name: paired(known[name], found.stdout.strip()) for name in arguments.names}
    measured, succeeded = measure(tables, Store(arguments.results, ROOT / "torchlis"), arguments.workers)
    print(grid(_cells(f"{name}, {case}", row) for name, rows in measured.items() for case, row in rows.items()))
    return 0 if succeeded else 1


if __name__ == "__main__":
    sys.exit(main())
