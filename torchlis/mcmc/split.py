"""Split Hamiltonian Monte Carlo, whose cost does not grow with the number of uninformed directions."""

import math

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import uniform
from torchlis.linalg.bases import orthonormalize, principal_axes, reject
from torchlis.linalg.sizes import block_size
from torchlis.mcmc.chains import MOST_DIVERGED
from torchlis.mcmc.ellipse import WIDEST, Ellipse
from torchlis.mcmc.moves import LogDensity, State, hamiltonian_move
from torchlis.mcmc.population import ACCEPTANCE, LONGEST_STEP, Population
from torchlis.mcmc.thinning import Thinned
from torchlis.mcmc.warp import Warp

_INFORMED = 0.05  # mean squared score from which a direction joins the subspace
_JUMPS = 0.08  # tries to change mode, for each step of a trajectory
_TRAVEL, _MOST_STRETCH = 0.7, 4.0  # the mean squared step wanted of the slowest coordinate, over its variance
_DIVERGED = 0.005  # the share of moves above which the next tuning shortens the step, well within the verdict's limit
_WATCH, _SHRINK = 25, 0.8  # if so many moves diverge too often, the step shrinks by this factor at once, and for good
_JITTER = 0.25  # of the length of a trajectory, either way
_SCORES = 100  # states that are searched for new directions
_ENOUGH = 40  # states for each dimension that the Gaussian is fitted to. More take longer, and gain next to nothing
_LEAST_FOR_WARP = 400  # states, which show a skewness to about 0.2 if a third of them are independent


class SplitPopulation(Population):
    """Chains on a density near N(0, I) outside a subspace, which grows from `basis` (d, r) as their scores show it.

    In few dimensions the subspace is everything, and trajectories run behind a `Warp`, whose coordinates the
    preconditioner then has. `history` holds some of the states that `step` has visited.
    """

    most_steps = 200

    def __init__(self, log_density: LogDensity, positions: Tensor, basis: Tensor, generator: Generator) -> None:
        self.basis = basis if len(basis) > WIDEST else None
        super().__init__(log_density, positions, generator, self._inner(positions).shape[1])
        self.gaussian = Ellipse(self.basis, torch.zeros(len(self.root), dtype=torch.float64), self.root)
        self._warp: Warp | None = None
        self._stretch = 1.0
        self._largest = LONGEST_STEP
        self.history: Thinned[State] = Thinned(min(max(block_size(positions.numel()), 16), 500))
        self._travel = torch.zeros((), dtype=torch.float64)
        self._outcomes: list[Tensor] = []

    def precondition(self, seen: State) -> None:
        if len(seen.position) > (most := _ENOUGH * max(len(self.root), _SCORES)):
            seen = seen.take(torch.randperm(len(seen.position), generator=self.generator)[:most])
        if self.basis is None:
            seen = self._rewarp(seen)
        else:
            rows = slice(None, None, math.ceil(len(seen.position) / _SCORES))
            scores = reject((seen.gradient + seen.position)[rows], self.basis)
            values, axes = principal_axes(scores / len(scores) ** 0.5)
            added = min(max(int((values > _INFORMED).sum()), 1 - len(self.root)), WIDEST - len(self.root))
            self.basis = orthonormalize(torch.cat([self.basis, axes[:, : max(added, 0)]], dim=1))
            self.root = torch.block_diag(self.root, torch.eye(max(added, 0), dtype=torch.float64))
        inner = State(self._inner(seen.position), seen.log_density, self._inner(seen.gradient))
        super().precondition(inner)
        self.gaussian = Ellipse(self.basis, inner.position.mean(0), self.root)
        # By chance, n independent draws have a direction that is 1 + √(d / n) times too wide. Half of these count.
        self.duration = max(self.duration / (1 + (2 * len(self.root) / len(inner.position)) ** 0.5), math.pi / 2)

    def step(self) -> float:
        before = self.state.position
        accepted, diverged = self.move()
        jumps = _JUMPS * min(self.duration / self.step_size, self.most_steps) + uniform(self.generator)
        for _ in range(int(jumps)):
            self.jump()
        self.history.add(self.state)
        self._travel = self._travel + self._inner(self.state.position - before).square().mean(0)
        self._outcomes.append(torch.stack([accepted.mean(), diverged.double().mean()]))
        recent = self._outcomes[-_WATCH:]
        if len(self._outcomes) % _WATCH == 0 and torch.stack(recent)[:, 1].mean() > 1.5 * MOST_DIVERGED:
            self.step_size = self._largest = _SHRINK * self.step_size
        return float(self._outcomes[-1][1])

    def retune(self) -> None:
        accepted, diverged = torch.stack(self._outcomes).mean(0).tolist()
        gain = 2 * (accepted - ACCEPTANCE)
        self.step_size = min(
            self.step_size * math.exp(min(gain, -0.2) if diverged > _DIVERGED else gain), self._largest
        )
        seen = State(*map(torch.cat, zip(*self.history.items, strict=True)))
        # Along a curved ridge, a quarter turn is a short step. Draws that are independent give 2 here.
        travel = (self._travel / len(self._outcomes) / self._inner(seen.position).var(0)).nan_to_num(0.0).min()
        self._stretch = min(max(self._stretch * float((_TRAVEL / travel).sqrt().clamp(0.7, 2)), 1.0), _MOST_STRETCH)
        self._travel = self._travel.new_zeros(())
        self._outcomes = []
        self.precondition(seen)
        self.duration *= self._stretch

    def _rewarp(self, seen: State) -> State:
        """Fit the warp to these states if they are enough, and return them as it has them."""
        if len(seen.position) >= _LEAST_FOR_WARP and (warp := Warp.fit(seen.position)) is not None:
            self.root = self.root * ((1 if self._warp is None else self._warp.scale) / warp.scale)[:, None]
            self._warp = warp
        return seen if self._warp is None else self._warp.enter(seen)

    def _plan(self, most_steps: int) -> tuple[Tensor, int]:
        """A rotation gives independent draws at a quarter turn, so most trajectories end near that length."""
        jitter = 1 + _JITTER * (2 * float(uniform(self.generator)) - 1)
        reach = min(self.duration, self.step_size * most_steps) * jitter
        steps = math.ceil(reach / self.step_size)
        return reach / steps * (1.2 - uniform(self.generator, len(self.position)) ** 4), steps

    def _follow(self, sizes: Tensor, steps: int) -> tuple[State, Tensor, Tensor]:
        if (warp := self._warp) is None:
            return super()._follow(sizes, steps)
        density = warp.pull_back(self.log_density)
        start = warp.enter(self.state)
        end, probability, diverged = hamiltonian_move(density, start, self.flow(), sizes, steps, self.generator)
        # A chain that stayed keeps its very position, with no rounding.
        return self.state.replaced((end.position != start.position).any(1), warp.leave(end)), probability, diverged

    def _inner(self, rows: Tensor) -> Tensor:
        return rows if self.basis is None else rows @ self.basis
