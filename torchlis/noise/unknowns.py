"""Parameters of the noise, which the model never sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlis.conventions.arguments import as_tensor, describe
from torchlis.priors.fixed import free_part
from torchlis.priors.priors import read_parts
from torchlis.priors.whitening import Whitening, nothing

_EXTREME = 1e100  # its powers soon overflow. The median of Gamma(0.001, 0.001) is 1e-298


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The prior of the unknowns, as a map to whitened coordinates u, and the shape of each by name.

    Attributes:
        is_whole: False if they come from a file that could not keep their prior.
    """

    prior: Whitening = field(default_factory=nothing)
    shapes: dict[str, torch.Size] = field(default_factory=dict)
    is_whole: bool = True

    @property
    def dim(self) -> int:
        """The length of u, which leaves out those that are fixed."""
        return self.prior.dim

    @property
    def free_prior(self) -> Whitening:
        """The map of those that are not fixed."""
        return free_part(self.prior)

    @cached_property
    def centre(self) -> Tensor:
        """The u (k,) to start from: the prior's median, but the value 1 where a vague prior has no usable one."""
        zeros = torch.zeros(self.dim, dtype=torch.float64)
        medians = self.prior.inv(zeros)
        low, high = self.prior.bounds()
        is_extreme = (low == 0) & (high > 1) & ((medians < 1 / _EXTREME) | (medians > _EXTREME))
        return self.prior(medians.masked_fill(is_extreme, 1.0)).detach() if is_extreme.any() else zeros

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Rows (..., size) in the user's units, as a tensor (..., *shape) for each name."""
        parts = values.split([shape.numel() for shape in self.shapes.values()], dim=-1) if self.shapes else ()
        named = zip(self.shapes.items(), parts, strict=True)
        return {name: part.reshape((*values.shape[:-1], *shape)) for (name, shape), part in named}

    def whiten(self, values: Mapping[str, Any] | None, batch: torch.Size) -> Tensor:
        """u (*batch, k), from the user's values by name. Those that are fixed may be left out."""
        values, medians = dict(values or {}), self.split(self.prior.inv(torch.zeros(self.dim, dtype=torch.float64)))
        free = [name for name, (low, high) in self.split(self.prior.bounds()).items() if (low < high).any()]
        if not set(free) <= set(values) <= set(self.shapes):
            raise ValueError(f"unknowns must be a dict with the names {free}; got {list(values)}.")
        parts = [torch.empty(*batch, 0, dtype=torch.float64)]
        for name, shape in self.shapes.items():
            value = values.get(name, medians[name])
            value = (value if isinstance(value, Tensor) else as_tensor(value, f"unknowns[{name!r}]")).cpu().double()
            if value.shape not in (shape, batch + shape):
                raise ValueError(
                    f"unknowns[{name!r}] has shape {tuple(value.shape)}; expected {tuple(shape)} or {(*batch, *shape)}."
                )
            parts.append(value.expand(batch + shape).reshape(*batch, shape.numel()))
        return self.prior(torch.cat(parts, dim=-1))


def read_unknowns(unknowns: Any) -> Unknowns:
    """From a dict of priors and fixed numbers, or `None`."""
    if not (unknowns is None or (isinstance(unknowns, Mapping) and all(isinstance(key, str) for key in unknowns))):
        raise TypeError(
            'unknowns must be a dict from the names of the function\'s arguments to priors, such as {"sd": '
            f"HalfNormal(1.0)}}; got {describe(unknowns)}."
        )
    return Unknowns(*read_parts(unknowns, "unknowns")[:2]) if unknowns else Unknowns()
