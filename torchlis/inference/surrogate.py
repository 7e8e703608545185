"""From all runs so far to a reduced likelihood, with every choice made on held-out runs."""

import os, time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchlis.conventions.seeds import next_seed
from torchlis.emulation.gp import GPEmulator
from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.emulation.neural import NeuralEmulator
from torchlis.emulation.readout import LinearEmulator, every_sixth
from torchlis.inference.frames import WIDEST, frame_inputs, frame_outputs
from torchlis.problem.problem import InverseProblem, succeeded, whiten_runs
from torchlis.problem.runs import Runs
from torchlis.problem.whitening import linear_part
from torchlis.reduction.bound import Bound, Term
from torchlis.reduction.informed import informed_inputs, output_spectrum
from torchlis.reduction.reduction import Reduction, assemble
from torchlis.reduction.subspace import checked_basis
from torchlis.tempering.relevance import weigh_runs

_TOLERANCE = 2e-4  # squared error in noise sd, for each input direction, that is not worth removing
_LEAST_FOR_NETWORK = 100
_JACOBIANS = 24
E = lambda k, v: type(v)(os.environ.get(k, v))


class Projected(nn.Module):
    """An emulator of k inputs, seen from r ≤ k orthonormal combinations of them, `axes` (k, r)."""

    axes: Tensor

    def __init__(self, emulator: LinearEmulator, axes: Tensor) -> None:
        super().__init__()
        self.emulator = emulator
        self.register_buffer("axes", axes)

    def fit(self, inputs: Tensor, outputs: Tensor, *, weights: Tensor | None = None) -> None:
        """Refit to runs (n, r) and (n, s)."""
        self.emulator.fit(inputs @ self.axes.T, outputs, weights=weights)

    def forward(self, inputs: Tensor) -> Any:
        return self.emulator(inputs @ self.axes.T)


class _Trial:
    """Whitened, weighted runs within a pair of bases, on which emulators are fitted and compared."""

    def __init__(self, problem: InverseProblem, runs: Runs, bases: Any, frame: Tensor | None, generator: Generator):
        inputs, outputs, _ = whiten_runs(problem, runs, least=6)
        self.problem, self.generator, self.held = problem, generator, every_sixth(len(inputs))
        known = bases[0] if bases else frame
        self.weights = weigh_runs(outputs, problem._target, inputs.shape[1] if known is None else known.shape[1])
        output_basis = bases[1] if bases else frame_outputs(outputs, problem._target, self.weights)
        self.outputs = outputs @ output_basis
        # A subspace that was fitted to a run flatters every emulator at that run.
        self.flattered = known is None and problem.input_dim > WIDEST
        if known is None:
            rows = ~(self.held & self.flattered)
            known = frame_inputs(inputs[rows], self.outputs[rows], self.weights[rows], generator)
        self.bases, self.inputs = (known, output_basis), inputs @ known
        self.residuals = problem._target @ output_basis - self.outputs
        self.tolerance = _TOLERANCE * min(known.shape[1], output_basis.shape[1])

    def score(self, errors: Tensor) -> float:
        """The typical squared change in the log-likelihood from errors (m, s) at the held-out runs."""
        weights = self.weights[self.held]
        squares = errors.square().sum(1)
        if not self.problem.stochastic:
            squares = squares + (errors @ (self.weights.square() @ self.residuals) / self.weights.square().sum()).square()
        return float(weights @ (weights * squares).sqrt() / weights.sum()) ** 2

    def best_emulator(self, effort: float) -> LinearEmulator:
        """Try ever costlier emulators until one is good enough, and keep the best."""
        tried = []
        for emulator in self._candidates(effort):
            t = time.time()
            emulator.fit(self.inputs, self.outputs, weights=self.weights, held_out=self.held if self.flattered else None)
            tried.append((self.score(emulator.errors[self.held]), len(tried), emulator))
            if E("DBG", 0): print(f"   {type(emulator).__name__[:3]} {tried[-1][0]:.3g} S={float(emulator.variances.sum()):.3g} {time.time()-t:.1f}s", end="")
            if tried[-1][0] <= self.tolerance:
                break
        return min(tried)[2]

    def trim(self, emulator: LinearEmulator) -> tuple[Reduction, Projected]:
        """α-LIS from the emulator's gradients, cut to the least size that predicts held-out runs as well."""
        rows = torch.multinomial(self.weights, min(_JACOBIANS, len(self.weights)), generator=self.generator)
        scale = self.weights[rows, None].sqrt()
        jacobians = scale[..., None] * _jacobians(emulator, self.inputs[rows], self.outputs.shape[1])
        bound = Bound.from_terms([Term(jacobians, scale * self.residuals[rows], spread=0.5, pull=0.25)])  # α = ½
        full, held = self.inputs.shape[1], self.inputs[self.held]
        axes, spectrum = informed_inputs(bound, full, 0.0, self.generator)
        sizes = sorted({*range(1, min(full, 12)), *(round(full * 0.9**cut) or 1 for cut in range(30))})
        with torch.no_grad():
            outputs = emulator.errors[self.held] + emulator(held).mean  # as the fit without each run sees it
            scores = [self.score(outputs - emulator(held @ axes[:, :r] @ axes[:, :r].T).mean) for r in sizes]
        dim = next(r for r, score in zip(sizes, scores, strict=True) if not score > min(scores) + self.tolerance)
        if E("NOTRIM", 0): dim = full
        identity = torch.eye(self.outputs.shape[1], dtype=torch.float64)
        inputs = self.bases[0] @ axes[:, :dim], spectrum[:dim]
        reduction = assemble(self.problem, inputs, (self.bases[1], output_spectrum(bound, identity)))
        return reduction, Projected(emulator, axes[:, :dim])

    def _candidates(self, effort: float) -> Iterator[LinearEmulator]:
        yield LinearEmulator()
        if E("GP", 1): yield GPEmulator(seed=next_seed(self.generator))
        if len(self.inputs) >= _LEAST_FOR_NETWORK and E("NN", 1):
            dim, coordinates = self.problem.input_dim, None
            if dim <= WIDEST:  # models tend to be simple in the user's own parameters
                coordinates = self.bases[0].T @ linear_part(self.problem._input_map, dim, reach=0.01).T
            yield NeuralEmulator(steps=round(E("STEPS", 1000) * effort), width=E("WIDTH", 128), coordinates=coordinates, seed=next_seed(self.generator))


def emulate(
    problem: InverseProblem,
    runs: Runs,
    reduction: Reduction | None,
    emulator: nn.Module | None,
    frame: Tensor | None,
    effort: float,
    generator: Generator,
) -> ReducedLikelihood:
    """Fit a likelihood to the runs, choosing the reduction and the emulator unless they are given.

    Args:
        frame: Directions (d_x, k) that the model's gradients have shown, if any.
        effort: Scales the training of a network.
    """
    bases = reduction and [checked_basis(side, "reduction").detach() for side in (reduction.input, reduction.output)]
    trial, fitted = _Trial(problem, runs, bases, frame, generator), None
    if reduction is None:
        reduction, fitted = trial.trim(trial.best_emulator(effort))
    if emulator is not None:
        weights = torch.zeros(len(runs), dtype=torch.float64).masked_scatter(succeeded(problem, runs.outputs), trial.weights)
        return ReducedLikelihood(problem, reduction, emulator, seed=next_seed(generator)).fit(runs, weights=weights)
    likelihood = ReducedLikelihood(problem, reduction, fitted or trial.best_emulator(effort))
    likelihood._remember(runs)
    return likelihood


def _jacobians(emulator: LinearEmulator, inputs: Tensor, outputs: int) -> Tensor:
    """Of the emulator's mean at inputs (n, k), shape (n, s, k)."""
    copies = inputs[:, None].repeat(1, outputs, 1).requires_grad_()
    return torch.autograd.grad(emulator(copies).mean.diagonal(dim1=1, dim2=2).sum(), copies)[0]
