"""The one loop that runs, thins and judges chains, whatever kernel moves them."""

import math
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.mcmc.convergence import Convergence, measure_convergence, slowest
from torchlis.mcmc.thinning import Thinned

MOST_R_HAT = 1.01  # the usual limit on the rank-normalised R-hat
MOST_DIVERGED = 0.02  # of the moves of chains that are to be called exact
_WARM_UP = 6  # the first of so many parts of each chain is dropped
_FIRST_TUNING, _FIRST_CHECK = 50, 1200  # steps, and draws in all: chains seldom pass the limit on R-hat with fewer
_JUDGED = 6000  # draws that are kept for the diagnostics, at least
_SUSPECTS = 8  # coordinates that are judged first, because ArviZ takes milliseconds for each
_MARGIN = 1.15  # on the length that the chains seem to need, so that the next check is usually the last
# How many times longer they may get between checks. Until they nearly agree, the length they need is a poor guess.
_LEAST_GROWTH, _GROWTH, _MOST_GROWTH, _NEARLY = 1.2, 2.0, 5.0, 1.04
_HOPELESS = 3  # times the steps that are allowed: chains that seem to need more are ended at once


class BudgetSpent(Exception):
    """The next step would exceed the budget of model runs."""


class Kernel(Protocol):
    """Chains at a `position` (chains, d), which can be moved, and tuned from their own draws."""

    @property
    def position(self) -> Tensor: ...

    def step(self) -> float | Generator[Any, Any, float]:
        """Move each chain once, and return the share that diverged. A kernel that asks for model runs is a job."""

    def retune(self) -> None:
        """Learn from the steps so far. Done ever more rarely, this leaves the target as it is."""


@dataclass
class Goal:
    """Run for `count` draws in all, until watch(draws) has an ESS of `min_ess`, but for `most_steps` at most.

    With `min_ess=0` the draws are rough, and are not judged. The chains may also end unconverged once their Monte
    Carlo error, in posterior sd, is one that is `tolerated`.
    """

    count: int
    min_ess: float
    most_steps: float = math.inf
    most_diverged: float = MOST_DIVERGED
    watch: Callable[[Tensor], Tensor] = lambda draws: draws
    tolerated: float = 0.0

    def tolerates(self, convergence: Convergence) -> bool:
        """Whether the Monte Carlo error is that small."""
        return convergence.ess * self.tolerated * self.tolerated > 1


class Chains(NamedTuple):
    """Draws (chains, draws, d), their convergence, the share of moves that diverged, and what they were run for."""

    draws: Tensor
    convergence: Convergence
    diverged: float
    goal: Goal

    def rows(self, count: int) -> Tensor:
        """Evenly spaced draws, shape (count, d); row i belongs to chain i mod chains."""
        chains, length, dim = self.draws.shape
        kept = torch.linspace(length - 1, 0, math.ceil(count / chains)).round().long().flip(0)
        return self.draws[:, kept].transpose(0, 1).reshape(-1, dim)[:count]

    @property
    def has_converged(self) -> bool:
        """Whether the ESS and R-hat are within their limits."""
        return self.convergence.ess >= self.goal.min_ess and self.convergence.r_hat <= MOST_R_HAT

    def faults(self, advice: str) -> list[str]:
        """What is wrong, in sentences. `advice` says how the user can lengthen the chains."""
        ess, r_hat = self.convergence
        goal = self.goal
        found = []
        if not self.has_converged:
            below = f", below min_ess={goal.min_ess:.0f}"
            above = f", above {MOST_R_HAT}"
            found.append(
                f"The chains have not converged: the least ESS is {ess:.0f}{below * (ess < goal.min_ess)}, and R-hat "
                f"is {r_hat:.3f}{above * (r_hat > MOST_R_HAT)}. The posterior may be strongly curved or have several "
                f"modes. {advice}"
            )
        if self.diverged > goal.most_diverged:
            found.append(
                f"{self.diverged:.0%} of the sampler's moves diverged, so it may have missed a narrow part of the "
                "posterior. Look for steps, failures or very steep regions in the model, or rescale its parameters."
            )
        return found


def chain_job(kernel: Kernel, goal: Goal, progress: bool | None) -> Generator[Any, Any, Chains]:
    """Step a kernel until the goal is met or the budget ends. At ever longer intervals it is judged and retuned."""
    width = len(kernel.position)
    spare = _WARM_UP / (_WARM_UP - 1)
    needed = math.ceil(spare * goal.count / width)
    first_check = max(needed, math.ceil(_FIRST_CHECK / width))
    positions: Thinned[Tensor] = Thinned(needed + 1)
    watched: Thinned[Tensor] = Thinned(math.ceil(spare * max(2 * goal.min_ess, _JUDGED) / width))
    diverged = [0.0]
    length = _FIRST_TUNING if goal.min_ess else needed + 1
    convergence = None
    positions.add(kernel.position)
    watched.add(goal.watch(kernel.position))
    with progress_bar(progress, "sampling", first_check, "step") as bar, suppress(BudgetSpent):
        while True:
            bar.total = max(length, bar.total)
            while len(diverged) < length:
                outcome = kernel.step()
                diverged.append((yield from outcome) if isinstance(outcome, Generator) else outcome)
                positions.add(kernel.position)
                watched.add(goal.watch(kernel.position))
                bar.update()
            if not goal.min_ess or length >= goal.most_steps:
                break
            growth = min(_GROWTH, first_check / length)
            if length >= first_check:
                bar.set_postfix_str("judging the chains")
                seen, lack = _judge(_settled(watched.items), goal.min_ess)
                if lack <= 1:
                    convergence = seen
                    break
                if lack * length > _HOPELESS * goal.most_steps or goal.tolerates(seen):
                    break
                bar.set_postfix_str(f"ESS {seen.ess:.0f} of {goal.min_ess:.0f}, R-hat {seen.r_hat:.3f}")
                growth = min(max(_MARGIN * lack, _LEAST_GROWTH), _MOST_GROWTH if seen.r_hat < _NEARLY else _GROWTH)
            kernel.retune()
            length = math.ceil(min(growth * length, goal.most_steps))
    if convergence is None:
        convergence = measure_convergence(_settled(watched.items)) if goal.min_ess else Convergence(math.nan, math.nan)
    diverged = diverged[len(diverged) // _WARM_UP :]
    return Chains(_settled(positions.items), convergence, sum(diverged) / len(diverged), goal)


def run_chains(kernel: Kernel, goal: Goal, progress: bool | None) -> Chains:
    """`chain_job`, for a kernel that asks for no model runs."""
    try:
        next(chain_job(kernel, goal, progress))
    except StopIteration as stop:
        return stop.value
    raise TypeError("this kernel asks for model runs. Use chain_job.")


def _judge(draws: Tensor, min_ess: float) -> tuple[Convergence, float]:
    """The convergence of the likely worst coordinates, or if they pass of all; and how many times longer to run."""
    for some in (slowest(draws, _SUSPECTS), draws)[: 1 + (draws.shape[2] > _SUSPECTS)]:
        seen = measure_convergence(some)
        if (lack := max(min_ess / max(seen.ess, 1), (seen.r_hat - 1) / (MOST_R_HAT - 1))) > 1:
            break
    return seen, lack


def _settled(items: list[Tensor]) -> Tensor:
    return torch.stack(items[len(items) // _WARM_UP :], dim=1)
