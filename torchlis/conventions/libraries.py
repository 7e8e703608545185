"""ArviZ, which is slow to import, and whose two major versions differ."""

import os
import tempfile
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from torchlis.conventions.contexts import quiet_imports

_CACHE = "XDG_CACHE_HOME"


@cache
def load_arviz() -> ModuleType:
    """Import it. Version 0.23 writes to the user's cache as it loads, so it gets a temporary one if that fails."""
    with quiet_imports():
        try:
            return import_module("arviz")
        except OSError:
            usual = os.environ.get(_CACHE)
            with tempfile.TemporaryDirectory() as os.environ[_CACHE]:
                try:
                    return import_module("arviz")
                finally:
                    del os.environ[_CACHE]
                    os.environ.update({} if usual is None else {_CACHE: usual})


def arviz_data(groups: dict[str, dict[str, np.ndarray]], **options: Any) -> Any:
    """Groups of named arrays as an `InferenceData`, or with ArviZ 1 as a `DataTree`."""
    arviz = load_arviz()
    return arviz.from_dict(**groups, **options) if is_arviz_0() else arviz.from_dict(groups, **options)


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The smoothed log-weights (n,), and the Pareto shape k̂."""
    if is_arviz_0():
        return load_arviz().psislw(log_weights.copy())
    return import_module("arviz_stats.base").array_stats.psislw(-log_weights)  # it takes log-likelihoods, as in LOO


def is_arviz_0() -> bool:
    """Whether the major version is 0."""
    return load_arviz().__version__.startswith("0.")
