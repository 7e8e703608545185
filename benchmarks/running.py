"""Starting the parts of a benchmark."""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    """Call the functions that the command line names."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="+", choices=by_name)
    for name in parser.parse_args().parts:
        by_name[name]()


def alone(function: Callable, *arguments: object) -> Any:
    """Call a function in a new process, whose peak memory and compiled code are its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
