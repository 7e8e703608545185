"""Contexts that make our work independent of the caller's."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import nn
from tqdm import tqdm


@contextmanager
def autograd() -> Iterator[None]:
    """Turn autograd on, also under `torch.no_grad()` and `torch.inference_mode()`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@contextmanager
def evaluating(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Take these modules out of training mode, and put them back afterwards."""
    training = [module for module in modules if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


@contextmanager
def quiet_imports() -> Iterator[None]:
    """Hide the deprecation notices that our dependencies give on import; `-W error` makes them fatal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def progress_bar(progress: bool | None, title: str, total: float, unit: str = "it") -> tqdm:
    """Open a bar: always, never, or with `None` only on a terminal or in a notebook."""
    with quiet_imports():  # in a notebook without widgets
        from tqdm import auto

    disable = None if progress is None else not progress
    return auto.tqdm(desc=title, total=total, unit=unit, leave=False, disable=disable)
