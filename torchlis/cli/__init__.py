"""The command line."""

import argparse
import sqlite3
import sys
import warnings
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

from torchlis.cli.commands import UNRELIABLE, run_ask, run_check, run_solve, run_tell
from torchlis.cli.demo import run_demo
from torchlis.cli.starter import run_init
from torchlis.external.signals import interruptible


def main(argv: list[str] | None = None) -> None:
    """Run the command in `argv`, by default the process's own arguments."""
    arguments = vars(_parser().parse_args(argv))
    for stream in sys.stdout, sys.stderr:  # a console that lacks a letter of a name must not end the job
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            with interruptible():  # so that SIGTERM leaves no half-written result behind
                arguments.pop("run")(**arguments)
        except (ValueError, TypeError, OSError, MemoryError, ImportError, sqlite3.Error, BrokenExecutor) as error:
            print(f"torchlis: error: {error}", file=sys.stderr)
            raise SystemExit(1) from None
        except KeyboardInterrupt:
            print("torchlis: interrupted. The same command goes on from the finished runs.", file=sys.stderr)
            raise SystemExit(130) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchlis", description="Bayesian inversion of costly models.")
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, run: Any, purpose: str, *, of_problem: bool = False) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose)
        added.set_defaults(run=run)
        if of_problem:
            added.add_argument("path", type=Path, metavar="FILE", help="a problem file, or a PEST control file (.pst)")
            added.add_argument(
                "--noise-factors", action="store_true", help="estimate a factor of the noise's sd for each group"
            )
        if of_problem and run is not run_check:
            added.add_argument(
                "--out", type=Path, required=True, metavar="DIR", help="for the checkpoint and the results"
            )
        return added

    init = command("init", run_init, "write a working example to start from")
    init.add_argument("folder", type=Path, nargs="?", default=Path(), help="default: the current one")
    solve = command("solve", run_solve, "run the model and sample the posterior, or go on with that", of_problem=True)
    ask = command("ask", run_ask, "write the next inputs to DIR/inputs.csv; or, if done, the results", of_problem=True)
    check = command("check", run_check, "run the model once, and show its outputs and its cost", of_problem=True)
    for job in solve, ask, check:
        job.add_argument("--budget", type=int, help="model runs at most")
        job.add_argument("--seed", type=int, help="fixes the result")
        job.add_argument("--workers", type=int, help="runs side by side; batches are planned to keep them busy")
        job.add_argument("--timeout", type=float, help="seconds for one run")
    for running in solve, check:
        running.add_argument(
            "--keep-runs", action="store_const", const=True, help="keep each run's copy of the model's folder"
        )
    for finishing in solve, ask:
        finishing.add_argument("--realizations", type=int, help="the least number of draws to run the model at")
        finishing.add_argument(
            "--asynchronous", action="store_const", const=True, help="go on without slow runs, which join when they end"
        )
        finishing.add_argument(
            "--strict", action="store_true", help=f"exit with status {UNRELIABLE} if the verdict is unreliable"
        )
        finishing.add_argument(
            "--runs",
            type=Path,
            action="append",
            default=[],
            dest="earlier",
            metavar="DIR",
            help="start from the runs of a finished job of the same model, ours or PESTPP-IES's; may be repeated",
        )
    tell = command("tell", run_tell, "take in the outputs of runs that were asked for", of_problem=True)
    tell.add_argument("tables", type=Path, nargs="+", metavar="outputs.csv", help="columns: id, and each observation")
    demo = command("demo", run_demo, "find an aquifer's conductivity from pumping tests, and write a report")
    demo.add_argument("--budget", type=int, default=600, help="model runs (default: %(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="fixes the truth and the result (default: %(default)s)")
    demo.add_argument(
        "--out",
        type=Path,
        dest="path",
        default=Path("darcy.png"),
        help="the picture; the report gets its name with .html (default: %(default)s)",
    )
    return parser


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"torchlis: warning: {message}", file=sys.stderr)
