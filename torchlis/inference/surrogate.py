"""From all runs so far to a reduced likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn

from torchlis.conventions.seeds import next_seed
from torchlis.emulation.gp import GPEmulator
from torchlis.emulation.linear import LinearEmulator
from torchlis.emulation.neural import NeuralEmulator
from torchlis.inference.frames import frame_trend
from torchlis.inference.trial import LEAST_FOR_NETWORK, Trial
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.mcmc.ellipse import WIDEST
from torchlis.problem.problem import InverseProblem
from torchlis.problem.whitening import linear_part
from torchlis.reduction.reduction import Reduction
from torchlis.reduction.subspace import checked_basis
from torchlis.running.table import RunTable
from torchlis.tempering.linearization import Jacobian

_OUTCLASSED = 4  # a process whose squared error is this many times a network's will not catch up with more runs
_MARGIN = 0.9  # from few runs, a gain on the linear fit's squared error that is smaller than this leaves is chance


@dataclass
class Surrogates:
    """Fits likelihoods to a problem's runs. It chooses the reduction and the emulator unless they are given."""

    problem: InverseProblem
    reduction: Reduction | None
    emulator: nn.Module | None
    generator: Generator
    tries_process: bool = True

    def fit(self, table: RunTable, frame: Tensor | None, trend: Jacobian | None, steps: int) -> ReducedLikelihood:
        """Fit afresh, within the directions `frame` (d_x, k) if there are any, training a network for `steps`."""
        reduction, fitted = self.reduction, None
        if reduction is None:
            bases = [frame, None] if trend is None else frame_trend(table, frame, trend, self.generator)
            trial = Trial(table, bases, trend, self.generator)
            reduction, fitted = trial.trim(self._best(trial, steps))
        else:
            given = [checked_basis(getattr(reduction, side), f"reduction.{side}") for side in ("input", "output")]
            trial = Trial(table, [basis.detach() for basis in given], trend, self.generator)
        if self.emulator is not None:
            likelihood = ReducedLikelihood(self.problem, reduction, self.emulator, seed=next_seed(self.generator))
            likelihood._fit_reduced(
                table.inputs @ reduction.input.basis.detach().double(), trial.outputs, trial.weights
            )
            return likelihood
        if fitted is None:
            fitted = trial.restrict(self._best(trial, steps), torch.eye(reduction.input.dim, dtype=torch.float64))
        return ReducedLikelihood(self.problem, reduction, fitted)

    def _best(self, trial: Trial, steps: int) -> LinearEmulator:
        """Try ever costlier emulators until one is good enough, and keep the best."""
        scores: dict[LinearEmulator, float] = {}
        for emulator in self._candidates(trial, steps):
            scores[emulator] = trial.fit(emulator)
            if scores[emulator] <= trial.tolerance:
                break
        by_kind = {type(emulator): score for emulator, score in scores.items()}
        if by_kind.get(GPEmulator, 0) > _OUTCLASSED * by_kind.get(NeuralEmulator, torch.inf):
            self.tries_process = False
        margin = _MARGIN if trial.is_sparse else 1
        return min(scores, key=lambda fit: scores[fit] * (margin if type(fit) is LinearEmulator else 1))

    def _candidates(self, trial: Trial, steps: int) -> Iterator[LinearEmulator]:
        yield LinearEmulator()
        if self.tries_process:
            yield GPEmulator(steps=30, seed=next_seed(self.generator))
        if len(trial.inputs) >= LEAST_FOR_NETWORK:
            dim, coordinates = self.problem.input_dim, None
            if dim <= WIDEST:  # models tend to be simple in the user's own parameters
                coordinates = trial.input_basis.T @ linear_part(self.problem.whitened.prior, dim, reach=0.01).T
            yield NeuralEmulator(steps=steps, coordinates=coordinates, seed=next_seed(self.generator))
