"""Training a kernel on many outputs at once, by their marginal likelihood."""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

_MOST_ROWS = 400  # each step factorises a matrix of this size
_RATE, _MOMENTUM, _MEMORY = 0.3, 0.7, 0.95  # long steps and short memories, for a few dozen steps in logarithms
_NOISE_RATIOS = torch.logspace(-13, 3, 49, dtype=torch.float64)


def choose_rows(weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Up to `count` different rows, the heavier ones more likely."""
    chances = weights.pow(0.25).clamp_min(1e-30)
    return torch.multinomial(chances, min(count, len(weights)), generator=generator)


def starting_scales(inputs: Tensor, weights: Tensor) -> Tensor:
    """Length scales (r,) at which a typical pair of centred runs is well correlated."""
    spread = (weights @ inputs.square() / weights.sum()).sqrt()
    return torch.where(spread > 0, spread, 1.0) * 1.5 * inputs.shape[1] ** 0.5


def maximise_evidence(
    gram: Callable[[Tensor], Tensor],
    parameters: Sequence[Tensor],
    runs: tuple[Tensor, Tensor, Tensor],
    steps: int,
    generator: Generator,
) -> None:
    """Adjust the parameters behind gram(x), for runs (x, y, w) with each output y_j ~ N(c_j, a_j K + b_j W⁻¹).

    The outputs share K, so one eigendecomposition gives the best a_j and b_j of them all.
    """
    rows = choose_rows(runs[2], _MOST_ROWS, generator)
    inputs, outputs, weights = (column[rows] for column in runs)
    targets = _contrasts(outputs, weights)
    power = targets.square().mean(0)
    if not power.any():
        return
    # Outputs far below the noise and far below the others do not matter to any likelihood.
    importance = power / (power + min(1.0, 0.01 * float(power.max())))
    targets = targets[:, power > 0]
    importance = importance[power > 0]
    means, powers = ([torch.zeros_like(parameter) for parameter in parameters] for _ in range(2))
    # Adam. The first use of `torch.optim` takes longer than this loop, to import its compiler.
    for step in range(steps):
        matrix = _contrasts(_contrasts(gram(inputs), weights).T, weights)
        gradients = torch.autograd.grad(matrix, parameters, _slope(matrix.detach(), targets, importance))
        rate = _RATE * min(1, 2 - 2 * step / steps) / (1 - _MOMENTUM ** (step + 1))
        for parameter, gradient, mean, square in zip(parameters, gradients, means, powers, strict=True):
            scale = (square.lerp_(gradient.square(), 1 - _MEMORY) / (1 - _MEMORY ** (step + 1))).sqrt() + 1e-8
            parameter.detach().addcdiv_(mean.lerp_(gradient, 1 - _MOMENTUM), scale, value=-rate)


def _contrasts(rows: Tensor, weights: Tensor) -> Tensor:
    """Orthonormal contrasts (n − 1, m) between weighted rows (n, m), which no constant changes.

    A reflection takes the weighted constant to the first row, which is dropped.
    """
    roots = weights.sqrt()
    normal = torch.cat([roots[:1] + roots.norm(), roots[1:]])
    weighted = roots[:, None] * rows
    return weighted[1:].addr(normal[1:], normal @ weighted, alpha=-2 / float(normal @ normal))


def _slope(matrix: Tensor, targets: Tensor, importance: Tensor) -> Tensor:
    """The gradient in K of Σ_j importance_j × −log N(y_j; 0, a_j (K + ρ_j I)), at the best a_j and ρ_j."""
    values, vectors = torch.linalg.eigh(matrix)
    projected = vectors.T @ targets
    spectra = values.clamp_min(0) + _NOISE_RATIOS[:, None] * values[-1].clamp_min(1e-30)
    amplitudes = spectra.reciprocal() @ projected.square() / len(values)
    best = (amplitudes.log() + spectra.log().mean(1, keepdim=True)).argmin(0)
    solved = vectors @ (projected / spectra[best].T) * (importance / amplitudes.gather(0, best[None])).sqrt()
    return (vectors * (importance @ spectra[best].reciprocal())) @ vectors.T - solved @ solved.T
