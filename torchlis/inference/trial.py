"""Fitting emulators to the same runs, and comparing them on held-out ones."""

import torch
from torch import Generator, Tensor

from torchlis.emulation.linear import LinearEmulator, every_sixth
from torchlis.emulation.predictions import jacobians
from torchlis.emulation.restricted import Trimmed
from torchlis.inference.frames import frame_inputs, frame_outputs
from torchlis.linalg.scatter import measure_scatter
from torchlis.reduction.bound import Bound, Term
from torchlis.reduction.informed import count_needed, informed_inputs, output_spectrum
from torchlis.reduction.reduction import Reduction, assemble
from torchlis.running.table import RunTable
from torchlis.tempering.linearization import Jacobian
from torchlis.tempering.relevance import weigh_runs

_TOLERANCE = 2e-4  # squared error in noise sd, for each direction, that is not worth removing
_JACOBIANS = 24
LEAST_RUNS, LEAST_FOR_NETWORK = 6, 100
_LOST = 0.01  # nats of the bound that the inputs may leave out, where held-out runs are too few to tell


class Trial:
    """Whitened runs, weighted by how well they fit the data, in a basis for each side.

    Args:
        bases: For the inputs and the outputs. Each that is `None` is found from the runs.
        trend: Slopes that were measured on other runs. The emulators then learn only what those leave.

    Attributes:
        is_sparse: Whether the runs are too few to show the slopes without the trend.
    """

    def __init__(
        self, table: RunTable, bases: list[Tensor | None], trend: Jacobian | None, generator: Generator
    ) -> None:
        if len(table) < LEAST_RUNS:
            raise ValueError(
                f"only {len(table)} model runs succeeded, and an emulator needs {LEAST_RUNS}. Raise the budget."
            )
        problem, (input_basis, output_basis), residuals = table.problem, bases, table.residuals.span()
        self.problem, self.generator = problem, generator
        dim = problem.input_dim if input_basis is None else input_basis.shape[1]
        # A trend in all inputs leaves only curvature to learn, so runs need not count just because they are few.
        needed = min(dim, len(table) // 4) if trend is not None and dim == problem.input_dim else dim
        self.weights = weigh_runs(residuals.coordinates, needed)
        self.held = every_sixth(len(table))[self.weights.argsort(descending=True, stable=True).argsort()]
        if output_basis is None:
            output_basis = residuals.basis(frame_outputs(residuals.coordinates, self.weights))
        self.output_basis, self.residuals = output_basis, table.residuals @ output_basis
        self.outputs = problem.whitened.data @ output_basis - self.residuals
        if input_basis is None:  # axes fitted to a run would flatter every emulator at that run
            span = table.inputs.span()
            inputs, outputs, weights = (column[~self.held] for column in (span.coordinates, self.outputs, self.weights))
            input_basis = span.basis(frame_inputs(inputs, outputs, weights, generator, dim))
        self.input_basis, self.inputs = input_basis, table.inputs @ input_basis
        self.trend = self.inputs.new_zeros(self.inputs.shape[1], self.outputs.shape[1])
        self._has_trend, self.is_sparse = trend is not None, False
        if trend is not None:
            self.trend = (input_basis.T @ trend.inputs * trend.singular) @ (trend.outputs.T @ output_basis)
            self.is_sparse = len(table) < 2 * (self.inputs.shape[1] + LEAST_RUNS)
            # The axes did not come from these runs, and only a network could learn single ones: all can judge.
            self.held |= len(table) < LEAST_FOR_NETWORK
        self.tolerance = _TOLERANCE * min(self.inputs.shape[1], self.outputs.shape[1])

    def fit(self, emulator: LinearEmulator) -> float:
        """Fit an emulator, and return its score."""
        # A plain ridge fit in all directions does not depend on the axes, so every run can judge its penalty.
        free = self._has_trend or self.inputs.shape[1] == self.problem.input_dim
        held = None if self.held.all() or (free and type(emulator) is LinearEmulator) else self.held
        emulator.fit(self.inputs, self.outputs - self.inputs @ self.trend, weights=self.weights, held_out=held)
        return self._score(emulator.errors[self.held])

    def trim(self, emulator: LinearEmulator) -> tuple[Reduction, Trimmed]:
        """α-LIS from the emulator's gradients, cut to the least size that predicts the held-out runs as well."""
        rows = torch.multinomial(self.weights, min(_JACOBIANS, len(self.weights)), generator=self.generator)
        scale, (full, outputs) = self.weights[rows, None].sqrt(), (self.inputs.shape[1], self.outputs.shape[1])
        slopes = scale[..., None] * (jacobians(emulator.predict, self.inputs[rows], outputs) + self.trend.T)
        term = Term(slopes, scale * self.residuals[rows], spread=0.5, pull=0.25)  # α = ½
        bound = Bound.from_terms([term])
        axes, spectrum = informed_inputs(bound, full, 0.0, self.generator)
        sizes = sorted({*range(1, min(full, 20)), *(max(round(full * 0.95**cut), 1) for cut in range(50))})
        scores = [self._score(self._errors(emulator, axes[:, :size])) for size in sizes]
        dim = next(size for size, score in zip(sizes, scores, strict=True) if not score > min(scores) + self.tolerance)
        if self.is_sparse:
            dim = max(dim, count_needed(spectrum, None, _LOST))
        reduction = assemble(
            self.problem,
            (self.input_basis @ axes[:, :dim], spectrum),
            (self.output_basis, output_spectrum(bound, torch.eye(outputs, dtype=torch.float64))),
        )
        return reduction, self.restrict(emulator, axes[:, :dim])

    def restrict(self, emulator: LinearEmulator, axes: Tensor) -> Trimmed:
        """The emulator on these axes (k, r) of the input basis, with the scatter it then has."""
        weights = self.weights[self.held]
        scatter = measure_scatter(weights.sqrt()[:, None] * self._errors(emulator, axes), weights)
        return Trimmed(emulator, axes, *scatter, axes.T @ self.trend)

    @torch.no_grad()
    def _errors(self, emulator: LinearEmulator, axes: Tensor) -> Tensor:
        """At the held-out runs, of the fit that leaves each out and sees only these axes."""
        held = self.inputs[self.held]
        cut = held @ axes @ axes.T
        return emulator.errors[self.held] + emulator.predict(held) - emulator.predict(cut) + (held - cut) @ self.trend

    def _score(self, errors: Tensor) -> float:
        """The typical squared change in the log-likelihood from errors (m, s) at the held-out runs."""
        weights, squares = self.weights[self.held], errors.square().sum(1)
        if not self.problem.stochastic:  # what the model cannot fit magnifies errors in that direction
            squares = (
                squares + (errors @ (self.weights.square() @ self.residuals) / self.weights.square().sum()).square()
            )
        return float((weights @ (weights * squares).sqrt() / weights.sum()).nan_to_num(torch.inf) ** 2)
