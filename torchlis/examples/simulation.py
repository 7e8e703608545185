"""Simulated data, and models whose runs are noisy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution

from torchlis.conventions.seeds import borrowed_globals
from torchlis.problem.problem import InverseProblem


class Noisy(nn.Module):
    """A model whose every run has a draw of the noise added."""

    def __init__(self, model: nn.Module, noise: Distribution) -> None:
        super().__init__()
        self.model, self.noise = model, noise

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x) + self.noise.sample(x.shape[:-1]).to(x)


def pose(
    model: nn.Module,
    prior: Distribution,
    noise: Distribution,
    generator: Generator,
    *,
    data: Any = None,
    noisy: bool = False,
    nature: Callable[[Tensor], Tensor] | None = None,
) -> InverseProblem:
    """Pose a problem on `data`, or on what `nature` (by default the model) gives for a draw from the prior."""
    truth = None
    if data is None:
        with borrowed_globals(generator), torch.no_grad():
            truth = prior.sample()
            data = (nature or model)(truth[None])[0] + noise.sample()
    problem = InverseProblem(Noisy(model, noise) if noisy else model, prior, noise, data, stochastic=noisy)
    problem.truth = truth
    return problem
