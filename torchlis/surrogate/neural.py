"""A neural network emulator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad, silu, softplus

from torchlis.conventions.arguments import as_count, as_tensor
from torchlis.conventions.seeds import normal
from torchlis.linalg.ridge import fit_ridge
from torchlis.surrogate.backpropagation import Pass, silu_with_slopes, warp_coefficients
from torchlis.surrogate.linear import Frozen, LinearEmulator, every_sixth
from torchlis.surrogate.soap import Soap

_KNOTS, _CHANNELS = 6, 2
_REACH, _SHARPNESS = 2, 2  # the knots span so many sd either way, and each bends over about the gap to the next
_LARGEST_EXPONENT = {torch.float64: 700, torch.float32: 80}  # whose exponential is finite
# A batch is this share of the runs, within limits. With few runs, the noise of small batches delays overfitting.
_SHARE, _LEAST_BATCH, _MOST_BATCH = 1 / 8, 128, 256
# The rate of a training of up to so many steps. Longer ones end limited by noise, so their rate falls as 1 / √steps.
_RATE, _SHORT = 0.04, 400
_RAMP = 20  # steps over which it rises, while the optimiser's averages fill
JUDGED_EVERY = 25  # steps
_DECAY = 1e-3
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
        device: Torch's usual argument. A fit is made on the CPU in float64, and then moved.
        dtype: Likewise.
    """

    scale: Tensor
    directions: Tensor
    shared_warp: Tensor
    own_warps: Tensor
    first: Tensor
    second: Tensor

    def __init__(
        self,
        *,
        width: int = 96,
        steps: int = 1000,
        coordinates: Any = None,
        seed: int | None = 0,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__(seed=seed)
        self.width = as_count(width, "width")
        self.steps = as_count(steps, "steps")
        self.coordinates = None if coordinates is None else as_tensor(coordinates, "coordinates").cpu().double()
        self._declare(buffers="scale directions", parameters=" ".join(_TRAINED))
        self.to(device=device, dtype=dtype)

    def _default_held_out(self, count: int) -> Tensor:
        return every_sixth(count)

    def _train(self, inputs: Tensor, outputs: Tensor, weights: Tensor, taught: Tensor, generator: Generator) -> Tensor:
        self._initialise(inputs, weights, generator)
        trend = fit_ridge(inputs[taught] / self.scale, outputs[taught], weights=weights[taught])
        residuals = outputs - trend.predict(inputs / self.scale)
        axes, spread = half_whitening(residuals, weights, 1e-200)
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

        count = directions.shape[1]
        own = spread(inputs)
        self._store(scale=(own * own.max()).sqrt(), directions=directions / spread(inputs @ directions))
        self._store(shared_warp=0.3 * normal(generator, _KNOTS + 1, _CHANNELS))
        self._store(own_warps=torch.zeros(count, (_KNOTS + 1) * _CHANNELS))
        self._store(first=layer(dim + count * _CHANNELS), second=layer(self.width))

    @torch.no_grad()
    def _descend(
        self, inputs: Tensor, targets: Tensor, weights: Tensor, taught: Tensor, generator: Generator
    ) -> Tensor:
        """Train all layers and keep the state that did best on the held-out runs. Returns its last layer."""
        columns = inputs / self.scale, self._hinges(inputs), targets, weights
        head = inputs.new_zeros(len(self.first) + self.width, targets.shape[1])
        matrices = [*(getattr(self, name).detach() for name in _TRAINED), head]
        optimizers = [Soap(matrix) for matrix in matrices]
        rows = taught.nonzero()[:, 0]
        *judges, judged_targets, votes = (column[~taught] for column in columns)
        size = min(max(int(_SHARE * len(rows)), _LEAST_BATCH), _MOST_BATCH)
        best = matrices
        least = torch.inf
        best_step = 0
        for step in range(self.steps + 1):
            if step % JUDGED_EVERY == 0 or step == self.steps:
                score = float(votes**1.5 @ (Pass(matrices, *judges).outputs - judged_targets).norm(dim=1))
                if score < least or step == 0:
                    best = [matrix.clone() for matrix in matrices]
                    least = score
                    best_step = step
                if step == self.steps or (step >= 200 and best_step < step / 5):
                    break
            batch = rows[torch.randperm(len(rows), generator=generator)[:size]]
            gradients = _gradients(matrices, *(column.index_select(0, batch) for column in columns))
            rate = learning_rate(step, self.steps)
            for optimizer, gradient in zip(optimizers, gradients, strict=True):
                optimizer.step(gradient.nan_to_num_(0.0, 0.0, 0.0), rate)
        self._store(**dict(zip(_TRAINED, best, strict=False)))
        return best[-1][:-1]

    def _features(self, inputs: Tensor) -> Tensor:
        coefficients = warp_coefficients(self.shared_warp, self.own_warps)
        warped = torch.einsum("...kh,kch->...kc", self._hinges(inputs), coefficients).flatten(-2)
        seen = torch.cat([inputs / self.scale, warped], dim=-1)
        return torch.cat([seen, silu(_affine(silu(_affine(seen, self.first)), self.second))], dim=-1)

    def _freeze(self, slope: Tensor) -> Frozen:
        dim = len(self.scale)
        width = len(self.second) - 1
        knots = (-_SHARPNESS * torch.linspace(-_REACH, _REACH, _KNOTS, dtype=slope.dtype)).exp()[:, None]
        warps = warp_coefficients(self.shared_warp, self.own_warps)
        directions = _SHARPNESS * self.directions.T
        bends = (warps[..., 1:] / _SHARPNESS).contiguous()
        # The first layer and the linear part of the last see the same values, so one product gives both.
        both = torch.cat([self.first[:-1], slope[:-width]], dim=1)
        straight = (warps[..., :1] * self.directions.T[:, None]).flatten(0, 1)
        direct = both[:dim] / self.scale[:, None] + straight.T @ both[dim:]
        bent = both[dim:]
        bias = pad(self.first[-1], (0, slope.shape[1]))
        last = slope[-width:]
        second = self.second[:-1].detach()
        second_bias = self.second[-1].detach()

        def predict(inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            # softplus(a − k) = ln(1 + eᵃ e⁻ᵏ) needs one exponential for all knots. Far up, it goes on as a line.
            along = directions @ inputs.T
            capped = along.clamp_max(_LARGEST_EXPONENT[along.dtype])
            sums = (capped.exp()[:, None] * knots).add_(1)
            hinges = sums.log().add_(along.sub_(capped)[:, None])
            mixed = bias.addmm(inputs, direct).addmm_(bends.bmm(hinges).flatten(0, 1).T, bent)
            hidden, hidden_slopes = silu_with_slopes(mixed[:, :width])
            top, top_slopes = silu_with_slopes(second_bias.addmm(hidden, second))

            def pull_back(rows: Tensor) -> Tensor:
                pulls = torch.cat([((rows @ last.T).mul_(top_slopes) @ second.T).mul_(hidden_slopes), rows], dim=1)
                at_hinges = bends.mT.bmm((bent @ pulls.T).view(len(bends), _CHANNELS, -1))
                return (pulls @ direct.T).addmm_(at_hinges.addcdiv(at_hinges, sums, value=-1).sum(1).T, directions)

            return mixed[:, width:].addmm(top, last), pull_back

        return predict

    def _hinges(self, inputs: Tensor) -> Tensor:
        """A smooth spline basis in each coordinate, shape (..., k, knots + 1)."""
        along = (inputs @ self.directions)[..., None]
        knots = torch.linspace(-_REACH, _REACH, _KNOTS, dtype=along.dtype, device=along.device)
        return torch.cat([along, softplus(along - knots, beta=_SHARPNESS)], dim=-1)


def learning_rate(step: int, steps: int) -> float:
    """That of one of so many steps. It rises at first, and then falls to zero."""
    return _RATE * min(_SHORT / steps, 1) ** 0.5 * min((step + 1) / _RAMP, 1 - step / steps)


def half_whitening(residuals: Tensor, weights: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Axes (s, s) of weighted residuals (n, s), and scales (s,) whose fourth powers are at `least` this.

    Halfway to whitening, the small directions are learned too, and the large ones still lead.
    """
    values, axes = torch.linalg.eigh(residuals.T * weights.square() @ residuals / weights.square().sum())
    return axes, (values.clamp_min(1e-6 * values[-1]) * values[-1]).clamp_min(least) ** 0.25


def _gradients(
    matrices: list[Tensor], inputs: Tensor, hinges: Tensor, targets: Tensor, weights: Tensor
) -> list[Tensor]:
    """Of mean ln(e + median e), for the weighted squared errors e, plus the decay of the layers.

    That loss is like Student's, so that runs far from the others do not take the network's capacity.
    """
    network = Pass(matrices, inputs, hinges)
    gaps = network.outputs - targets
    errors = weights * torch.linalg.vecdot(gaps, gaps)
    gradients = network.gradients(gaps.mul_((2 / len(gaps) * weights / (errors + errors.median() + 1e-20))[:, None]))
    for gradient, matrix in zip(gradients[2:], matrices[2:], strict=True):
        gradient.add_(matrix, alpha=2 * _DECAY)
    return gradients


def _affine(inputs: Tensor, matrix: Tensor) -> Tensor:
    """A layer whose bias is the last row of its matrix."""
    return inputs @ matrix[:-1] + matrix[-1]
