"""Make the trials that are not stored, and then the tables."""

import argparse
import sys
from contextlib import closing
from pathlib import Path

from benchmarks.renewal.markdown import paragraph
from benchmarks.renewal.pages import Pages
from benchmarks.renewal.store import Store
from benchmarks.renewal.table import Rows, Table, Trial
from benchmarks.renewal.workers import Outcome, run_trials


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def add_options(parser: argparse.ArgumentParser, results: Path) -> None:
    """Those that every command which runs trials has."""
    parser.add_argument("--workers", type=_count, default=2, help="processes side by side (default: %(default)s)")
    parser.add_argument("--results", type=Path, default=results, help="keeps finished trials (default: %(default)s)")


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1; got {text}")
    return int(text)


def measure(tables: dict[str, Table], store: Store, workers: int) -> tuple[dict[str, Rows], bool]:
    """Each table's complete rows, and whether no trial failed. The other rows are named, with the reason."""
    trials = list(dict.fromkeys(t for table in tables.values() for row in table.rows for t in table.trials(row)))
    needed = [trial for trial in trials if store.get(trial) is None]
    say(f"{len(trials) - len(needed)} of {len(trials)} trials are stored.")
    if older := [trial for trial in trials if store.is_older(trial)]:
        fate = "are made again, which --accept-older would spare" if older[0] in needed else "are accepted"
        say(f"{len(older)} results of another version of torchlis {fate}.")
    lacking: dict[Trial, Outcome] = {}
    with closing(run_trials(needed, workers)) as finished:
        for count, (trial, outcome, seconds) in enumerate(finished, 1):
            if outcome.result is None:
                lacking[trial] = outcome
            else:
                store.add(trial, outcome.result)
            say(f"{count} of {len(needed)} {outcome.state} in {seconds:.0f} s: {trial} {outcome.reason}".rstrip())
    for name, table in tables.items():
        for row in table.rows:
            for outcome in dict.fromkeys(lacking[trial] for trial in table.trials(row) if trial in lacking):
                say(f"{outcome.state.capitalize()} {row} in {name}: {outcome.reason.splitlines()[-1]}")
    results = {trial: store.get(trial) for trial in trials if trial not in lacking}
    rows = {name: table.complete_rows(results) for name, table in tables.items()}
    return rows, all(outcome.state != "failed" for outcome in lacking.values())


def renew(tables: dict[str, Table], store: Store, pages: Pages, workers: int, partial: bool = False) -> bool:
    """Print each table, and write it if it is complete or `partial` is set. Returns whether no trial failed."""
    if unplaced := {marker for table in tables.values() for marker in table.texts} - set(pages.markers()):
        raise SystemExit(f"No page has <!-- begin NAME --> and <!-- end NAME --> for {', '.join(sorted(unplaced))}.")
    measured, succeeded = measure(tables, store, workers)
    for name, rows in measured.items():
        table = tables[name]
        if not rows:
            say(f"Not written: {name} has no complete row.")
            continue
        missing = "; ".join(str(row) for row in table.rows if row not in rows)
        note = f"\n\n{paragraph(f'These were not measured: {missing}.')}" if missing else ""
        texts = {marker: describe(rows) + note for marker, describe in table.texts.items()}
        for marker, text in texts.items():
            print(f"## {marker}\n\n{text}\n", flush=True)
        if missing and not partial:
            say(f"Not written: {name} lacks rows. Add --partial to write it without them.")
            continue
        for marker, text in texts.items():
            pages.write(marker, text)
        for file, draw in table.pictures.items():
            draw(rows).savefig(pages.figures / file, dpi=120)
        say(f"Written: {name}.")
    return succeeded
