"""Reading the user's noise."""

import copy
import math
import numbers
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, Normal

from torchlis.conventions.arguments import describe, listed
from torchlis.conventions.labels import Labels, flatten_alike, label_text
from torchlis.noise.modelled import ModelledObservations
from torchlis.noise.observation_model import ObservationModel
from torchlis.noise.observations import Observations, OutputWhitening
from torchlis.priors.agreement import as_library
from torchlis.priors.whitening import (
    GAUSSIANS,
    Diagonal,
    Triangular,
    Whitening,
    join,
    shape_of,
    whiten_gaussian,
)


def read_noise(noise: Any, observation: Tensor, labels: Labels | None, shape: tuple[int, ...]) -> Observations:
    """The observations that this noise and these data (d_y,) describe. The user's data have this `shape`."""
    if isinstance(noise, ObservationModel):
        return ModelledObservations.of(noise, observation, labels)
    if isinstance(noise, Mapping) or (hasattr(noise, "axes") and noise.ndim == 1 and noise.dtype == object):
        noise = _in_order({label_text(key): part for key, part in noise.items()}, observation, labels)
    is_list = isinstance(noise, list | tuple)
    names = [f"noise[{index}]" for index in range(len(noise))] if is_list else ["noise"]
    blocks = [_gaussian(block, name) for block, name in zip(noise if is_list else [noise], names, strict=True)]
    if len(blocks) == 1:
        blocks = [_spread(blocks[0], shape)]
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
    outputs.labels = labels
    whole = None if keep.all() else join([_whole(block) for block in blocks])
    return Observations(outputs, whitening(values + mean), stochastic=False, whole_noise=whole)


def _spread(noise: Any, shape: tuple[int, ...]) -> Any:
    """One distribution for all the data. The scales of a `Normal` broadcast against their shape."""
    own = tuple(shape_of(noise))
    if flatten_alike(own, shape):
        return noise
    sizes = zip(reversed(own), reversed(shape), strict=False)
    if isinstance(noise, Normal) and len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in sizes):
        return noise.expand(shape)
    if math.prod(own) == math.prod(shape):
        raise ValueError(f"noise has shape {own} but observation has {shape}. Give them one shape. Transpose it?")
    return noise


def _whole(block: Any) -> Whitening:
    """The map of all entries. Those that are not observed have no noise if their mean or scale is of no use."""
    if isinstance(block, Normal):
        loc, scale = (part.detach().cpu().double().flatten() for part in (block.loc, block.scale))
        return Diagonal(loc, scale.where(scale.isfinite() & (scale >= 0), torch.nan))
    centred = copy.copy(block)
    centred.loc = torch.zeros_like(block.loc)
    try:
        whole = whiten_gaussian(centred, "noise")
    except ValueError:
        return Diagonal(*torch.full((2, shape_of(block).numel()), torch.nan, dtype=torch.float64))
    parts = [part for part in whole.modules() if isinstance(part, Diagonal | Triangular)]
    means = block.loc.detach().cpu().double().flatten().split([part.size for part in parts])
    for part, mean in zip(parts, means, strict=True):
        part.loc = mean.clone()
    return whole


def _in_order(noise: dict[str, Any], observation: Tensor, labels: Labels | None) -> Any:
    """The blocks of a dict in the order of the observation. The key `well` covers `well[0]`, `well[1]` and so on."""
    if labels is None:
        raise TypeError("noise has names, but observation has none. Give it as a dict or a Series, or noise as a list.")
    keys = [name if name in noise else name.partition("[")[0] for name in labels.names]
    if lacking := [key for key, value in zip(keys, observation, strict=True) if key not in noise and not value.isnan()]:
        raise ValueError(
            f"noise has no entry for the observation {listed(lacking)}. Its keys are {listed(list(noise))}."
        )
    blocks = []
    for key, group in groupby(keys):
        block, size = (
            _gaussian(noise.get(key, Normal(0.0, torch.nan, validate_args=False)), f"noise[{key!r}]"),
            len(list(group)),
        )
        blocks.append(block.expand((size,)) if shape_of(block) == () else block)
        if shape_of(blocks[-1]).numel() != size:
            raise ValueError(
                f"noise[{key!r}] covers {shape_of(block).numel()} outputs, but observation has {size} of that name in "
                "a row. Give one scale for all of them, or keep them together and give one for each."
            )
    if not all(isinstance(block, Normal) for block in blocks):
        return blocks
    loc, scale = (torch.cat([getattr(b, part).double().flatten() for b in blocks]) for part in ("loc", "scale"))
    return Normal(loc, scale, validate_args=False)


def _gaussian(noise: Any, name: str) -> Any:
    known = as_library(noise) if isinstance(noise, (Independent, *GAUSSIANS)) else None
    if isinstance(known, Independent):
        return _gaussian(known.base_dist, name)
    if known is not None:
        return known
    if isinstance(noise, (Independent, *GAUSSIANS)):
        raise TypeError(
            f"{name} is a {type(noise).__name__}, whose sample or log_prob is not that of the class it derives from. "
            "For noise that is not Gaussian, give noise=ObservationModel(function, unknowns)."
        )
    if isinstance(noise, numbers.Real) or hasattr(noise, "shape"):
        raise TypeError(
            f"{name} is {describe(noise)}, which could be a variance or a standard deviation. Write "
            "torch.distributions.Normal(0.0, standard_deviation), or MultivariateNormal(zeros, covariance)."
        )
    raise TypeError(
        f"{name} must be a Normal, MultivariateNormal or LowRankMultivariateNormal, or a list or a dict of them; "
        f"got {describe(noise)}. For any other noise, give noise=ObservationModel(function, unknowns)."
    )
