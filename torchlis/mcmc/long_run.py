"""Running chains until they pass the strict tests of convergence, or the budget ends."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import torch
from torch import Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.mcmc.chains import Chains
from torchlis.mcmc.convergence import measure_convergence

MOST_R_HAT, MOST_DIVERGED = 1.01, 0.02
_FIRST_LENGTH = 50


class BudgetSpent(Exception):
    """The next call of the model would exceed the budget."""


class Kernel(Protocol):
    """Chains that can be moved, and tuned from their own draws."""

    def step(self) -> tuple[Tensor, float]: ...

    def retune(self) -> None: ...


def count_chains(min_ess: float) -> int:
    """As many as the ESS can feed: R-hat falls below 1.01 only with over 100 effective draws in each."""
    return min(max(round(min_ess / 100) - 4, 6), 128)


def run_long(
    kernel: Kernel, start: Tensor, watch: Callable[[Tensor], Tensor], min_ess: float, count: int, progress: bool | None
) -> Chains:
    """Lengthen chains from `start` (chains, d) until all of watch(draws) has converged. The first sixth is dropped."""
    positions, diverged, length = [start], [0.0], _FIRST_LENGTH
    kept = math.ceil(max(count, 2 * min_ess, 6000) / len(start))  # draws of each chain that are enough to judge by
    with progress_bar(progress, "sampling", min_ess, "ESS") as bar:
        while True:
            with suppress(BudgetSpent):
                while len(positions) < length:
                    position, share = kernel.step()
                    positions.append(position)
                    diverged.append(share)
            first = len(positions) // 6
            draws = torch.stack(positions[first :: max((len(positions) - first) // kept, 1)], dim=1)
            spent, early = len(positions) < length, length < 4 * _FIRST_LENGTH
            growth = 2.0
            if spent or not early:
                ess, r_hat = convergence = measure_convergence(watch(draws))
                bar.update(min(round(ess), min_ess) - bar.n)
                if spent or (ess >= min_ess and r_hat <= MOST_R_HAT and draws.shape[:2].numel() >= count):
                    return Chains(draws, convergence, sum(diverged[first:]) / len(diverged[first:]))
                needs = min_ess / max(ess, 1), (r_hat - 1) / (MOST_R_HAT - 1), count / draws.shape[:2].numel()
                growth = min(max(1.15 * max(needs), 1.2), 5 if r_hat < 1.04 else 2)
            kernel.retune()
            length = math.ceil(growth * length)
