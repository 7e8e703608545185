"""Running chains until they pass the strict tests of convergence, or the budget ends."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import torch
from torch import Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.mcmc.chains import Chains
from torchlis.mcmc.convergence import Convergence, measure_convergence, slowest
from torchlis.mcmc.thinning import Thinned

MOST_R_HAT, MOST_DIVERGED = 1.01, 0.02
_FIRST_LENGTH = 50
_SUSPECTS = 8


class BudgetSpent(Exception):
    """The next call of the model would exceed the budget."""


class Kernel(Protocol):
    """Chains that can be moved, and tuned from their own draws."""

    def step(self) -> tuple[Tensor, float]: ...

    def retune(self) -> None: ...


def count_chains(min_ess: float) -> int:
    """As many as the ESS can feed: R-hat falls below 1.01 only with over 100 effective draws in each."""
    return min(max(round(min_ess / 100) - 4, 6), 128)


class LongRun:
    """Takes the steps of chains from `start` (chains, d), and says when all of watch(draws) has converged.

    It keeps about `count` whole draws, and the watched values of more. The first sixth is dropped.
    """

    def __init__(
        self, start: Tensor, watch: Callable[[Tensor], Tensor], min_ess: float, count: int, progress: bool | None
    ) -> None:
        self.watch, self.min_ess, self.count, self.length = watch, min_ess, count, _FIRST_LENGTH
        self.bar = progress_bar(progress, "sampling", min_ess, "ESS")
        self.positions: Thinned[Tensor] = Thinned(math.ceil(1.2 * count / len(start)) + 1)
        self.watched: Thinned[Tensor] = Thinned(math.ceil(1.2 * max(2 * min_ess, 6000) / len(start)))
        self.diverged: list[float] = []
        self.converged: Convergence | None = None
        self.add(start, 0.0)

    def add(self, position: Tensor, diverged: float) -> None:
        """Record one draw of each chain, and the share of them that diverged."""
        self.positions.add(position)
        self.watched.add(self.watch(position))
        self.diverged.append(diverged)

    def goes_on(self, retune: Callable[[], None]) -> bool:
        """Whether another step is wanted. At ever longer intervals it looks at the draws, and calls `retune`."""
        if len(self.diverged) < self.length:
            return True
        growth = 2.0
        if self.length >= 4 * _FIRST_LENGTH:
            draws = _settled(self.watched)
            # All coordinates are judged only once the likely worst have passed.
            convergence = measure_convergence(slowest(draws, _SUSPECTS))
            if self._lack(convergence) <= 1 and draws.shape[2] > _SUSPECTS:
                convergence = measure_convergence(draws)
            if (lack := self._lack(convergence)) <= 1:
                self.converged = convergence
                return False
            self.bar.update(min(round(convergence.ess), self.min_ess) - self.bar.n)
            growth = min(max(1.15 * lack, 1.2), 5 if convergence.r_hat < 1.04 else 2)
        retune()
        self.length = math.ceil(growth * self.length)
        return True

    def finish(self) -> Chains:
        """The chains as they stand."""
        self.bar.close()
        diverged = self.diverged[len(self.diverged) // 6 :]
        convergence = self.converged or measure_convergence(_settled(self.watched))
        return Chains(_settled(self.positions), convergence, sum(diverged) / len(diverged))

    def _lack(self, convergence: Convergence) -> float:
        """How many times longer the chains have to be."""
        drawn = (len(self.diverged) - len(self.diverged) // 6) * len(self.positions.items[0])
        return max(
            self.min_ess / max(convergence.ess, 1), (convergence.r_hat - 1) / (MOST_R_HAT - 1), self.count / drawn
        )


def run_long(kernel: Kernel, run: LongRun) -> Chains:
    """Step a kernel until the run has converged, or the budget ends."""
    with suppress(BudgetSpent):
        while run.goes_on(kernel.retune):
            run.add(*kernel.step())
    return run.finish()


def _settled(record: Thinned[Tensor]) -> Tensor:
    return torch.stack(record.items[len(record.items) // 6 :], dim=1)
