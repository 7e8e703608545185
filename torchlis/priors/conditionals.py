"""Maps to a distribution whose arguments depend on other parameters. They work within autograd and `torch.vmap`."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchlis.priors.agreement import is_library
from torchlis.priors.marginals import FAMILIES, Elementwise, Marginals
from torchlis.priors.whitening import shape_of

_STEP = 1e-5  # relative, in a shape parameter: central differences are then good to some 1e-10
_JOINT = td.MultivariateNormal, td.LowRankMultivariateNormal


def free_shape(distribution: Any) -> torch.Size | None:
    """The shape of the standard normal numbers that make one draw, or `None` if there is no map for it here."""
    if not is_library(distribution):
        return None
    shape = shape_of(distribution)
    if isinstance(distribution, (td.Normal, *_JOINT, *FAMILIES)):
        return shape
    if isinstance(distribution, td.Dirichlet):
        return torch.Size([*shape[:-1], shape[-1] - 1])
    is_bijection = isinstance(distribution, td.TransformedDistribution) and all(
        transform.bijective for transform in distribution.transforms
    )
    return free_shape(distribution.base_dist) if is_bijection or isinstance(distribution, td.Independent) else None


def from_normal(distribution: Any, z: Tensor) -> Tensor:
    """The draw that these standard normal numbers make, in float64."""
    if isinstance(distribution, td.Normal):
        return distribution.loc + _unless_negative(distribution.scale) * z
    if isinstance(distribution, _JOINT):
        return distribution.loc + (distribution.scale_tril.double() @ z[..., None])[..., 0]
    if isinstance(distribution, td.Dirichlet):
        return _shares_from_normal(distribution.concentration.double(), z)
    if found := _family(distribution):
        family, (*shapes, loc, scale) = found
        return loc + _unless_negative(scale) * _standard(family, "from_normal", z, shapes)
    x = from_normal(distribution.base_dist, z)
    for transform in getattr(distribution, "transforms", ()):
        x = transform(x)
    return x


def to_normal(distribution: Any, x: Tensor) -> Tensor:
    """The way back."""
    if isinstance(distribution, td.Normal):
        return (x - distribution.loc) / distribution.scale
    if isinstance(distribution, _JOINT):
        gap = (x - distribution.loc)[..., None]
        return torch.linalg.solve_triangular(distribution.scale_tril.double(), gap, upper=False)[..., 0]
    if isinstance(distribution, td.Dirichlet):
        rests = _tail_sums(x)
        cuts = x[..., :-1] / rests[..., :-1]
        return _standard("beta", "to_normal", cuts, _stick_shapes(distribution.concentration.double()))
    if found := _family(distribution):
        family, (*shapes, loc, scale) = found
        return _standard(family, "to_normal", (x - loc) / scale, shapes)
    for transform in reversed(getattr(distribution, "transforms", ())):
        x = transform.inv(x)
    return to_normal(distribution.base_dist, x)


def _unless_negative(scale: Tensor) -> Tensor:
    return scale.where(scale >= 0, torch.nan)


def _family(distribution: Any) -> tuple[str, list[Tensor]] | None:
    for kind, (family, read) in FAMILIES.items():
        if isinstance(distribution, kind):
            return family, [torch.as_tensor(value).double() for value in read(distribution)]
    return None


def _shares_from_normal(concentration: Tensor, z: Tensor) -> Tensor:
    """Each share is cut from what the earlier ones left, by a beta. The rest has a beta too, which keeps its digits."""
    own, later = _stick_shapes(concentration)
    cuts = _standard("beta", "from_normal", z, [own, later])
    rests = _standard("beta", "from_normal", -z, [later, own]).cumprod(-1)
    one = torch.ones_like(cuts[..., :1])
    return torch.cat([cuts, one], dim=-1) * torch.cat([one, rests], dim=-1)


def _stick_shapes(concentration: Tensor) -> list[Tensor]:
    return [concentration[..., :-1], _tail_sums(concentration)[..., 1:]]


def _tail_sums(values: Tensor) -> Tensor:
    return values.flip(-1).cumsum(-1).flip(-1)


def _standard(family: str, way: str, points: Tensor, shapes: list[Tensor]) -> Tensor:
    """One way of a SciPy family's map, at location 0 and scale 1, with gradients in its shape parameters too."""
    inputs = torch.stack(torch.broadcast_tensors(points, *shapes), dim=-1)
    is_varied = torch.is_grad_enabled()
    function = partial(_with_slopes, getattr(Marginals(family, torch.empty(0, 1)), way), is_varied)
    return Elementwise.apply(inputs, torch.empty(0), function)[0].sum(-1)


def _with_slopes(way: Any, is_varied: bool, inputs: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For inputs (..., 1 + k): terms that add up to the value, and its derivative in each input."""
    points, *shapes = np.moveaxis(inputs, -1, 0)
    terms = np.zeros_like(inputs)
    slopes = np.zeros_like(inputs)
    terms[..., 0], slopes[..., 0] = way(points, [*shapes, 0.0, 1.0])
    for index, shape in enumerate(shapes if is_varied else ()):
        ends = [[*shapes[:index], shape * (1 + side * _STEP), *shapes[index + 1 :], 0.0, 1.0] for side in (-1, 1)]
        slopes[..., 1 + index] = (way(points, ends[1])[0] - way(points, ends[0])[0]) / (2 * _STEP * shape)
    return terms, slopes
