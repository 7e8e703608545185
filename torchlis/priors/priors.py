"""From a torch or SciPy distribution, or a dict of them, to the map that whitens it."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    ExpTransform,
    Independent,
    MultivariateNormal,
    Transform,
    TransformedDistribution,
)

from torchlis.conventions.arguments import listed
from torchlis.conventions.labels import Labels, label_text
from torchlis.conventions.seeds import borrowed_globals, make_generator
from torchlis.linalg.memory import require_memory
from torchlis.priors.agreement import as_library, draws_follow_density, is_library, is_one_to_one
from torchlis.priors.copies import Promoted, Shared, in_float64
from torchlis.priors.ensemble import EnsemblePrior
from torchlis.priors.fixed import PartlyFixed
from torchlis.priors.hierarchy import is_model, read_model
from torchlis.priors.mapped import MappedPrior
from torchlis.priors.marginals import whiten_marginals
from torchlis.priors.modes import Modes
from torchlis.priors.scipy_priors import Entries, read_scipy, whiten_neighbours
from torchlis.priors.supports import onto_support, row_log_prob, stated_support
from torchlis.priors.uncertain import refuse_unknown_variogram
from torchlis.priors.whitening import (
    GAUSSIANS,
    Blocks,
    Triangular,
    Whitening,
    join,
    shape_of,
    whiten_gaussian,
)


class Transformed(Whitening):
    """x = T(u), for a bijection T on draws of the given shape, and u whitened by `base`."""

    def __init__(self, base: Whitening, bijection: Transform, shape: torch.Size) -> None:
        super().__init__()
        self.base, self.shape, self.size, self.is_exact = base, shape, base.size, base.is_exact
        self.bijection = Shared(bijection)

    def forward(self, x: Tensor) -> Tensor:
        shaped = x.reshape((*x.shape[:-1], *self.bijection.value.forward_shape(self.shape)))
        return self.base(self.bijection.value.inv(shaped.double()).reshape(x.shape).to(x))

    def inv(self, z: Tensor) -> Tensor:
        return self._map(self.base.inv(z))

    def correction(self, z: Tensor) -> Tensor:
        return self.base.correction(z)

    def draw(self, count: int, generator: Generator) -> Tensor:
        return self.base.draw(count, generator)

    def bounds(self) -> Tensor:
        if self.bijection.value.domain.event_dim > 0:
            return super().bounds()
        ends = self._map(self.base.bounds()).sort(dim=0).values
        return torch.where(ends.isnan().any(0), super().bounds(), ends)

    def modes(self) -> Modes:
        return self.base.modes()

    def _map(self, u: Tensor) -> Tensor:
        shaped = u.reshape((*u.shape[:-1], *self.shape))
        return self.bijection.value(shaped.double()).reshape(u.shape).to(u)


class Corrected(Transformed):
    """Any density with `sample` and `log_prob`, such as a mixture.

    Its support is mapped onto all of space, where it is whitened by its mean and covariance.
    What then differs from N(0, I) is the `correction`.
    """

    def __init__(self, distribution: Distribution, name: str) -> None:
        shape = shape_of(distribution)
        require_memory(
            8 * 4 * 10 * shape.numel() ** 2,
            f"{name} is known only by its density, and the draws for its dense covariance",
            "Use a FieldPrior, a LowRankMultivariateNormal, independent marginals, or a transform of one of them.",
        )
        with borrowed_globals(make_generator(0, "prior")):
            draws = distribution.sample((max(10_000, 10 * shape.numel()),)).double()
        bijection = onto_support(distribution, draws)
        _check_square(bijection, bijection.inverse_shape(shape), name)
        free = bijection.inv(draws).reshape(len(draws), -1)
        free = free[free.isfinite().all(1)]
        tril, failed = torch.linalg.cholesky_ex(torch.atleast_2d(free.T.cov()))
        if failed or not tril.isfinite().all():
            raise ValueError(
                f"{name} has draws whose covariance is not positive definite. "
                "Leave out parameters that are fixed or that follow from the others."
            )
        super().__init__(Triangular(free.mean(0), tril), bijection, shape)
        self.distribution, self.is_exact = Shared(distribution), False
        if not draws_follow_density(self):
            raise ValueError(
                f"{name} has a sample and a log_prob that disagree. Make them describe one "
                "distribution, with a log_prob of -inf, or a support, that rules out the values that are never drawn. "
                "For a mixture of parts with different supports, use scipy.stats.Mixture."
            )

    def correction(self, z: Tensor) -> Tensor:
        free = self.base.inv(z).reshape(-1, *self.shape)
        x = self.bijection.value(free)
        terms = row_log_prob(self.distribution.value, x), self.bijection.value.log_abs_det_jacobian(free, x)
        log_density = sum(term.reshape(len(x), -1).sum(1) for term in terms)
        return torch.as_tensor(log_density).reshape(z.shape[:-1]) + 0.5 * z.square().sum(-1)

    def draw(self, count: int, generator: Generator) -> Tensor:
        with borrowed_globals(generator):
            return self(self.distribution.value.sample((count,)).double().reshape(count, -1))


class OfLogarithm(NamedTuple):
    """A parameter whose natural logarithm has this prior."""

    prior: Any


class Named(NamedTuple):
    """A prior for many scalar parameters, or a list of them for groups, with a name for each parameter."""

    names: list[str]
    prior: Any


def read_prior(prior: Any) -> tuple[Whitening, dict[str, torch.Size], Tensor]:
    """Return the prior's whitening, the shape of each named part, and an empty tensor like its draws."""
    whitening, shapes, like = read_parts(prior, "prior")
    if not whitening.dim:
        raise ValueError("prior is an empty dict, or fixes every parameter. Give a distribution for one or more.")
    if not whitening.is_exact:
        refuse_unknown_variogram(whitening, "A prior with a part that is known only by its density")
    return whitening, shapes, like


def read_parts(prior: Any, title: str) -> tuple[Whitening, dict[str, torch.Size], Tensor]:
    """The same for the argument `title`, which may fix everything."""
    if isinstance(prior, Named):
        return _read_named(prior, title)
    if is_model(prior):
        whitening, shapes, like = read_model(prior, title, _whiten_copy)
        whitening.labels = _labels_of(shapes, shapes)
        return whitening, shapes, like
    named = isinstance(prior, Mapping) or (hasattr(prior, "axes") and prior.ndim == 1 and prior.dtype == object)
    parts = list(prior.items()) if named else [("x", prior)]
    pieces, shapes, values, like = [], {}, [], torch.empty(0, dtype=torch.float32)
    for key, part in parts:
        name = f"{title}[{key!r}]" if named else title
        if str(key) in shapes:
            raise ValueError(f"{name} is given twice. Give each parameter a name of its own.")
        if named and (value := _fixed_value(part, name)) is not None:
            shapes[str(key)] = torch.Size()
        else:
            piece, shapes[str(key)], draw = _read_part(part, name)
            pieces.append(piece)
            value, like = math.nan, draw.new_empty(0, dtype=torch.promote_types(like.dtype, draw.dtype))
        values.append(torch.full((shapes[str(key)].numel(),), value, dtype=torch.float64))
    maps = whiten_neighbours(pieces)
    whitening = Blocks(maps) if maps and len(parts) > 1 else join(maps)  # plots tell named parts by their `Blocks`
    if len(pieces) < len(parts):
        whitening = PartlyFixed(whitening, torch.cat(values))
    if named:
        whitening.labels = _labels_of([key for key, _ in parts], shapes)
    elif isinstance(prior, EnsemblePrior) and prior._labels is not None:
        whitening.labels = Labels(prior._labels.keys, prior._labels.sizes)
        shapes = _shapes_of(whitening.labels)
    return whitening, shapes, like


def _read_named(named: Named, title: str) -> tuple[Whitening, dict[str, torch.Size], Tensor]:
    prior = named.prior._in_order(named.names) if isinstance(named.prior, EnsemblePrior) else named.prior
    groups = [read_parts(group, title) for group in (prior if isinstance(prior, list) else [prior])]
    whitening = join([group[0] for group in groups])
    if whitening.size != len(named.names):
        raise ValueError(
            f"{title} has {whitening.size} entries; expected {len(named.names)}, for {listed(named.names)}."
        )
    own = whitening.labels.names if whitening.labels else []
    if own != named.names and not set(own).isdisjoint(named.names):
        raise ValueError(f"{title} has the parameters {listed(own)}; expected {listed(named.names)}, in that order.")
    whitening.labels = Labels(tuple(named.names))
    return whitening, _shapes_of(whitening.labels), groups[0][2]


def _labels_of(keys: Iterable, shapes: dict[str, torch.Size]) -> Labels:
    return Labels(tuple(map(label_text, keys)), tuple(shape.numel() if shape else None for shape in shapes.values()))


def _shapes_of(labels: Labels) -> dict[str, torch.Size]:
    sizes = labels.sizes or [None] * len(labels.keys)
    return {key: torch.Size([] if size is None else [size]) for key, size in zip(labels.keys, sizes, strict=True)}


def _fixed_value(part: Any, name: str) -> float | None:
    """The number that stands in place of a distribution, if one does."""
    number = part.item() if getattr(part, "shape", None) == () and hasattr(part, "item") else part
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        return None
    if not math.isfinite(number):
        raise ValueError(f"{name} is {number}. Fix the parameter at a finite number, or give it a distribution.")
    return float(number)


def _read_part(part: Any, name: str) -> tuple[Entries | Whitening, torch.Size, Tensor]:
    """One distribution's map or entries, the shape of its draws, and a tensor with their dtype and device."""
    if isinstance(part, OfLogarithm):
        piece, shape, draw = _read_part(part.prior, name)
        return Transformed(join(whiten_neighbours([piece])), ExpTransform(), shape), shape, draw
    if is_model(part):
        raise TypeError(
            f"{name} is a function. A Pyro model must be the whole prior, so make the other parameters sites of it."
        )
    if not isinstance(part, Distribution):
        piece, shape = read_scipy(part, name)
        return piece, _nonempty(shape, name), torch.empty(0, dtype=torch.float64)
    shape = _nonempty(shape_of(part), name)
    whitening = _whiten_copy(part, name)
    with borrowed_globals(make_generator(0, "prior")):
        return whitening, shape, part.sample()


def _nonempty(shape: torch.Size, name: str) -> torch.Size:
    if shape.numel() == 0:
        raise ValueError(f"{name} has shape {tuple(shape)}. Give at least one parameter.")
    return shape


def _whiten_copy(distribution: Distribution, name: str) -> Whitening:
    is_dense = isinstance(distribution, MultivariateNormal) and is_library(distribution)  # two large matrices to copy
    private = distribution if is_dense else in_float64(distribution)
    try:
        return _whiten(private, name)
    except RuntimeError:  # torch's error for mixed dtypes. Any other cause raises again
        return _whiten(Promoted(private), name)


def _whiten(distribution: Distribution, name: str) -> Whitening:
    if stated_support(distribution).is_discrete:
        raise ValueError(f"{name} is {type(distribution).__name__}, which is discrete. Use a continuous prior.")
    known = as_library(distribution)
    if known is not None and (whitening := _whiten_known(known, name)) is not None:
        return whitening
    try:
        return Corrected(distribution, name)
    except (KeyError, NotImplementedError) as error:
        raise TypeError(
            f"{name} lacks sample or log_prob, or a bijection onto its support, or the inverse of a transform. "
            "Give a proper distribution that has them."
        ) from error


def _whiten_known(distribution: Distribution, name: str) -> Whitening | None:
    """The map that follows from the class of a library's distribution, if one does."""
    if isinstance(distribution, Independent):
        return _whiten(distribution.base_dist, name)
    if isinstance(distribution, MappedPrior):
        return distribution._map
    if isinstance(distribution, GAUSSIANS):
        return whiten_gaussian(distribution, name)
    if (marginals := whiten_marginals(distribution, name)) is not None:
        return marginals
    if isinstance(distribution, TransformedDistribution) and all(t.bijective for t in distribution.transforms):
        bijection = ComposeTransform(distribution.transforms)
        shape = shape_of(distribution.base_dist)
        _check_square(bijection, shape, name)
        base = _whiten(distribution.base_dist, name)
        if is_one_to_one(bijection, base, shape):
            return Transformed(base, bijection, shape)
    return None


def _check_square(bijection: Transform, shape: tuple[int, ...], name: str) -> None:
    free, total = torch.Size(shape).numel(), torch.Size(bijection.forward_shape(shape)).numel()
    if free != total:
        raise ValueError(
            f"{name} has {total} entries but only {free} degrees of freedom. Put the prior on free "
            "parameters and constrain them in the model. A Dirichlet can be a site of a Pyro model instead."
        )
