"""A Pyro model as the prior. Each site is mapped given the earlier ones, so z is free of the model's funnels."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchlis.conventions.seeds import make_generator
from torchlis.priors.chained import Chained
from torchlis.priors.conditionals import free_shape, from_normal, to_normal
from torchlis.priors.copies import Shared
from torchlis.priors.sites import TORCH_ALONE, Site, find_sites, run_model
from torchlis.priors.whitening import Blocks, Diagonal, Whitening, unwrap

_TRIALS = 256  # draws, which show a fault that one in a hundred has
_LOST = 0.1  # the share of them that rounding may keep from coming back
_SAME = 1e-5  # relative: float32 rounds a value by a hundredth of this


class Hierarchy(Whitening):
    """x from u, by running the model. A site in `mapped` has standard normal numbers of that shape in u.

    Any other site depends on none, and has its own value in u. Inputs that the model cannot draw give NaN.
    """

    limits: Tensor

    def __init__(self, model: Callable, sites: dict[str, Site], mapped: dict[str, torch.Size], limits: Tensor) -> None:
        super().__init__()
        self.model = Shared(model)
        self.shapes = {name: site.like.shape for name, site in sites.items()}
        self.dtypes = {name: site.like.dtype for name, site in sites.items()}
        self.mapped = mapped
        self.size = limits.shape[1]
        self.register_buffer("limits", limits)

    def forward(self, x: Tensor) -> Tensor:
        u = self._each_row(partial(self._walk, self.shapes, self._to_free), x)
        with torch.no_grad():
            is_drawn = ((self.inv(u) - x).abs() <= _SAME * x.abs().amax(-1, keepdim=True)).all(-1, keepdim=True)
        return u.masked_fill(~is_drawn, torch.nan)

    def inv(self, z: Tensor) -> Tensor:
        return self._each_row(partial(self._walk, self.shapes | self.mapped, self._to_value), z)

    def bounds(self) -> Tensor:
        return self.limits.to("cpu", torch.float64)

    def _each_row(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        flat = rows.reshape(-1, rows.shape[-1]).cpu().double()
        results = torch.vmap(function)(flat if len(flat) else flat.new_ones(1, flat.shape[1]))
        return results[: len(flat)].reshape(*rows.shape[:-1], results.shape[1]).to(rows)

    def _walk(self, shapes: dict[str, torch.Size], step: Callable, row: Tensor) -> Tensor:
        """One run. At a mapped site, `step` takes its part of the row to its value and its part of the result."""
        pieces = dict(zip(shapes, row.split([shape.numel() for shape in shapes.values()]), strict=True))
        results = []

        def choose(name: str, distribution: Any) -> Tensor:
            piece = pieces[name].reshape(shapes[name])
            value, result = step(distribution, piece) if name in self.mapped else (piece, piece)
            results.append(result.flatten())
            return value.to(self.dtypes[name])

        run_model(self.model.value, choose, "prior")
        return torch.cat(results)

    @staticmethod
    def _to_value(distribution: Distribution, z: Tensor) -> tuple[Tensor, Tensor]:
        value = from_normal(distribution, z)
        return value, value

    @staticmethod
    def _to_free(distribution: Distribution, value: Tensor) -> tuple[Tensor, Tensor]:
        return value, to_normal(distribution, value)


def is_model(prior: Any) -> bool:
    """Whether it is a function, or an object that acts as one, and no distribution or family of them."""
    is_scipy = any(kind.__module__.startswith("scipy.") for kind in type(prior).__mro__)
    return callable(prior) and not isinstance(prior, type | Distribution) and not is_scipy


def read_model(
    model: Callable, title: str, whiten: Callable[[Distribution, str], Whitening]
) -> tuple[Whitening, dict[str, torch.Size], Tensor]:
    """A model's map, the shape of each site, and an empty tensor like its draws. `whiten` maps one distribution."""
    try:
        inspect.signature(model).bind()
    except TypeError:
        raise TypeError(
            f"{title} is a function that needs arguments, but a Pyro model as the prior takes none. Bind them with "
            "functools.partial. If it is your forward model, that comes first: InverseProblem(forward, prior, ...)."
        ) from None
    sites = find_sites(model, title)
    mapped = {name: shape for name, site in sites.items() if (shape := _mapped_shape(site, name, title)) is not None}
    parts = {
        name: _standard(mapped[name].numel()) if name in mapped else whiten(site.distribution, f"{title}[{name!r}]")
        for name, site in sites.items()
    }
    limits = torch.cat([sites[name].bounds if name in mapped else part.bounds() for name, part in parts.items()], dim=1)
    whitening = Chained(Hierarchy(model, sites, mapped, limits), Blocks(list(parts.values())))
    shapes = {name: site.like.shape for name, site in sites.items()}
    _try_out(whitening, shapes, title)
    is_double = any(site.like.dtype == torch.float64 for site in sites.values())
    like = torch.empty(0, dtype=torch.float64 if is_double else torch.float32)
    return whitening, shapes, like


def _mapped_shape(site: Site, name: str, title: str) -> torch.Size | None:
    """That of the site's normal numbers, unless it can be whitened as a prior of its own."""
    shape = free_shape(site.distribution)
    if site.is_dependent and shape is None:
        raise ValueError(
            f"{title} has the site {name!r}, a {type(unwrap(site.distribution)).__name__} that depends on other sites. "
            "Only Gaussians, Dirichlets, torch's usual families and transforms of those can. Draw it with constant "
            "arguments, and shift or scale it in your forward model."
        )
    is_tied = shape is not None and shape.numel() < site.like.numel()
    return shape if site.is_dependent or is_tied else None


def _standard(size: int) -> Whitening:
    return Diagonal(torch.zeros(size, dtype=torch.float64), torch.ones(size, dtype=torch.float64))


def _try_out(whitening: Whitening, shapes: dict[str, torch.Size], title: str) -> None:
    z = whitening.draw(_TRIALS, make_generator(0, "prior"))
    try:
        x = whitening.inv(z)
        again = whitening.inv(z)
        back = whitening(x)
    except (RuntimeError, LookupError, NotImplementedError) as error:
        raise ValueError(
            f"{title} is a Pyro model that cannot be run on many draws at once. {TORCH_ALONE} Torch says: {error}"
        ) from error
    if len(entries := x.isnan().any(0).nonzero()):
        ends = torch.tensor([shape.numel() for shape in shapes.values()]).cumsum(0)
        raise ValueError(
            f"{title} has the site {list(shapes)[int((ends <= entries[0]).sum())]!r}, whose arguments are out of range "
            "in some draws. Keep them valid for all values of the sites before it."
        )
    if not torch.equal(x, again):
        raise ValueError(f"{title} is a Pyro model with other random numbers in it. Draw only through pyro.sample.")
    if back.isnan().any(1).double().mean() > _LOST:
        raise ValueError(f"{title} is a Pyro model with a transform that its inverse does not undo. Use a bijection.")
