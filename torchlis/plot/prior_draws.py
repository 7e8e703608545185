"""Draws of the prior, to set beside those of a posterior."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchlis.conventions.seeds import make_generator
from torchlis.linalg.sizes import block_size, blocks
from torchlis.priors.whitening import Whitening

_MOST_DRAWS = 10_000  # which give the width of a 90% interval to 1%
_LEAST_DRAWS = 200  # where rows are long. They give it to 6%, which is enough for a picture

# Mapping a block of draws through thousands of bounded priors takes seconds, and each plot and table wants the same.
_KEPT: WeakKeyDictionary[Whitening, Tensor] = WeakKeyDictionary()


def prior_count(prior: Whitening, least: int = _LEAST_DRAWS) -> int:
    """The number of rows of `prior_draws`: those of one block, but at `least` so many."""
    return min(max(block_size(prior.size), least), _MOST_DRAWS)


def prior_draws(prior: Whitening, index: Tensor, least: int = _LEAST_DRAWS) -> Tensor:
    """Some columns of draws in the user's units, shape (`prior_count`, len(index)). They are the same each time."""
    generator = make_generator(0, "prior draws")
    sizes = [block.stop - block.start for block in blocks(prior_count(prior, least), prior.size)]
    draws = (prior.inv(prior.draw(size, generator)) for size in sizes)
    if len(sizes) > 1:
        return torch.cat([block[:, index] for block in draws])
    if prior not in _KEPT:
        _KEPT[prior] = next(draws)
    return _KEPT[prior][:, index]
