"""A pilot fit: the emulator that predicts held-out runs best, and what it loses in narrower bases."""

from collections.abc import Iterator, Sequence

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import next_seed
from torchlis.linalg.bases import extend
from torchlis.linalg.scatter import measure_scatter
from torchlis.surrogate.gp import GPEmulator
from torchlis.surrogate.linear import LinearEmulator, every_sixth
from torchlis.surrogate.neural import NeuralEmulator
from torchlis.surrogate.replicates import excess_noise
from torchlis.surrogate.restricted import Restricted
from torchlis.surrogate.training import LEAST_RUNS, Training
from torchlis.surrogate.wide_bases import known_inputs, regressed_inputs, wide_outputs

LEAST_FOR_NETWORK = 100  # runs; with fewer, a Gaussian process does better
_TOLERANCE = 2e-4  # squared error in noise sd, for each direction, that is not worth removing
_PROCESS_STEPS = 30  # of Adam on its length scales, which have settled by then
_MARGIN = 0.9  # from few runs, a gain on the linear fit's squared error that is smaller than this leaves is chance
_SLOPE_MARGIN = 0.5  # likewise for new slopes beside the trend's. A penalty chosen for each output flatters them more


class Pilot:
    """An emulator of weighted runs, in the given `bases` of the inputs and the outputs or else in wide ones.

    Wide bases have at least `dims` columns.

    Attributes:
        inputs: The runs in the input basis, shape (n, k).
        residuals: y − G in the output basis, shape (n, m).
        spare: Marks a sixth of the runs, which no basis is fitted to; shape (n,).
        held: Marks the runs that judge the emulator: those, or all in turn.
        is_sparse: Whether the runs are too few to show the slopes without the trend.
        tolerance: A difference in `score` that does not matter.
    """

    def __init__(
        self,
        training: Training,
        generator: Generator,
        bases: list[Tensor] | None = None,
        dims: Sequence[int | None] = (0, 0),
    ) -> None:
        table = training.table
        trend = training.trend
        self.training = training
        self.problem = table.problem.whitened
        self.generator = generator
        known = bases[0] if bases else known_inputs(training, generator)
        self.weights = training.weights(self.problem.input_dim if known is None else known.shape[1])
        self.spare = every_sixth(len(table))[self.weights.argsort(descending=True, stable=True).argsort()]
        # With a trend the axes do not come from these runs, and only a network could learn single ones: all can judge.
        self.held = self.spare | (trend is not None and len(table) < LEAST_FOR_NETWORK)
        self.output_basis = bases[1] if bases else self._fill(wide_outputs(training, self.weights), dims[1])
        self.residuals, self.data = table.residuals @ self.output_basis, self.problem.data @ self.output_basis
        if known is None:  # axes fitted to a run would flatter every emulator at that run
            known = regressed_inputs(table.inputs, -self.residuals, self.weights, ~self.held, generator)
        self.input_basis = known = self._fill(known, dims[0])
        self.inputs = table.inputs @ known
        self.trend = self.inputs.new_zeros(known.shape[1], len(self.data))
        if trend is not None:
            self.trend = (known.T @ trend.inputs * trend.singular) @ (trend.outputs.T @ self.output_basis)
        self.is_sparse = trend is not None and len(table) < 2 * (known.shape[1] + LEAST_RUNS)
        self.tolerance = _TOLERANCE * min(self.trend.shape)
        self.emulator = self._select()
        with torch.no_grad():
            self._targets = self.emulator.errors + self.predict(self.inputs)

    def predict(self, inputs: Tensor) -> Tensor:
        """The mean of the outputs, (n, k) -> (n, m)."""
        return self.emulator.predict(inputs) + inputs @ self.trend

    def errors(self, axes: Tensor, rows: Tensor) -> Tensor:
        """At some runs, of the fit that leaves each out and sees only these axes (k, r) of the inputs."""
        return self._targets[rows] - self.predict(self.inputs[rows] @ axes @ axes.T)

    def score(self, errors: Tensor, rows: Tensor) -> Tensor:
        """The typical squared change in the log-likelihood from errors (n, m) at some runs."""
        weights = self.weights[rows]
        squares = errors.square().sum(1)
        if not self.problem.observations.stochastic:  # what the model cannot fit magnifies errors in that direction
            typical = self.weights.square() @ self.residuals / self.weights.square().sum()
            squares = squares + (errors @ typical).square()
        return (weights @ (weights * squares + 1e-300).sqrt() / weights.sum()).nan_to_num(torch.inf) ** 2

    @torch.no_grad()
    def restrict(self, inputs: Tensor, outputs: Tensor) -> Restricted:
        """The emulator on these axes (k, r) and (m, s) of the bases, with the scatter that it then has."""
        weights = self.weights[self.held]
        variances, axes = measure_scatter(weights.sqrt()[:, None] * self.errors(inputs, self.held) @ outputs, weights)
        variances = (variances - excess_noise(self.training.table, self.output_basis @ outputs @ axes)).clamp_min(
            1e-300
        )
        parts = {"input_axes": inputs, "output_axes": outputs, "trend": inputs.T @ self.trend}
        return Restricted(self.emulator, variances=variances, scatter_axes=axes, **parts)

    def _fill(self, basis: Tensor, dim: int | None) -> Tensor:
        return extend(basis, max(dim or 0, basis.shape[1]), self.generator)

    def _select(self) -> LinearEmulator:
        """Try ever costlier emulators until one is good enough, and keep the best."""
        fits = {}
        scores = {}
        # A plain ridge fit in all directions does not depend on the axes, so every run can judge its penalty.
        free = self.training.trend is not None or self.inputs.shape[1] == self.problem.input_dim
        targets = self.data - self.residuals - self.inputs @ self.trend
        for emulator in self._candidates():
            held = None if self.held.all() or (free and type(emulator) is LinearEmulator) else self.held
            fits[type(emulator)] = emulator.fit(self.inputs, targets, weights=self.weights, held_out=held)
            scores[type(emulator)] = score = float(self.score(emulator.errors[self.held], self.held))
            if score <= self.tolerance:
                break
        if self.is_sparse and scores[LinearEmulator] > self.tolerance:
            shift = LinearEmulator().fit(0 * self.inputs, targets, weights=self.weights)  # of the trend, and no more
            score = float(self.score(shift.errors[self.held], self.held))
            if scores[LinearEmulator] > _SLOPE_MARGIN * score:
                fits[LinearEmulator] = shift
                scores[LinearEmulator] = score
            scores[LinearEmulator] *= _MARGIN
        return fits[min(scores, key=scores.__getitem__)]

    def _candidates(self) -> Iterator[LinearEmulator]:
        yield LinearEmulator()
        if self.training.effort.tries_process:
            yield GPEmulator(steps=_PROCESS_STEPS, seed=next_seed(self.generator))
        if len(self.inputs) >= LEAST_FOR_NETWORK and self.training.effort.tries_network:
            steps = self.training.effort.steps
            coordinates = self.training.coordinates(self.input_basis)
            yield NeuralEmulator(steps=steps, coordinates=coordinates, seed=next_seed(self.generator))
