"""Data of which it is only known that they lie beyond a limit, or within a range."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch import distributions as td

from torchlis.conventions.arguments import as_tensor, describe
from torchlis.noise.tails import log_tail
from torchlis.priors.whitening import unwrap

_ROUNDING = 2.0**-24  # relative: a datum is at its limit even if one of the two has been through float32


class Censored(td.Distribution):
    """A distribution whose draws are held at `low` and `high`, as an instrument's are at its detection limits.

    A datum at or beyond a limit says only that the value lay there: its likelihood is P(y ≤ low), or P(y ≥ high).
    Between the limits it has the density of `distribution`.

    Args:
        distribution: That of independent entries before they are censored. It may be a `Normal`, a `LogNormal`, a
            `StudentT`, any distribution of counts, or any that has a `cdf`.
        low: A number, or limits that broadcast against the entries. −Inf or NaN leaves an entry without one.
        high: Likewise, with Inf or NaN for none.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, distribution: td.Distribution, *, low: Any = None, high: Any = None) -> None:
        if not isinstance(distribution, td.Distribution) or unwrap(distribution).event_shape:
            raise TypeError(
                "Censored needs a torch distribution of independent entries, such as Normal(outputs, sd); "
                f"got {describe(distribution)}."
            )
        self.base_dist = unwrap(distribution)
        self.low = _limit(low, "low", -math.inf)
        self.high = _limit(high, "high", math.inf)
        shapes = self.base_dist.batch_shape, self.low.shape, self.high.shape
        try:
            shape = torch.broadcast_shapes(*shapes)
        except RuntimeError:
            raise ValueError(
                f"the distribution, low and high of Censored have the shapes {[tuple(each) for each in shapes]}. Give "
                "one limit for all entries, or one for each."
            ) from None
        if not (self.low < self.high).all():
            raise ValueError("low must be below high in Censored. Give an entry with one limit NaN as its other.")
        if shape != self.base_dist.batch_shape:
            self.base_dist = self.base_dist.expand(shape)
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> Any:
        return td.constraints.real  # an instrument may report any number for what is beyond its limit

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Censored":
        """The same for a larger batch."""
        return Censored(self.base_dist.expand(batch_shape), low=self.low, high=self.high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws with `sample_shape` before the batch shape. Those beyond a limit are at it."""
        return self._held(self.base_dist.sample(torch.Size(sample_shape)))

    def is_censored(self, value: Tensor) -> Tensor:
        """Mark the values that are at or beyond a limit."""
        return _reaches(value, self.high) | _reaches(-value, -self.low)

    def log_prob(self, value: Tensor) -> Tensor:
        """The logarithm of each value's density, or of the probability beyond the limit that it has reached."""
        held = self._held(value)
        sides = _reaches(value, self.high).to(held) - _reaches(-value, -self.low).to(held)
        return torch.where(sides != 0, log_tail(self.base_dist, held, sides), self.base_dist.log_prob(held))

    def _held(self, value: Tensor) -> Tensor:
        value = value if value.is_floating_point() else value.double()
        return value.clamp(self.low.to(value), self.high.to(value))


class Binned(td.Distribution):
    """A `Normal` whose draws between `bottom` and `top` are only known to lie there."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, normal: td.Normal, bottom: Tensor, top: Tensor) -> None:
        self.normal = normal
        self.centre = (bottom + top) / 2
        self.reach = (top - bottom) / 2
        super().__init__(normal.batch_shape, validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = self.normal.sample(torch.Size(sample_shape))
        return torch.where((draws - self.centre).abs() <= self.reach, self.centre, draws)

    def log_prob(self, value: Tensor) -> Tensor:
        distance = (self.normal.loc - self.centre).abs()  # by symmetry, so that two chances near 1 never cancel
        near = torch.special.log_ndtr((self.reach - distance) / self.normal.scale)
        far = torch.special.log_ndtr((-self.reach - distance) / self.normal.scale)
        within = near + (-(far - near).expm1()).log()
        return torch.where((value - self.centre).abs() <= self.reach, within, self.normal.log_prob(value))


def _limit(value: Any, name: str, none: float) -> Tensor:
    """A tensor keeps its gradient, since a limit may be one of the unknowns."""
    is_ready = isinstance(value, Tensor) and value.is_floating_point()
    limit = value if is_ready else as_tensor(none if value is None else value, name)
    return limit.masked_fill(limit.isnan(), none)


def _reaches(value: Tensor, limit: Tensor) -> Tensor:
    return value >= limit - _ROUNDING * limit.abs()
