"""Markov moves for a batch of chains, each with its own accept step."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal, uniform
from torchlis.mcmc.densities import LogDensity, coarsest, differentiate

Drift = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # of u and the momentum
DIVERGENCE = 1000.0  # an energy error beyond which a trajectory is given up, as in Stan and Pyro


class State(NamedTuple):
    """Positions (n, d) with their log-densities (n,) and gradients (n, d)."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor

    def take(self, rows: Tensor | slice) -> "State":
        """Some of the chains."""
        return State(*(column[rows] for column in self))

    def replaced(self, mask: Tensor, other: "State") -> "State":
        """This state, with the chains that `mask` marks taken from `other`."""
        masks = mask[:, None], mask, mask[:, None]
        return State(*(torch.where(*columns) for columns in zip(masks, other, self, strict=True)))


class Flow(Protocol):
    """A way to split Hamilton's equations into a kick and a drift, with a momentum that is N(0, I).

    It moves in coordinates u of its own, which `enter` and `leave` map from and to positions.
    """

    def enter(self, position: Tensor) -> Tensor: ...

    def leave(self, u: Tensor) -> Tensor: ...

    def force(self, u: Tensor, gradient: Tensor) -> Tensor: ...

    def drift_by(self, size: Tensor) -> Drift: ...


class Leapfrog(NamedTuple):
    """The usual flow, with the inverse mass matrix root rootᵀ. Its coordinates are the positions."""

    root: Tensor

    def enter(self, position: Tensor) -> Tensor:
        return position

    def leave(self, u: Tensor) -> Tensor:
        return u

    def force(self, u: Tensor, gradient: Tensor) -> Tensor:
        return gradient @ self.root

    def drift_by(self, size: Tensor) -> Drift:
        transposed = self.root.T
        return lambda u, momentum: (u.addcmul(size, momentum @ transposed), momentum)


def evaluate(log_density: LogDensity, position: Tensor) -> State:
    """Evaluate a density and its gradient. Where either is not finite, the density is zero."""
    values, gradient = differentiate(log_density, position := position.detach())
    if math.isfinite(float(values.sum()) + float(gradient.sum())):
        return State(position, values, gradient)
    broken = ~(values + gradient.sum(1)).isfinite()
    return State(position, values.masked_fill(broken, -torch.inf), gradient.masked_fill(broken[:, None], 0))


def hamiltonian_move(
    log_density: LogDensity, state: State, flow: Flow, step_sizes: Tensor, steps: int, generator: Generator
) -> tuple[State, Tensor, Tensor]:
    """One trajectory for each chain.

    Between its ends the forces may be coarse. It is still reversible and keeps volumes, so the draws stay exact.

    Returns:
        The new state, each chain's probability of accepting (n,), and whether it diverged (n,).
    """
    size = step_sizes[:, None]
    momentum = normal(generator, *state.position.shape)
    half = size / 2
    drift = flow.drift_by(size)
    start_energy = 0.5 * torch.linalg.vecdot(momentum, momentum) - state.log_density
    u = flow.enter(state.position)
    force = flow.force(u, state.gradient)
    worst = torch.zeros_like(step_sizes)
    for density in [coarsest(log_density)] * (steps - 1) + [log_density]:
        u, momentum = drift(u, momentum.addcmul_(half, force))
        position = flow.leave(u)
        if not float(worst.max()) < DIVERGENCE:  # such a chain waits at its start, so that no absurd point is asked
            position = position.where(worst[:, None] < DIVERGENCE, state.position)
        end = evaluate(density, position)
        momentum.addcmul_(half, force := flow.force(u, end.gradient))
        error = torch.linalg.vecdot(momentum, momentum).mul_(0.5).sub_(end.log_density).sub_(start_energy)
        worst = worst.maximum(error)
    diverged = ~(worst < DIVERGENCE)
    probability = (-error).exp().clamp_max(1).masked_fill(diverged, 0)
    return state.replaced(uniform(generator, len(size)) < probability, end), probability, diverged


def jump_move(log_density: LogDensity, state: State, anchors: Tensor, generator: Generator) -> State:
    """Propose a shift by the difference of two fixed anchors (m, d), which carries chains between modes."""
    first, second = torch.randint(len(anchors), (2, len(state.position)), generator=generator)
    proposal = evaluate(log_density, state.position + anchors[first] - anchors[second])
    gain = proposal.log_density - state.log_density
    return state.replaced(uniform(generator, len(gain)).log() < gain, proposal)
