"""Random numbers that depend on `seed=` alone and leave the global generators as they were."""

import itertools
import pickle
import random
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchlis.conventions.arguments import as_count

_SPARES = itertools.count()


def make_generator(seed: int | None, purpose: str) -> Generator:
    """Start a stream for one purpose; `seed=None` takes fresh entropy.

    Users pass the same seed to every stage. Were the streams equal too, the truth of a simulated
    problem would be the first member of its ensemble.
    """
    entropy = None if seed is None else as_count(seed, "seed", least=0)
    sequence = np.random.SeedSequence(entropy, spawn_key=(zlib.crc32(purpose.encode()),))
    return Generator().manual_seed(int(sequence.generate_state(1)[0]))


def layer_generator(seed: int | None, purpose: str) -> Generator:
    """The same for a layer's starting weights, which with no seed come from torch's global generator, as torch's do."""
    return make_generator(next_seed(torch.default_generator) if seed is None else seed, purpose)


def next_seed(generator: Generator) -> int:
    """Draw a seed for a stream of its own."""
    return int(torch.randint(2**31, (), generator=generator))


def spare_seed() -> int:
    """A new seed for work that was given none. It follows from NumPy's global generator, without moving it."""
    return zlib.crc32(pickle.dumps((np.random.get_state(legacy=False), next(_SPARES))))


def normal(generator: Generator, *shape: int) -> Tensor:
    """Standard normal draws in float64."""
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def uniform(generator: Generator, *shape: int) -> Tensor:
    """Draws from [0, 1) in float64."""
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def probes(count: int, dim: int) -> Tensor:
    """Rows (count, dim) in [−1, 1] with no pattern to speak of. Stored files rely on them, so they never change."""
    index = torch.arange(1, count * dim + 1)
    return ((index % 65521).square() * 40503 % 65521).double().reshape(count, dim) / 32760 - 1


def borrowed_globals(generator: Generator) -> AbstractContextManager[None]:
    """`seeded_globals`, with the next seed of a stream."""
    return seeded_globals(next_seed(generator))


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators for code that knows no others, and put them back afterwards."""
    torch_state, numpy_state, python_state = torch.get_rng_state(), np.random.get_state(), random.getstate()
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(torch_state)
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def call_seeded(function: Callable[[Any], Any], argument: Any, seed: int | None) -> Any:
    """Call a function, under `seeded_globals` if there is a seed."""
    with nullcontext() if seed is None else seeded_globals(seed):
        return function(argument)
