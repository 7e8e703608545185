"""The pilot fit for runs that carry derivatives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import next_seed
from torchlis.linalg.bases import orthonormalize, principal_axes, reject
from torchlis.linalg.rows import Rows
from torchlis.problem.problem import InverseProblem
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable
from torchlis.surrogate.linear import LinearEmulator
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.pilot import Pilot
from torchlis.surrogate.sensitivities import Lesson, Sensitivities
from torchlis.surrogate.sobolev import fit_network
from torchlis.surrogate.training import Training
from torchlis.surrogate.wide_bases import MOST_AXES

_ROOM = 4  # the basis moves among so many times its own number of axes, so that a step's cost is free of d_x
_RUNS_FOR_AN_OUTPUT = 2  # direction. With fewer, the outputs may well move in others too
_UNSEEN = 1e-6  # a squared slope, in noise sd for each prior sd, that no number of directions makes count
_FILLING = 0.1  # of a typical product: the length of the axes that fill in where the products show nothing


@dataclass
class SobolevTraining(Training):
    """Whitened runs, with the `sensitivities` at some of them, if there are any."""

    sensitivities: Sensitivities | None = field(default=None, kw_only=True)


def training_of(problem: InverseProblem, runs: Runs | Training) -> Training:
    """All that the runs show. Derivatives take the place of a search's probes, which would flatter a fit."""
    if isinstance(runs, Runs) and runs.derivatives:
        draws = runs[~runs.designed]
        table = RunTable(problem, draws)
        if sensitivities := Sensitivities.of(problem, draws, table):
            return SobolevTraining(table, sensitivities=sensitivities)
    return Training.of(problem, runs)


def sensitivities_of(training: Training) -> Sensitivities | None:
    """Those that its runs carry."""
    return training.sensitivities if isinstance(training, SobolevTraining) else None


def pilot_of(
    training: Training, generator: Generator, bases: list[Tensor] | None = None, dims: Sequence[int | None] = (0, 0)
) -> Pilot:
    """The `Pilot` that learns from all that is known."""
    if sensitivities := sensitivities_of(training):
        return _SobolevPilot(sensitivities, training, generator, bases, dims)
    return Pilot(training, generator, bases, dims)


class _SobolevPilot(Pilot):
    """The products give every candidate its trend. The network learns them too, and moves a basis that is not given."""

    def __init__(
        self,
        sensitivities: Sensitivities,
        training: Training,
        generator: Generator,
        bases: list[Tensor] | None,
        dims: Sequence[int | None],
    ) -> None:
        self._sensitivities = sensitivities
        self._is_free = bases is None
        super().__init__(training, generator, bases, dims)

    def _select(self) -> LinearEmulator:
        frame = self._frame() if self._is_free else self.input_basis
        if self._is_free and len(self.weights) < _RUNS_FOR_AN_OUTPUT * len(self.data):
            self._widen_outputs(frame)
        start = torch.eye(frame.shape[1], dtype=torch.float64)[:, : max(MOST_AXES, self.input_basis.shape[1])]
        sensitivities = self._sensitivities.of_inputs(frame).of_outputs(self.output_basis)
        inputs = self.training.table.inputs @ frame
        lesson = Lesson(inputs, self.data - self.residuals, sensitivities, self.weights, self.held)
        self._move_to(frame @ start, lesson.in_basis(start).linear_fit()[1])
        simple = super()._select()
        if self._held_score(simple) <= self.tolerance or not self.training.effort.tries_network:
            return simple
        coordinates = self.training.coordinates(self.input_basis)
        steps = self.training.effort.steps
        network = NeuralEmulator(steps=steps, coordinates=coordinates, seed=next_seed(self.generator))
        trained = fit_network(network, lesson, start)
        if not self._held_score(network) < self._held_score(simple):
            return simple
        self._move_to(frame @ trained, torch.zeros_like(self.trend))
        return network

    def _candidates(self) -> Iterator[LinearEmulator]:
        return (emulator for emulator in super()._candidates() if not isinstance(emulator, NeuralEmulator))

    def _frame(self) -> Tensor:
        """The leading axes (d_x, ·) of the products, and then those of the basis that the outputs alone gave."""
        taught = self._sensitivities.take(~self.spare[self._sensitivities.rows])
        products = self.weights[taught.rows, None].sqrt() * taught.products
        typical = float(products.norm()) / max(len(products), 1) ** 0.5 or 1.0
        span = Rows(len(self.input_basis), products / typical, _FILLING * self.input_basis.T).span()
        axes = principal_axes(span.coordinates)[1]
        return span.basis(axes[:, : _ROOM * max(MOST_AXES, self.input_basis.shape[1])])

    def _widen_outputs(self, frame: Tensor) -> None:
        """Add the directions in which the mean Jacobian moves the outputs, and which the few runs have not shown."""
        known = self._sensitivities
        mean = (known.products @ frame).T @ known.cotangents / len(known.rows.unique())
        values, axes = principal_axes(reject(mean, self.output_basis))
        unseen = axes[:, values > _UNSEEN][:, :MOST_AXES]
        self.output_basis = orthonormalize(torch.cat([self.output_basis, unseen], dim=1))
        self.residuals = self.training.table.residuals @ self.output_basis
        self.data = self.problem.data @ self.output_basis

    def _move_to(self, basis: Tensor, trend: Tensor) -> None:
        self.input_basis = basis
        self.inputs = self.training.table.inputs @ basis
        self.trend = trend

    def _held_score(self, emulator: LinearEmulator) -> float:
        return float(self.score(emulator.errors[self.held], self.held))
