"""A Gaussian process emulator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from torchlis.conventions.arguments import as_count
from torchlis.surrogate.evidence import choose_rows, maximise_evidence, starting_scales
from torchlis.surrogate.linear import Frozen, LinearEmulator


class GPEmulator(LinearEmulator):
    """A Gaussian process with the kernel exp(−½ Σ (x_i − x'_i)² / ℓ_i²) + c² xᵀx', shared by all outputs.

    The kernel is trained by marginal likelihood; each output has its own amplitude and nugget.
    Predictions come from cached factors, so they are quick and work under `torch.func`. Called on
    (..., r), it returns the distribution of one new run, which widens away from the runs.

    Args:
        inducing: The process is exact up to this many runs. Beyond, all runs are fitted with the
            kernel's functions at this many of them.
        steps: Of Adam on the length scales ℓ and on c.
        seed: Fixes the choice of those runs.
        device: Torch's usual argument. A fit is made on the CPU in float64, and then moved.
        dtype: Likewise.
    """

    lengths: Tensor
    trend: Tensor
    points: Tensor
    whitener: Tensor

    def __init__(
        self, *, inducing: int = 400, steps: int = 40, seed: int | None = 0, device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__(seed=seed)
        self.inducing = as_count(inducing, "inducing")
        self.steps = as_count(steps, "steps", least=0)
        self._declare(buffers="lengths trend points whitener")
        self.to(device=device, dtype=dtype)

    def _train(self, inputs: Tensor, outputs: Tensor, weights: Tensor, taught: Tensor, generator: Generator) -> None:
        log_lengths = starting_scales(inputs, weights).log().requires_grad_()
        log_trend = torch.zeros((), dtype=torch.float64, requires_grad=True)

        def gram(x: Tensor) -> Tensor:
            scaled = x / log_lengths.exp()
            return _correlations(scaled, scaled) + (2 * log_trend).exp() * x @ x.T

        runs = inputs[taught], outputs[taught], weights[taught]
        maximise_evidence(gram, [log_lengths, log_trend], runs, self.steps, generator)
        self._store(lengths=log_lengths.exp(), trend=log_trend.exp())
        self._store(points=inputs[choose_rows(weights, self.inducing, generator)] / self.lengths)
        values, vectors = torch.linalg.eigh(_correlations(self.points, self.points))
        kept = values > 1e-13 * values[-1]
        self._store(whitener=vectors[:, kept] / values[kept].sqrt())

    def _features(self, inputs: Tensor) -> Tensor:
        correlations = _correlations(inputs / self.lengths, self.points)
        return torch.cat([self.trend * inputs, correlations @ self.whitener], dim=-1)

    def _freeze(self, slope: Tensor) -> Frozen:
        dim = len(self.lengths)
        lengths = self.lengths
        points = self.points
        trend = self.trend * slope[:dim]
        amplitudes = self.whitener @ slope[dim:]
        halves = -0.5 * points.square().sum(1)

        def predict(inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            scaled = inputs / lengths
            exponents = halves.addmm(scaled, points.T).sub_(scaled.square().sum(1, keepdim=True), alpha=0.5)
            correlations = exponents.exp_()

            def pull_back(rows: Tensor) -> Tensor:
                pulls = (rows @ amplitudes.T).mul_(correlations)
                towards = (pulls @ points).addcmul_(pulls.sum(1, keepdim=True), scaled, value=-1)
                return towards.div_(lengths).addmm_(rows, trend.T)

            return (inputs @ trend).addmm_(correlations, amplitudes), pull_back

        return predict

    def _unexplained(self, features: Tensor) -> Tensor:
        return (1 - features[..., len(self.lengths) :].square().sum(-1)).clamp_min(0)


def _correlations(scaled: Tensor, points: Tensor) -> Tensor:
    halves = 0.5 * scaled.square().sum(-1, keepdim=True) + 0.5 * points.square().sum(1)
    return (scaled @ points.T - halves).exp()
