"""Whether a distribution does what its class, its transforms and its own density say."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Transform, biject_to

from torchlis.conventions.seeds import borrowed_globals, make_generator, normal, uniform
from torchlis.priors.copies import in_float64
from torchlis.priors.supports import row_log_prob, stated_support
from torchlis.priors.whitening import Whitening, shape_of

_LIBRARIES = ("torch.distributions.", "pyro.distributions.torch.", "torchlis.")  # whose maps our tests check
_METHODS = {"sample", "rsample", "log_prob"}
_FEWEST_DRAWS, _MOST_DRAWS = 100, 4000  # the most show a twentieth of the mass in the wrong place
_NUMBERS = 2**20  # in all draws, which then take a fraction of a second
_COLUMNS = 64
_LEVELS = (0.005, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.995)
_SURE = 7.0  # standard errors: by Hoeffding's bound, fewer than one sound prior in 10⁷ fails any of its comparisons
_STEPS = 12  # of each chain, of which about half are accepted
_WIDER = 3.0  # times the draws' spread, which reaches some ten sd into a Gaussian's tails
_SAME = 1e-4  # nats, or sd: far above rounding, and far below what a posterior shows


def is_library(distribution: Distribution) -> bool:
    """Whether none of its code is the user's."""
    return _is_library_class(type(distribution)) and _METHODS.isdisjoint(vars(distribution))


def as_library(distribution: Distribution) -> Distribution | None:
    """The distribution as the class of torch that it derives from, if it draws and scores as that does."""
    if is_library(distribution):
        return distribution
    family = next(kind for kind in type(distribution).__mro__ if _is_library_class(kind))
    parent: Distribution = object.__new__(family)
    vars(parent).update({key: value for key, value in vars(distribution).items() if key not in _METHODS})
    try:
        return parent if _act_alike(in_float64(distribution), in_float64(parent)) else None
    except (AttributeError, NotImplementedError, RuntimeError, ValueError):  # the parent alone does not work
        return None


def is_one_to_one(bijection: Transform, base: Whitening, shape: torch.Size) -> bool:
    """Whether draws of the base come back through a transform, but for those that it rounds to one value."""
    count = min(_NUMBERS // base.size + 2, _FEWEST_DRAWS)
    u = base.inv(base.draw(count, make_generator(0, "agreement"))).reshape(count, *shape)
    try:
        x = bijection(u)
        back = bijection.inv(x.clone())  # a clone, or a transform would answer from its cache
    except (KeyError, NotImplementedError):
        return False
    is_lost = ~((back - u).abs() <= _SAME * u.std(0))
    between = torch.where(back.isfinite(), (u + back) / 2, u)
    is_flat = torch.isclose(bijection(between), x, rtol=_SAME, atol=torch.finfo(torch.float32).tiny)
    return not x.isnan().any() and not (is_lost.reshape(count, -1).any(1) & ~is_flat.reshape(count, -1).all(1)).any()


def draws_follow_density(whitening: Whitening) -> bool:
    """Whether the map's `draw` and its `log_density` are of one distribution.

    If so, Metropolis chains that start at draws end at draws. Their steps are differences of other draws, at full
    length half of the time, so that they also pass between modes.
    """
    generator = make_generator(0, "agreement")
    z = whitening.draw(2 * _count(whitening.size), generator)
    z = z[z.isfinite().all(1)]
    start, others = z[: len(z) // 2], z[len(z) // 2 :]
    first = whitening.log_density(start)
    if not first.isfinite().any():
        return False
    end, last = _metropolis(whitening.log_density, start, first, others, generator)
    return _are_exchangeable(torch.column_stack([start, first]), torch.column_stack([end, last]))


def _is_library_class(kind: type) -> bool:
    return f"{kind.__module__}.".startswith(_LIBRARIES)


def _count(size: int) -> int:
    return min(max(_NUMBERS // size, _FEWEST_DRAWS), _MOST_DRAWS)


def _act_alike(own: Distribution, parent: Distribution) -> bool:
    count = _count(shape_of(parent).numel())
    with borrowed_globals(make_generator(0, "agreement")):
        ours = parent.sample((count,))
        theirs = own.sample((count,)).double()
    if theirs.shape != ours.shape:
        return False
    scores = [row_log_prob(parent, draws) for draws in (ours, theirs)]
    gaps = (row_log_prob(own, ours) - scores[0])[scores[0].isfinite()]
    if not ((gaps - gaps.median()).abs() <= _SAME).all():
        return False
    tables = (
        torch.column_stack([x.reshape(count, -1), score]) for x, score in zip((ours, theirs), scores, strict=True)
    )
    return _are_exchangeable(*tables) and not _is_cut(own, parent, ours)


def _is_cut(own: Distribution, parent: Distribution, draws: Tensor) -> bool:
    """Whether the distribution ends in the parent's tails, farther out than draws go."""
    bijection = biject_to(stated_support(parent))
    free = bijection.inv(draws)
    centre = free.median(0).values
    far = bijection(centre + _WIDER * (free - centre))
    inside = [
        (row_log_prob(each, far) > -torch.inf) & stated_support(each).check(far).reshape(len(far), -1).all(1)
        for each in (parent, own)
    ]
    return bool((inside[0] & ~inside[1]).any())


def _metropolis(
    log_density: Callable[[Tensor], Tensor], z: Tensor, scores: Tensor, others: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    for _ in range(_STEPS):
        pairs = others[torch.randint(len(others), (2, len(z)), generator=generator)]
        short = normal(generator, len(z), 1) / z.shape[1] ** 0.5
        lengths = torch.where(uniform(generator, len(z), 1) < 0.5, 1.0, short)
        proposed = z + lengths * (pairs[0] - pairs[1])
        new = log_density(proposed)
        accepted = uniform(generator, len(z)).log() < new - scores
        z = torch.where(accepted[:, None], proposed, z)
        scores = torch.where(accepted, new, scores)
    return z, scores


def _are_exchangeable(first: Tensor, second: Tensor) -> bool:
    """McNemar's test on paired rows (n, k): as many must cross each quantile upwards as downwards."""
    columns = torch.linspace(0, first.shape[1] - 1, min(first.shape[1], _COLUMNS)).round().long()
    both = torch.stack([first[:, columns], second[:, columns]]).nan_to_num(-torch.inf)
    cuts = both.flatten(0, 1).quantile(both.new_tensor(_LEVELS), dim=0, interpolation="nearest")
    crossings = (both[:, :, None] > cuts).double().diff(dim=0)[0]
    return bool((crossings.sum(0).abs() <= _SURE * crossings.abs().sum(0).sqrt()).all())
