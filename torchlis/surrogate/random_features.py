"""An emulator on random Fourier features."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from torchlis.conventions.arguments import as_count
from torchlis.conventions.seeds import normal, uniform
from torchlis.surrogate.evidence import maximise_evidence, starting_scales
from torchlis.surrogate.linear import LinearEmulator


class RandomFeatureEmulator(LinearEmulator):
    """A ridge fit on √(2 / m) cos(Σ_i ω_ki x_i / ℓ_i + b_k), for k = 1, ..., m, ω ~ N(0, I) and b ~ U(0, 2π).

    As m grows this is a Gaussian process with a squared-exponential kernel. The length scales ℓ are
    trained by marginal likelihood, and each output's nugget by cross-validation. Called on (..., r),
    it returns the distribution of one new run.

    Args:
        features: m.
        steps: Of Adam on the length scales.
        seed: Fixes ω and b.
        device: Torch's usual argument. A fit is made on the CPU in float64, and then moved.
        dtype: Likewise.
    """

    frequencies: Tensor
    phases: Tensor

    def __init__(
        self, *, features: int = 200, steps: int = 40, seed: int | None = 0, device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__(seed=seed)
        self.features = as_count(features, "features")
        self.steps = as_count(steps, "steps", least=0)
        self._declare(buffers="frequencies phases")
        self.to(device=device, dtype=dtype)

    def _train(self, inputs: Tensor, outputs: Tensor, weights: Tensor, taught: Tensor, generator: Generator) -> None:
        draws = normal(generator, inputs.shape[1], self.features)
        log_lengths = starting_scales(inputs, weights).log()[:, None].requires_grad_()
        self._store(phases=2 * math.pi * uniform(generator, self.features))

        def gram(x: Tensor) -> Tensor:
            waves = self._waves(x @ (draws / log_lengths.exp()))
            return waves @ waves.T

        maximise_evidence(
            gram, [log_lengths], (inputs[taught], outputs[taught], weights[taught]), self.steps, generator
        )
        self._store(frequencies=draws / log_lengths.exp())

    def _features(self, inputs: Tensor) -> Tensor:
        return self._waves(inputs @ self.frequencies)

    def _waves(self, angles: Tensor) -> Tensor:
        return (2 / len(self.phases)) ** 0.5 * torch.cos(angles + self.phases)
