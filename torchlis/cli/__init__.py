"""The command line."""

import argparse
from pathlib import Path

from torchlis.cli.demo import run_demo


def main(argv: list[str] | None = None) -> None:
    """Run the command in `argv`, by default the process's own arguments."""
    parser = argparse.ArgumentParser(prog="torchlis", description="Bayesian inversion of costly models.")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="find a permeability field from 49 pressures, and draw it")
    demo.add_argument("--budget", type=int, default=500, help="model runs (default: %(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="fixes the truth and the result (default: %(default)s)")
    demo.add_argument("--out", type=Path, default=Path("darcy.png"), help="the picture (default: %(default)s)")
    arguments = parser.parse_args(argv)
    try:
        run_demo(arguments.budget, arguments.seed, arguments.out)
    except (ValueError, OSError) as error:
        demo.error(str(error))
