"""From the noise and the observation to the map that whitens outputs."""

import numbers
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from torchlis.conventions.arguments import describe
from torchlis.problem.whitening import GAUSSIANS, Whitening, join, shape_of, unwrap, whiten_gaussian


class OutputWhitening(Whitening):
    """y ↦ Γ^−½ (y + noise mean) on the observed entries. The way back leaves NaN in the others."""

    observed: Tensor

    def __init__(self, noise: Whitening, observed: Tensor, size: int) -> None:
        super().__init__()
        self.noise, self.size = noise, size
        self.register_buffer("observed", observed)

    def forward(self, y: Tensor) -> Tensor:
        return -self.noise(-(y if len(self.observed) == self.size else y[..., self.observed]))

    def inv(self, z: Tensor) -> Tensor:
        y = z.new_full((*z.shape[:-1], self.size), torch.nan)
        return y.index_copy(-1, self.observed, -self.noise.inv(-z))


def read_noise(noise: Any, observation: Tensor) -> tuple[OutputWhitening, Tensor]:
    """Return the whitening of model outputs, and the observation in those coordinates."""
    listed = isinstance(noise, list | tuple)
    names = [f"noise[{index}]" for index in range(len(noise))] if listed else ["noise"]
    blocks = [_gaussian(block, name) for block, name in zip(noise if listed else [noise], names, strict=True)]
    if len(blocks) == 1 and isinstance(blocks[0], Normal) and blocks[0].batch_shape in ((), (1,)):
        blocks = [blocks[0].expand(observation.shape)]
    sizes = [shape_of(block).numel() for block in blocks]
    if sum(sizes) != len(observation):
        raise ValueError(
            f"noise covers {sum(sizes)} outputs but observation has {len(observation)}. "
            "Give one scale for all outputs or one for each; the sizes of listed blocks must add up."
        )
    keep = ~observation.isnan()
    parts = zip(blocks, names, keep.split(sizes), strict=True)
    whitening = join([whiten_gaussian(block, name, keep=kept) for block, name, kept in parts if kept.any()])
    mean, values = whitening.inv(observation.new_zeros(whitening.size)), observation[keep]
    if mean.any() and torch.allclose(mean, values, atol=0):
        raise ValueError(
            "noise has the observation as its mean, but it is the law of y − forward(x). Give it mean zero."
        )
    return OutputWhitening(whitening, keep.nonzero()[:, 0], len(observation)), whitening(values + mean)


def _gaussian(noise: Any, name: str) -> Any:
    noise = unwrap(noise)
    if isinstance(noise, GAUSSIANS):
        return noise
    if isinstance(noise, numbers.Real) or hasattr(noise, "shape"):
        raise TypeError(
            f"{name} is {describe(noise)}, which could be a variance or a standard deviation. Write "
            "torch.distributions.Normal(0.0, standard_deviation), or MultivariateNormal(zeros, covariance)."
        )
    raise TypeError(
        f"{name} must be a Normal, MultivariateNormal or LowRankMultivariateNormal, or a list of them; "
        f"got {describe(noise)}. Transform the outputs so that their noise is Gaussian."
    )
