"""The squared Hellinger distance of a reduced posterior from the true one, on a nonlinear model."""

import torch
from torch import Tensor

import torchlis as tl
from torchlis.conventions.seeds import make_generator, normal
from torchlis.linalg.bases import reject
from torchlis.runs.runner import Runner


def hellinger_error(problem: tl.InverseProblem, count: int, steps: int, seed: int, reduction: tl.Reduction) -> float:
    """By self-normalised importance sampling, with one draw of the discarded inputs in the reduced likelihood.

    MCMC at every point of every figure would take days. So each of `count` draws of the reduced posterior is
    the mode for its own perturbed data and prior mean, which is exact for a linear model. The weights are exact.
    """
    runner = Runner(problem, make_generator(seed, "hellinger"))
    inputs, outputs = reduction.input.basis.detach(), reduction.output.basis.detach()
    rest = reject(normal(runner.generator, problem.input_dim), inputs)

    def residuals(reduced: Tensor) -> Tensor:
        return (problem.whitened.data - runner.model.evaluate(reduced @ inputs.T + rest)) @ outputs

    def potential(reduced: Tensor) -> Tensor:
        return 0.5 * (residuals(reduced).square().sum(1) + reduced.square().sum(1)).nan_to_num(torch.inf)

    mode = problem.whitened.prior(problem.truth)[None] @ inputs
    for _ in range(4):  # Gauss–Newton, with a line search
        slope = outputs.T @ runner.model.jacobians(mode @ inputs.T + rest)[0] @ inputs
        hessian = slope.T @ slope + torch.eye(len(slope.T))
        trials = mode + 0.5 ** torch.arange(5)[:, None] * torch.linalg.solve(
            hessian, (residuals(mode) @ slope - mode)[0]
        )
        mode = trials[potential(trials).argmin()][None]
    noise, centres = (normal(runner.generator, count, size) for size in slope.shape)
    draws = mode + torch.linalg.solve(hessian, noise @ slope + centres, left=False)
    found, sizes = residuals(draws), torch.ones(count, 1)

    def cost(points: Tensor, at_points: Tensor) -> Tensor:
        return ((at_points + noise).square().sum(1) + (points - centres).square().sum(1)).nan_to_num(torch.inf)

    for _ in range(steps):  # with the mode's Jacobian, and shorter steps wherever one fails
        trials = draws + sizes * torch.linalg.solve(hessian, (found + noise) @ slope + centres - draws, left=False)
        better = (cost(trials, tried := residuals(trials)) < cost(draws, found))[:, None]
        draws, found, sizes = trials.where(better, draws), tried.where(better, found), sizes.where(better, sizes / 3)
    z = draws @ inputs.T + reject(normal(runner.generator, count, problem.input_dim), inputs)
    # The two posteriors share the prior, so it cancels from the weights.
    log_true = -0.5 * (problem.whitened.data - runner.model.evaluate(z)).square().sum(1)
    return tl.metrics.squared_hellinger(log_true, -0.5 * found.square().sum(1)).value
