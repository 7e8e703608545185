"""Delayed acceptance: the emulator proposes, and the model decides."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.conventions.seeds import normal, uniform
from torchlis.linalg.bases import reject, spectral
from torchlis.mcmc.ellipse import WIDEST, Ellipse
from torchlis.mcmc.moves import evaluate
from torchlis.mcmc.population import Population
from torchlis.priors.whitening import standard_log_density
from torchlis.runs.batch import Job
from torchlis.sampling.target import Target

_MOVES = 4  # on the emulator, for each run of the model
_JUMPS = 8  # tries to change mode, which are cheap beside a trajectory
_JUMPING = 0.25  # the share of the moves that are such tries
_ACCEPTANCE = 0.3  # about the best for a random walk
_SHARES = 0.2, 0.9  # the limits on the emulator's share of the proposals, so that both kinds are always measured
_FIRST_ANGLES, _LEAST_ANGLES = (math.pi / 2, 0.3), (0.05, 1e-6)  # of the two kinds of proposal; π / 2 is a fresh draw


class DelayedChains:
    """Chains on the true posterior, at one model run for each draw.

    A proposal is a few steps on the emulator's posterior, with a prior-preserving step in the discarded directions.
    In case the emulator is poor, a share of the proposals ignore it: they are Crank–Nicolson steps about a Gaussian
    that is fitted to the draws. That share follows which kind moves the chains farther.

    Args:
        draws: Rough draws of z (n, d_x), of which the first `count` start the chains.
        ask: Gives the model's log-likelihood at rows of z.
    """

    def __init__(
        self, target: Target, population: Population, draws: Tensor, count: int, ask: Callable[[Tensor], Job[Tensor]]
    ) -> None:
        self.target = target
        self.emulated = population.resized(count)
        self.ask = ask
        self.basis = target.basis if draws.shape[1] > WIDEST else None
        self.position = draws[:count]
        self.value = torch.empty(0)
        self.share = _SHARES[1]
        self.angles = list(_FIRST_ANGLES)
        self.steps = [0, 0]
        self._travelled = torch.zeros(2, 2, dtype=torch.float64)  # for each kind: squared distance, and steps
        self._window: list[Tensor] = []
        self.ellipse = self._fit(self._inner(draws), 0.0, 0.0)

    @torch.no_grad()
    def step(self) -> Job[float]:
        """One draw for each chain. A run that fails is rejected."""
        generator = self.target.generator
        old = self.position
        if not len(self.value):
            self.value = yield from self.ask(old)
        kind = int(uniform(generator) > self.share)
        angle = self.angles[kind] * (1 - 0.5 * uniform(generator, len(old), 1).square())
        new, correction = (self._emulated, self._plain)[kind](angle, normal(generator, *old.shape))
        value = yield from self.ask(new)
        chance = (value - self.value + correction).nan_to_num(-torch.inf).clamp_max(0).exp()
        taken = uniform(generator, len(old)) < chance
        self.position, self.value = new.where(taken[:, None], old), value.where(taken, self.value)
        self.steps[kind] += 1
        change = math.exp((chance.mean() - _ACCEPTANCE) / self.steps[kind] ** 0.5)
        self.angles[kind] = min(max(self.angles[kind] * change, _LEAST_ANGLES[kind]), math.pi / 2)
        distance = (self.ellipse.enter(self.position) - self.ellipse.enter(old)).square().mean()
        self._travelled[kind] += torch.stack([distance, torch.ones_like(distance)])
        self._window.append(self._inner(self.position))
        return 0.0

    def retune(self) -> None:
        """Learn from the draws since the last call."""
        speeds = (self._travelled[:, 0] + 1e-12) / (self._travelled[:, 1] + 1e-12)
        self.share = float((speeds[0] / speeds.sum()).clamp(*_SHARES))
        effective = len(self.position) * float(self._travelled[:, 0].sum()) / 4
        kept = len(self.ellipse.root) / (len(self.ellipse.root) + effective / 4)
        self.ellipse = self._fit(torch.cat(self._window), kept, self.ellipse.root @ self.ellipse.root.T)
        self._travelled = torch.zeros_like(self._travelled)
        self._window = []

    def _emulated(self, angle: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The proposal, and what its log-ratio of acceptance has beside the model's likelihoods."""
        target = self.target
        chains = self.emulated
        start = self.target.place(self.position)
        chains.state = evaluate(chains.log_density, start)
        for _ in range(_MOVES):  # each is reversible and chosen at random, so that all together are reversible too
            for move in [chains.jump] * _JUMPS if uniform(chains.generator) < _JUMPING else [chains.move]:
                move()
        end = chains.position
        rest = reject(angle.cos() * self.position + angle.sin() * noise, target.basis)
        new = end @ target.basis.T + rest if target.prior.is_exact else end
        return new, target.log_likelihood(start) - target.log_likelihood(end)

    def _plain(self, angle: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        def excess(z: Tensor) -> Tensor:
            return self.target.prior.log_density(z) - standard_log_density(self.ellipse.enter(z))

        new = self.ellipse.leave(self.ellipse.drift_by(angle)(self.ellipse.enter(self.position), noise)[0])
        return new, excess(new) - excess(self.position)

    def _inner(self, z: Tensor) -> Tensor:
        return z if self.basis is None else z @ self.basis

    def _fit(self, inner: Tensor, kept: float, earlier: Tensor | float) -> Ellipse:
        """The draws' Gaussian, with the share `kept` of an earlier covariance."""
        spread = kept * earlier + (1 - kept) * torch.atleast_2d(inner.T.cov())
        root = spectral(spread, lambda values: values.clamp_min(1e-15 * values[-1] + 1e-30).sqrt())
        return Ellipse(self.basis, inner.mean(0), root)
