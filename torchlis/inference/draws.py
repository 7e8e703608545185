"""A posterior's draws, which at large sizes are kept reduced and lifted a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlis.linalg.bases import replace_within
from torchlis.linalg.sizes import blocks
from torchlis.problem.problem import InverseProblem


class Draws(NamedTuple):
    """`rows` in the user's units (n, d_x); or x_r (n, r) in a `basis` (d_x, r), with a `seed` for the rest of z."""

    rows: Tensor
    basis: Tensor | None = None
    seed: int = 0

    def lifted(self, problem: InverseProblem) -> Iterator[Tensor]:
        """The draws in the user's units, in blocks (b, d_x). They are the same each time."""
        stream = np.random.Generator(np.random.PCG64(self.seed))  # it does not depend on the size of the blocks
        for block in blocks(len(self.rows), problem.input_dim):
            rows = self.rows[block]
            if self.basis is not None:
                rest = torch.from_numpy(stream.standard_normal((len(rows), problem.input_dim)))
                rows = problem._to_user(replace_within(rest, self.basis, rows))
            yield rows
