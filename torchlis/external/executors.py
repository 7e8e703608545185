"""The executors that runs can be handed to."""

import sys
from concurrent.futures import Executor
from typing import Any

from torchlis.conventions.arguments import describe
from torchlis.external import reseeding


def as_executor(executor: Any) -> Executor:
    """An executor with the standard library's futures: the one given, or that of a Dask client."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask client; got {describe(executor)}.")
    if cloudpickle := sys.modules.get("cloudpickle"):  # a cluster's workers should not need torchlis
        cloudpickle.register_pickle_by_value(reseeding)
    return executor
