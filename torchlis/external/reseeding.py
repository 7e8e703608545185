"""Random numbers of its own for each run that is made in a copy of the model.

A forked process, a pool's worker and a Dask task each get a copy of the model's generators, all in the same state.
This file imports nothing of torchlis, so that it can be sent to workers that lack it.
"""

import copy
import ctypes
import gc
import os
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_MOST_OBJECTS = 50_000  # that are searched for generators before a run, nearest first; this takes about 0.1 s
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch", "pandas", "matplotlib", "torchlis"}
_ATOMS = frozenset({float, int, str, bytes, bool, type(None)})


class Reseeded:
    """Calls a function, and returns a copy of its result.

    If this object has been copied since it was made, the copy's generators are seeded first.
    """

    def __init__(self, function: Callable[[Any], Any], seed: int) -> None:
        self.function = function
        self.seed = seed
        self._origin = os.getpid(), id(function)

    def __call__(self, argument: Any) -> Any:
        if (os.getpid(), id(self.function)) != self._origin:
            for index, generator in enumerate(_generators(self.function)):
                _reseed(generator, int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0]))
        if os.getpid() != self._origin[0]:
            _seed_globals(self.seed)
        return _copied(self.function(argument))


def _copied(result: Any) -> Any:
    """A model may fill one array in every run, and its worker starts the next run before the job has read this one."""
    if (torch := sys.modules.get("torch")) and isinstance(result, torch.Tensor):
        return result.detach().clone()
    with suppress(Exception):  # what cannot be copied is read as it is
        return np.array(result) if isinstance(result, memoryview) else copy.deepcopy(result)
    return result


def _seed_globals(seed: int) -> None:
    np.random.seed(seed)
    random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
    if os.name == "posix":
        ctypes.CDLL(None).srand(ctypes.c_uint(seed))


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):  # it may hold a spare normal draw beside its bit generator
        generator.set_state(generator.get_state(legacy=False) | {"has_gauss": 0})
    elif isinstance(generator, np.random.SeedSequence):  # it stays the seed that it was, but spawns other children
        np.random.SeedSequence.__init__(generator, **generator.state | {"n_children_spawned": seed // 2})
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def _generators(function: Callable[[Any], Any]) -> Iterator[Any]:
    """The generators that a function can reach: through what it holds, and the global names that its code uses."""
    kinds: tuple[type, ...] = np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random
    kinds += (torch.Generator,) if (torch := sys.modules.get("torch")) else ()
    waiting = deque[Any]([function])
    seen = {id(function)}
    while waiting and len(seen) < _MOST_OBJECTS + len(waiting):
        if issubclass(type(item := waiting.popleft()), kinds):
            yield item
        for part in _parts(item):
            if type(part) not in _ATOMS and id(part) not in seen:
                seen.add(id(part))
                waiting.append(part)


def _parts(item: Any) -> list[Any]:
    if type(item) is FunctionType:
        held = [item.__closure__, item.__defaults__, item.__kwdefaults__, item.__dict__]
        return held if _is_library(item.__globals__.get("__name__")) else held + _named_by(item)
    if issubclass(type(item), ModuleType) or (issubclass(type(item), type) and _is_library(item.__module__)):
        return []
    return gc.get_referents(item)


def _named_by(function: FunctionType) -> list[Any]:
    """The global objects that a function's code names, also as attributes of modules, as in `noise.rng`."""
    names = list(dict.fromkeys(_names(function.__code__)))
    modules = [sys.modules[name] for name in names if name in sys.modules]  # it may import them itself
    found = []
    spaces = [function.__globals__]
    for space in spaces:
        found += (values := [space[name] for name in names if name in space])
        for module in (value for value in (*values, *modules) if issubclass(type(value), ModuleType)):
            if not _is_library(module.__name__) and not any(vars(module) is known for known in spaces):
                spaces.append(vars(module))
    return found


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
