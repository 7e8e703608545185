"""A batch of chains that tunes its own Hamiltonian moves."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import torch
from torch import Generator, Tensor

from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import uniform
from torchlis.linalg.bases import spectral
from torchlis.mcmc.ellipse import Ellipse
from torchlis.mcmc.moves import Flow, Leapfrog, LogDensity, State, evaluate, hamiltonian_move, jump_move

ACCEPTANCE = 0.8  # the rate that step sizes are tuned for, as in Stan
# That of the last tuning. On a curved ridge, chains then stick less where it is narrow. For the same gradients, 0.88
# gave 1.1 and 1.8 times the ESS of 0.8 on two soundings, and the same ESS on a posterior that was nearly Gaussian.
_LAST_ACCEPTANCE = 0.9
LONGEST_STEP = 1.2  # in sd. Leapfrog is unstable from 2, and step sizes are jittered upwards too
_WINDOWS, _LAST_WINDOW = (5, 8, 12), 10  # moves of the warm-up. The last tunes the step size alone
_STUCK, _LEAST_WINDOW = 0.02, 5  # a chain that accepts so rarely, over so many moves, is restarted
_NEARLY_GAUSSIAN = 2.8  # steps to a quarter turn: what a standard normal of about 10 dimensions needs
_WALL = 4  # gradients are cut to so many times the median, so that a few walls do not set the preconditioner


class Population:
    """Chains at `positions` (n, d), which share a preconditioner, a step size and a trajectory length.

    As a kernel, it is HMC with an accept step for each chain.

    Attributes:
        most_steps: The cap on the leapfrog steps of a typical trajectory.
        root: The preconditioner R, shape (d, d): the target is near N(·, I) in u, where x = R u.
        gaussian: The flow of a Gaussian that the target is known to be, or to be close to. It has no error of its own.
        anchors: Each chain's mean over the latest window of `adapt`, shape (n, d).
        report: Is called after each move.
    """

    most_steps = 64
    state: State

    def __init__(
        self, log_density: LogDensity, positions: Tensor, generator: Generator, dim: int | None = None
    ) -> None:
        self.generator = generator
        self.anchors = positions
        self.root = torch.eye(positions.shape[1] if dim is None else dim, dtype=torch.float64)
        self.step_size = 0.5
        self.duration = math.pi / 2
        self.gaussian: Ellipse | None = None
        self.report: Callable[[], object] = lambda: None
        self.place(log_density, positions)

    @property
    def position(self) -> Tensor:
        return self.state.position

    @property
    def is_nearly_gaussian(self) -> bool:
        """Whether the tuning found that a quarter turn takes only two or three steps."""
        return self.duration <= _NEARLY_GAUSSIAN * self.step_size

    def step(self) -> float:
        """A Hamiltonian move and a try to change mode."""
        diverged = self.move()[1]
        self.jump()
        return float(diverged.double().mean())

    def retune(self) -> None:
        """Steps on a cheap density cost little, so the warm-up's tuning is good enough."""

    def warm_up(self, progress: bool | None = False, patience: float = math.inf) -> bool:
        """Tune chains that are already near their target. It gives up, and returns False, once a trajectory takes more
        steps than its `patience`."""
        with self.showing(progress, "tuning the chains", sum(_WINDOWS) + _LAST_WINDOW):
            for moves in _WINDOWS:
                self.adapt(moves)
                if self.duration > patience * self.step_size:
                    return False
            self.adapt(_LAST_WINDOW, precondition=False)
        return True

    @contextmanager
    def showing(self, progress: bool | None, title: str, moves: float = math.inf) -> Iterator[None]:
        """Count the moves of a phase on a bar."""
        usual = self.report
        with progress_bar(progress, title, moves, "move") as bar:
            self.report = bar.update
            try:
                yield
            finally:
                self.report = usual

    def jump(self) -> None:
        """Try to shift each chain by the difference of two anchors."""
        self.state = jump_move(self.log_density, self.state, self.anchors, self.generator)

    def place(self, log_density: LogDensity, positions: Tensor) -> None:
        """Change the target and the positions, and keep the tuning."""
        self.log_density = log_density
        self.state = evaluate(log_density, positions)
        if not self.state.log_density.isfinite().any():
            raise ValueError(
                "the log-density or its gradient is NaN or infinite at every starting point. "
                "Check that the model and its gradient are finite on draws from the prior."
            )
        self._restart(~self.state.log_density.isfinite())

    def first(self, count: int) -> Self:
        """At most so many of the chains, with the same tuning. Moving them leaves these as they are."""
        return self.resized(min(count, len(self.position)))

    def resized(self, count: int) -> Self:
        """Likewise, but exactly so many: chains are repeated if need be."""
        some = copy.copy(self)
        some.state = self.state.take(torch.arange(count) * min(count, len(self.position)) // count)
        return some

    def flow(self) -> Flow:
        """How trajectories are integrated."""
        return self.gaussian or Leapfrog(self.root)

    def move(self, most_steps: int | None = None) -> tuple[Tensor, Tensor]:
        """One Hamiltonian move. Returns each chain's probability of accepting, and whether it diverged."""
        self.state, probability, diverged = self._follow(*self._plan(most_steps or self.most_steps))
        self.report()
        return probability, diverged

    def adapt(self, moves: int, most_steps: int | None = None, *, precondition: bool = True) -> None:
        """Run a window of moves that tunes the step size, then the preconditioner."""
        history = []
        accepted = []
        gain, wanted = (2.0, ACCEPTANCE) if precondition else (1.0, _LAST_ACCEPTANCE)
        for _ in range(moves):
            accepted.append(self.move(most_steps)[0])
            self.step_size = min(self.step_size * math.exp(gain * (accepted[-1].mean() - wanted)), LONGEST_STEP)
            history.append(self.state)
        self.anchors = torch.stack([state.position for state in history]).mean(0)
        if moves >= _LEAST_WINDOW:
            self._restart(torch.stack(accepted).mean(0) < _STUCK)
        if precondition:
            self.precondition(State(*map(torch.cat, zip(*history, strict=True))))

    def precondition(self, seen: State) -> None:
        """Refit R so that positions and gradients have the same covariance in u.

        For a Gaussian this gives RRᵀ = its covariance from any d + 1 points, equilibrated or not.
        It is refitted in the present u, so directions that the points do not span stay as they are.
        """
        positions = torch.linalg.solve(self.root, (seen.position - seen.position.mean(0)).T).T
        gradients = (seen.gradient - seen.gradient.median(0).values) @ self.root
        norms = gradients.norm(dim=1, keepdim=True)
        gradients = gradients * (_WALL * norms.median() / norms).nan_to_num(1.0).clamp_max(1)
        spread = _scatter(positions)
        stiffness = _scatter(gradients)
        half = spectral(spread, lambda values: values.clamp_min(1e-12).sqrt())
        values, vectors = torch.linalg.eigh(half @ stiffness @ half)
        values = values.clamp_min(1e-14 * values[-1])
        self.root = self.root @ half @ (vectors * values**-0.25)
        self.duration = math.pi / 2 * max(float(values[-1]) ** 0.25, 1.0)  # the widest direction's quarter turn

    def split(self) -> Ellipse:
        """Move by the flow of the Gaussian that the preconditioner and the present gradients give."""
        position = self.state.position.mean(0)
        gradient = self.state.gradient.mean(0)
        self.gaussian = Ellipse(None, position + gradient @ self.root @ self.root.T, self.root)
        return self.gaussian

    def _plan(self, most_steps: int) -> tuple[Tensor, int]:
        """Each chain's step size, and the number of steps."""
        # Random lengths avoid resonance; some short steps let a chain into and out of tight corners.
        steps = math.ceil(min(self.duration / self.step_size, most_steps) * (0.5 + float(uniform(self.generator))))
        return self.step_size * (1.4 - 1.2 * uniform(self.generator, len(self.position)).square()), steps

    def _follow(self, sizes: Tensor, steps: int) -> tuple[State, Tensor, Tensor]:
        return hamiltonian_move(self.log_density, self.state, self.flow(), sizes, steps, self.generator)

    def _restart(self, lost: Tensor) -> None:
        """Put chains that cannot move where others are."""
        if lost.any() and not lost.all():
            others = torch.multinomial((~lost).double(), len(lost), replacement=True, generator=self.generator)
            self.state = self.state.replaced(lost, self.state.take(others))


def _scatter(rows: Tensor) -> Tensor:
    """Second moments, with the identity as one more observation."""
    return (rows.T @ rows + torch.eye(rows.shape[1], dtype=rows.dtype)) / (len(rows) + 1)
