"""Markov moves for a batch of chains, each with its own accept step."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import normal, uniform

LogDensity = Callable[[Tensor], Tensor]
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

    def drift(self, u: Tensor, momentum: Tensor, size: Tensor) -> tuple[Tensor, Tensor]: ...


class Leapfrog(NamedTuple):
    """The usual flow, with the inverse mass matrix root rootᵀ. Its coordinates are the positions."""

    root: Tensor

    def enter(self, position: Tensor) -> Tensor:
        return position

    def leave(self, u: Tensor) -> Tensor:
        return u

    def force(self, u: Tensor, gradient: Tensor) -> Tensor:
        return gradient @ self.root

    def drift(self, u: Tensor, momentum: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return u + size * (momentum @ self.root.T), momentum


@autograd()
def evaluate(log_density: LogDensity, position: Tensor) -> State:
    """Evaluate a density and its gradient. Where either is not finite, the density is zero."""
    point = position.detach().clone().requires_grad_()
    values = log_density(point)
    (gradient,) = torch.autograd.grad(values.sum(), point)
    broken = ~(values.detach() + gradient.sum(1)).isfinite()
    return State(
        point.detach(), values.detach().masked_fill(broken, -torch.inf), gradient.masked_fill(broken[:, None], 0)
    )


def hamiltonian_move(
    log_density: LogDensity, state: State, flow: Flow, step_sizes: Tensor, steps: int, generator: Generator
) -> tuple[State, Tensor, Tensor]:
    """One trajectory for each chain.

    Returns:
        The new state, each chain's probability of accepting (n,), and whether it diverged (n,).
    """
    size = step_sizes[:, None]
    momentum = normal(generator, *state.position.shape)
    start_energy = 0.5 * momentum.square().sum(1) - state.log_density
    end, u = state, flow.enter(state.position)
    kick = 0.5 * size * flow.force(u, state.gradient)
    diverged = torch.zeros(len(size), dtype=torch.bool)
    for _ in range(steps):
        u, momentum = flow.drift(u, momentum + kick, size)
        # A diverged chain waits at its start, so that the density is never asked about absurd points.
        end = evaluate(log_density, torch.where(diverged[:, None], state.position, flow.leave(u)))
        kick = 0.5 * size * flow.force(u, end.gradient)
        momentum = momentum + kick
        error = 0.5 * momentum.square().sum(1) - end.log_density - start_energy
        diverged |= ~(error < DIVERGENCE)
    probability = (-error).exp().clamp_max(1).masked_fill(diverged, 0)
    return state.replaced(uniform(generator, len(size)) < probability, end), probability, diverged


def jump_move(log_density: LogDensity, state: State, anchors: Tensor, generator: Generator) -> State:
    """Propose a shift by the difference of two fixed anchors (m, d), which carries chains between modes."""
    first, second = torch.randint(len(anchors), (2, len(state.position)), generator=generator)
    proposal = evaluate(log_density, state.position + anchors[first] - anchors[second])
    gain = proposal.log_density - state.log_density
    return state.replaced(uniform(generator, len(gain)).log() < gain, proposal)
