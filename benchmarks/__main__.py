"""Renew the figures in the README and the manual.

Each finished trial is kept, so the command goes on from where it was stopped.
"""

import argparse
import sys

from benchmarks.published import ROOT
from benchmarks.renewal.pages import Pages
from benchmarks.renewal.renew import add_options, renew
from benchmarks.renewal.store import Store
from benchmarks.tables import TABLES


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)} (default: all)")
    add_options(parser, ROOT / "build" / "benchmarks.jsonl")
    parser.add_argument("--accept-older", action="store_true", help="reuse results from before torchlis/ changed")
    parser.add_argument("--partial", action="store_true", help="also write tables that lack some rows")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in TABLES]:
        parser.error(f"there is no table {', '.join(unknown)}. Choose from {', '.join(TABLES)}.")
    tables = {name: TABLES[name] for name in arguments.names or TABLES}
    store = Store(arguments.results, ROOT / "torchlis", arguments.accept_older)
    try:
        return 0 if renew(tables, store, Pages(ROOT), arguments.workers, arguments.partial) else 1
    except KeyboardInterrupt:
        sys.exit("Stopped. The finished trials are kept, and the same command goes on from them.")


if __name__ == "__main__":
    sys.exit(main())
