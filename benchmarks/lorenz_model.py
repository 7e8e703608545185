"""The model of `examples.lorenz96`, compiled and in single precision."""

import numba
import numpy as np
import torch
from torch import Tensor

SIZE, STEP, SPIN_UP, WINDOW, LANES = 40, 0.01, 400, 2000, 32  # as in the example; and runs that are made side by side


@numba.njit(fastmath=True)
def _integrate(forcing, state):
    """The statistics (2 N, lanes) of runs from these forcings and states (N, lanes)."""
    sums, stage, rate, change = np.zeros((2 * SIZE, LANES)), state.copy(), state.copy(), state.copy()
    for step in range(-SPIN_UP, WINDOW):
        for order in range(4):
            ahead, weight = np.float32(STEP * (0.5, 0.5, 1.0, 0.0)[order]), np.float32(STEP / 6 * (1, 2, 2, 1)[order])
            for i in range(SIZE):
                after, before, second = stage[(i + 1) % SIZE], stage[i - 1], stage[i - 2]
                for j in range(LANES):
                    rate[i, j] = (after[j] - second[j]) * before[j] - stage[i, j] + forcing[i, j]
            for i in range(SIZE):
                for j in range(LANES):
                    stage[i, j] = state[i, j] + ahead * rate[i, j]
                    change[i, j] += weight * rate[i, j]
        for i in range(SIZE):
            for j in range(LANES):
                state[i, j] = stage[i, j] = change[i, j]
                if step >= 0:
                    sums[i, j] += state[i, j] / WINDOW
                    sums[SIZE + i, j] += state[i, j] ** 2 / WINDOW
    sums[SIZE:] = np.sqrt(np.maximum(sums[SIZE:] - sums[:SIZE] ** 2, 0))
    return sums


def run(forcings: Tensor) -> Tensor:
    """Statistics from forcings, (n, N) -> (n, 2 N)."""
    padded = torch.cat([forcings, forcings[:1].expand(-len(forcings) % LANES, -1)]).float()
    parts = [
        _integrate(*(rows.T.contiguous().numpy() for rows in (part, part + torch.randn_like(part))))
        for part in padded.split(LANES)
    ]
    return torch.from_numpy(np.hstack(parts).T)[: len(forcings)]
