"""A neural network emulator."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad, silu, softplus

from torchlis.conventions.arguments import as_count, as_tensor
from torchlis.conventions.seeds import normal
from torchlis.emulation.linear import LinearEmulator, every_sixth
from torchlis.emulation.soap import Soap
from torchlis.linalg.ridge import fit_ridge

_KNOTS, _CHANNELS = 6, 2
_BATCH, _RATE, _DECAY = 256, 0.01, 1e-3
_TRAINED = ("shared_warp", "own_warps", "first", "second")


class NeuralEmulator(LinearEmulator):
    """A linear trend plus a network with two hidden layers, which also sees learned warps of each coordinate.

    A model is often a smooth mixture of simple functions of single parameters, such as their exponentials.
    The warps learn those. Every sixth run is held out to stop the training and to measure the scatter; the
    last layer is then refitted to all runs. Called on (..., r), it returns the distribution of one new run.

    Args:
        width: Units in each hidden layer.
        steps: Of training, each on up to 256 runs.
        coordinates: A matrix C of shape (r, k): the coordinates that are warped are x_r C, and by default x_r.
        seed: Fixes the starting weights and the batches.
    """

    scale: Tensor
    directions: Tensor
    shared_warp: Tensor
    own_warps: Tensor
    first: Tensor
    second: Tensor

    def __init__(self, *, width: int = 96, steps: int = 1000, coordinates: Any = None, seed: int | None = 0) -> None:
        super().__init__(seed=seed)
        self.width, self.steps = as_count(width, "width"), as_count(steps, "steps")
        self.coordinates = None if coordinates is None else as_tensor(coordinates, "coordinates").double()
        self._declare(buffers="scale directions", parameters=" ".join(_TRAINED))

    def _default_held_out(self, count: int) -> Tensor:
        return every_sixth(count)

    def _train(self, inputs: Tensor, outputs: Tensor, weights: Tensor, taught: Tensor, generator: Generator) -> Tensor:
        self._initialise(inputs, weights, generator)
        trend = fit_ridge(inputs[taught] / self.scale, outputs[taught], weights=weights[taught])
        residuals = outputs - trend.predict(inputs / self.scale)
        values, axes = torch.linalg.eigh(residuals.T * weights.square() @ residuals / weights.square().sum())
        # Halfway to whitening: the small directions are learned too, and the large ones still lead.
        spread = (values.clamp_min(1e-6 * values[-1]) * values[-1]).clamp_min(1e-200) ** 0.25
        head = self.float()._descend(
            inputs.float(), (residuals @ axes / spread).float(), weights.float(), taught, generator
        )
        self.double()
        return head.double() * spread @ axes.T + pad(trend.slope, (0, 0, 0, len(head) - len(trend.slope)))

    def _initialise(self, inputs: Tensor, weights: Tensor, generator: Generator) -> None:
        dim = inputs.shape[1]
        directions = torch.eye(dim, dtype=torch.float64) if self.coordinates is None else self.coordinates
        if directions.ndim != 2 or len(directions) != dim:
            raise ValueError(f"coordinates has shape {tuple(directions.shape)}; expected ({dim}, k), a row per input.")

        def spread(columns: Tensor) -> Tensor:
            values = (weights @ columns.square() / weights.sum()).sqrt()
            return torch.where(values > 0, values, 1.0)

        def layer(size: int) -> Tensor:
            return 0.5 * normal(generator, size + 1, self.width) / size**0.5

        count, own = directions.shape[1], spread(inputs)
        self._store(scale=(own * own.max()).sqrt(), directions=directions / spread(inputs @ directions))
        self._store(shared_warp=0.3 * normal(generator, _KNOTS + 1, _CHANNELS))
        self._store(own_warps=torch.zeros(count, (_KNOTS + 1) * _CHANNELS))
        self._store(first=layer(dim + count * _CHANNELS), second=layer(self.width))

    def _descend(
        self, inputs: Tensor, targets: Tensor, weights: Tensor, taught: Tensor, generator: Generator
    ) -> Tensor:
        """Train all layers and keep the state that did best on the held-out runs. Returns its last layer."""
        hinges = self._hinges(inputs)
        head = torch.zeros(self._layers(inputs[:1], hinges[:1]).shape[1] + 1, targets.shape[1], dtype=inputs.dtype)
        matrices = [*(getattr(self, name) for name in _TRAINED), head.requires_grad_()]
        optimizers, rows = [Soap(matrix) for matrix in matrices], taught.nonzero()[:, 0]

        def errors(chosen: Tensor) -> Tensor:
            predicted = _affine(self._layers(inputs[chosen], hinges[chosen]), head)
            return weights[chosen] * (predicted - targets[chosen]).square().sum(1)

        best, least, best_step = matrices, torch.inf, 0
        for step in range(self.steps + 1):
            if step % 25 == 0 or step == self.steps:
                with torch.no_grad():
                    score = float(weights[~taught] @ errors(~taught).sqrt())
                if score < least or step == 0:
                    best, least, best_step = [matrix.detach().clone() for matrix in matrices], score, step
                if step == self.steps or (step >= 200 and best_step < step / 5):
                    break
            batch = errors(rows[torch.randperm(len(rows), generator=generator)[:_BATCH]])
            # A Student-like loss, so that runs far from the others do not take the network's capacity.
            loss = (batch + batch.detach().median() + 1e-20).log().mean()
            loss = loss + _DECAY * sum(matrix.square().sum() for matrix in matrices[2:])
            gradients = torch.autograd.grad(loss, matrices)
            rate = _RATE * min((step + 1) / 20, 1 - step / self.steps)
            for optimizer, gradient in zip(optimizers, gradients, strict=True):
                optimizer.step(gradient.nan_to_num(0.0, 0.0, 0.0), rate)
        self._store(**dict(zip(_TRAINED, best, strict=False)))
        return best[-1][:-1]

    def _features(self, inputs: Tensor) -> Tensor:
        return self._layers(inputs, self._hinges(inputs))

    def _hinges(self, inputs: Tensor) -> Tensor:
        """A smooth spline basis in each coordinate, shape (..., k, knots + 1)."""
        along = (inputs @ self.directions)[..., None]
        return torch.cat([along, softplus(along - torch.linspace(-2, 2, _KNOTS, dtype=along.dtype), beta=2)], dim=-1)

    def _layers(self, inputs: Tensor, hinges: Tensor) -> Tensor:
        coefficients = self.shared_warp + self.own_warps.unflatten(1, self.shared_warp.shape)
        warped = torch.einsum("...kh,khc->...kc", hinges, coefficients).flatten(-2)
        seen = torch.cat([inputs / self.scale, warped], dim=-1)
        return torch.cat([seen, silu(_affine(silu(_affine(seen, self.first)), self.second))], dim=-1)


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    """A layer whose bias is the last row of its matrix."""
    return inputs @ matrix[:-1] + matrix[-1]
