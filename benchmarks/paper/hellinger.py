"""The squared Hellinger distance of a reduced posterior from the true one, on a nonlinear model."""

import torch
from torch import Tensor

import torchlis as tl
from benchmarks.paper.methods import jacobians, normal, stream


def hellinger_error(problem: tl.InverseProblem, count: int, steps: int, seed: int, reduction: tl.Reduction) -> float:
    """By self-normalised importance sampling, with one draw of the discarded inputs in the reduced likelihood.

    MCMC at every point of every figure would take days. So each of `count` draws of the reduced posterior is
    the mode for its own perturbed data and prior mean, which is exact for a linear model. The weights are exact.
    """
    generator = stream(seed, "hellinger")
    inputs, outputs = reduction.input.basis.detach(), reduction.output.basis.detach()
    prior, noise_whitening = reduction.input.transform, reduction.output.transform

    def misfits(z: Tensor) -> Tensor:
        return noise_whitening(problem.observation) - noise_whitening(problem.forward(prior.inv(z)))

    def discarded(*shape: int) -> Tensor:
        z = normal(generator, *shape, problem.input_dim)
        return z - z @ inputs @ inputs.T

    rest = discarded()

    def residuals(reduced: Tensor) -> Tensor:
        return misfits(reduced @ inputs.T + rest) @ outputs

    def potential(reduced: Tensor) -> Tensor:
        return 0.5 * (residuals(reduced).square().sum(1) + reduced.square().sum(1)).nan_to_num(torch.inf)

    mode = prior(problem.truth)[None] @ inputs
    for _ in range(4):  # Gauss–Newton, with a line search
        slope = -jacobians(residuals, mode)[0]
        hessian = slope.T @ slope + torch.eye(len(slope.T))
        trials = mode + 0.5 ** torch.arange(5)[:, None] * torch.linalg.solve(
            hessian, (residuals(mode) @ slope - mode)[0]
        )
        mode = trials[potential(trials).argmin()][None]
    noise, centres = (normal(generator, count, size) for size in slope.shape)
    draws = mode + torch.linalg.solve(hessian, noise @ slope + centres, left=False)
    found, sizes = residuals(draws), torch.ones(count, 1)

    def cost(points: Tensor, at_points: Tensor) -> Tensor:
        return ((at_points + noise).square().sum(1) + (points - centres).square().sum(1)).nan_to_num(torch.inf)

    for _ in range(steps):  # with the mode's Jacobian, and shorter steps wherever one fails
        trials = draws + sizes * torch.linalg.solve(hessian, (found + noise) @ slope + centres - draws, left=False)
        better = (cost(trials, tried := residuals(trials)) < cost(draws, found))[:, None]
        draws, found, sizes = trials.where(better, draws), tried.where(better, found), sizes.where(better, sizes / 3)
    z = draws @ inputs.T + discarded(count)
    # The two posteriors share the prior, so it cancels from the weights.
    log_true = -0.5 * misfits(z).square().sum(1)
    return tl.metrics.squared_hellinger(log_true, -0.5 * found.square().sum(1)).value
