"""What counts as large, and how large arrays are taken a block at a time."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

LARGEST_DENSE = 2048  # no square matrix is formed in a space of more dimensions
_BLOCK = 2**23  # numbers
FINER = 8  # times smaller blocks for work on each entry, which else spends most of its time on fresh pages of memory
CACHED = 32  # times smaller ones for long chains of such work, as in autograd: their arrays then stay in the cache


def is_large(*dims: int) -> bool:
    """Whether any of these spaces is too large for square matrices."""
    return max(dims) > LARGEST_DENSE


def block_size(width: int) -> int:
    """How many rows of this width are worked on at once."""
    return max(_BLOCK // max(width, 1), 1)


def blocks(count: int, width: int) -> list[slice]:
    """Cut `count` rows of this width into blocks: at least one, which may be empty."""
    size = block_size(width)
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]


def allocate(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """`torch.empty` for long rows. NumPy asks the system for huge pages, which are several times quicker to fill."""
    size = math.prod(shape) * dtype.itemsize
    return (
        torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(shape)
        if size > _BLOCK
        else torch.empty(shape, dtype=dtype)
    )


def in_blocks(function: Callable[[Tensor], Tensor], rows: Tensor, width: int = 0) -> Tensor:
    """Apply a function that treats each row alone, so that what it holds meanwhile stays small.

    `width` is that of the widest rows it makes, if they are wider than those it is given.
    """
    first, *others = blocks(len(rows), max(rows.shape[1:].numel(), width))
    head = function(rows[first])
    if not others:
        return head
    result = allocate(len(rows), *head.shape[1:], dtype=head.dtype)
    result[first] = head
    for block in others:
        result[block] = function(rows[block])
    return result


def unexpanded(tensor: Tensor, kept: int = 0) -> Tensor:
    """Undo an `expand`, but along the last `kept` axes, so that work on equal rows is done once."""
    return tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride()[: tensor.ndim - kept])]
