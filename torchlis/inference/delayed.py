"""Delayed acceptance: the emulator proposes, and the model decides."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.conventions.seeds import normal, uniform
from torchlis.linalg.bases import reject, spectral
from torchlis.mcmc.chains import MOST_STEPS
from torchlis.mcmc.ellipse import WIDEST, Ellipse
from torchlis.mcmc.long_run import BudgetSpent
from torchlis.mcmc.moves import evaluate, jump_move
from torchlis.mcmc.population import Population
from torchlis.problem.whitening import standard_log_density
from torchlis.running.batch import Job
from torchlis.sampling.target import Target

_MOVES = 4  # on the emulator, for each run of the model
_JUMPS = 8  # tries to change mode, which are cheap beside a trajectory
_ACCEPTANCE = 0.3


class EmulatedChains:
    """Chains on the emulator's posterior, the first `count` of a tuned population, for at most `steps`."""

    def __init__(self, population: Population, count: int, steps: float = math.inf) -> None:
        self.population, self.steps = population.first(count), steps

    def step(self) -> tuple[Tensor, float]:
        """One of two reversible moves, chosen at random, so that any number of steps is reversible too."""
        chains, self.steps = self.population, self.steps - 1
        if self.steps < 0:
            raise BudgetSpent
        if uniform(chains.generator) < 0.25:
            for _ in range(_JUMPS):
                chains.state = jump_move(chains.log_density, chains.state, chains.anchors, chains.generator)
            return chains.state.position, 0.0
        diverged = chains.move(MOST_STEPS)[1]
        return chains.state.position, float(diverged.double().mean())

    def retune(self) -> None:
        """Their steps cost no model runs, so the first tuning is good enough."""


class DelayedChains:
    """Chains on the true posterior, at one model run for each draw.

    A proposal is a few steps on the emulator's posterior, with a prior-preserving step in the discarded directions.
    In case the emulator is poor, a share of the proposals ignore it: they are Crank–Nicolson steps about a Gaussian
    that is fitted to the draws. That share follows which kind moves the chains farther.

    Args:
        draws: Rough draws of z (n, d_x), of which the first `count` start the chains.

    Attributes:
        value: The model's log-likelihood at each chain's `position`. The caller gives the first.
    """

    value: Tensor

    def __init__(self, target: Target, population: Population, draws: Tensor, count: int) -> None:
        self.target, self.emulated = target, EmulatedChains(population, count)
        self.basis = target.basis if draws.shape[1] > WIDEST else None
        self.position = draws[:count]
        self.share, self.angles, self.steps = 0.9, [math.pi / 2, 0.3], [0, 0]
        self._travelled = torch.zeros(2, 2, dtype=torch.float64)  # for each kind: squared distance, and steps
        self._window: list[Tensor] = []
        self.ellipse = self._fit(self._inner(draws), 0.0, 0.0)

    @torch.no_grad()
    def step(self, log_likelihood: Callable[[Tensor], Job[Tensor]]) -> Job[Tensor]:
        """One draw for each chain. A run that fails is rejected."""
        generator, old = self.target.generator, self.position
        kind = int(uniform(generator) > self.share)
        angle = self.angles[kind] * (1 - 0.5 * uniform(generator, len(old), 1).square())
        new, correction = (self._emulated, self._plain)[kind](angle, normal(generator, *old.shape))
        value = yield from log_likelihood(new)
        chance = (value - self.value + correction).nan_to_num(-torch.inf).clamp_max(0).exp()
        taken = uniform(generator, len(old)) < chance
        self.position, self.value = new.where(taken[:, None], old), value.where(taken, self.value)
        self.steps[kind] += 1
        change = math.exp((chance.mean() - _ACCEPTANCE) / self.steps[kind] ** 0.5)
        self.angles[kind] = min(max(self.angles[kind] * change, (0.05, 1e-6)[kind]), math.pi / 2)
        distance = (self.ellipse.enter(self.position) - self.ellipse.enter(old)).square().mean()
        self._travelled[kind] += torch.stack([distance, torch.ones_like(distance)])
        self._window.append(self._inner(self.position))
        return self.position

    def retune(self) -> None:
        """Learn from the draws since the last call."""
        speeds = (self._travelled[:, 0] + 1e-12) / (self._travelled[:, 1] + 1e-12)
        self.share = float((speeds[0] / speeds.sum()).clamp(0.2, 0.9))
        effective = len(self.position) * float(self._travelled[:, 0].sum()) / 4
        kept = len(self.ellipse.root) / (len(self.ellipse.root) + effective / 4)
        self.ellipse = self._fit(torch.cat(self._window), kept, self.ellipse.root @ self.ellipse.root.T)
        self._travelled, self._window = torch.zeros_like(self._travelled), []

    def _emulated(self, angle: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The proposal, and what its log-ratio of acceptance has beside the model's likelihoods."""
        target, chains, start = self.target, self.emulated.population, self.target.place(self.position)
        chains.state = evaluate(chains.log_density, start)
        end = [self.emulated.step()[0] for _ in range(_MOVES)][-1]
        rest = reject(angle.cos() * self.position + angle.sin() * noise, target.basis)
        new = end @ target.basis.T + rest if target.prior.is_exact else end
        return new, target.log_likelihood(start) - target.log_likelihood(end)

    def _plain(self, angle: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        def excess(z: Tensor) -> Tensor:
            return self.target.prior.log_density(z) - standard_log_density(self.ellipse.enter(z))

        new = self.ellipse.leave(self.ellipse.drift(self.ellipse.enter(self.position), noise, angle)[0])
        return new, excess(new) - excess(self.position)

    def _inner(self, z: Tensor) -> Tensor:
        return z if self.basis is None else z @ self.basis

    def _fit(self, inner: Tensor, kept: float, earlier: Tensor | float) -> Ellipse:
        """The draws' Gaussian, with the share `kept` of an earlier covariance."""
        spread = kept * earlier + (1 - kept) * torch.atleast_2d(inner.T.cov())
        root = spectral(spread, lambda values: values.clamp_min(1e-15 * values[-1] + 1e-30).sqrt())
        return Ellipse(self.basis, inner.mean(0), root)
