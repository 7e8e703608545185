"""Reading the user's noise."""

import numbers
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from torchlis.conventions.arguments import describe
from torchlis.problem.observations import Observations, OutputWhitening
from torchlis.problem.whitening import GAUSSIANS, join, shape_of, unwrap, whiten_gaussian


def read_noise(noise: Any, observation: Tensor, stochastic: bool) -> Observations:
    """The observations that this noise and these data (d_y,) describe."""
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
            "noise has the observation as its mean, but it is the distribution of y − forward(x). Give it mean zero."
        )
    outputs = OutputWhitening(whitening, keep.nonzero()[:, 0], len(observation))
    return Observations(outputs, whitening(values + mean), stochastic)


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
