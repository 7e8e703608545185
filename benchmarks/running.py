"""Starting the parts of a tool."""

import argparse
from collections.abc import Callable


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    """Call the functions that the command line names."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="+", choices=by_name)
    for name in parser.parse_args().parts:
        by_name[name]()
