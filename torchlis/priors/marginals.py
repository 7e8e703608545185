"""Independent marginals as x = F⁻¹(Φ(z)), accurate in both tails."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchlis.priors.quantile_table import FARTHEST
from torchlis.priors.whitening import Whitening

# For each torch family: SciPy's name for it, then its shape parameters, location and scale there.
FAMILIES: dict[type, tuple[str, Callable[[Any], tuple]]] = {
    td.Uniform: ("uniform", lambda d: (d.low, d.high - d.low)),
    td.Exponential: ("expon", lambda d: (0, 1 / d.rate)),
    td.Gamma: ("gamma", lambda d: (d.concentration, 0, 1 / d.rate)),
    td.InverseGamma: ("invgamma", lambda d: (d.concentration, 0, d.rate)),
    td.Beta: ("beta", lambda d: (d.concentration1, d.concentration0, 0, 1)),
    td.StudentT: ("t", lambda d: (d.df, d.loc, d.scale)),
    td.Cauchy: ("cauchy", lambda d: (d.loc, d.scale)),
    td.HalfCauchy: ("halfcauchy", lambda d: (0, d.scale)),
    td.HalfNormal: ("chi", lambda d: (1, 0, d.scale)),  # SciPy's halfnorm loses the lower tail
    td.Laplace: ("laplace", lambda d: (d.loc, d.scale)),
    td.Gumbel: ("gumbel_r", lambda d: (d.loc, d.scale)),
    td.FisherSnedecor: ("f", lambda d: (d.df1, d.df2, 0, 1)),
}
_PROBES = np.linspace(-FARTHEST, FARTHEST, 40)[:, None]  # a function that loses a tail is wrong from |z| = 8 or less
_ROUNDING = 64 * np.finfo(float).eps  # of x: SciPy's formulas, such as exp(log a + …), lose some tens of ulps
_ROUND_TRIP = 1e-9  # in z: as close as a table comes


@cache
def scipy_families() -> dict[str, Any]:
    """The continuous families of `scipy.stats`, by name."""
    from scipy import stats

    return {name: family for name, family in vars(stats).items() if isinstance(family, stats.rv_continuous)}


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the overflows and underflows that the far tails bring."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


class Marginals(Whitening):
    """Independent entries from one SciPy family, with `arguments` (k, d) for its k parameters.

    The family is a name in `scipy.stats`, or an object with code of its own, which cannot be saved.
    """

    arguments: Tensor

    def __init__(self, family: Any, arguments: Tensor) -> None:
        super().__init__()
        if isinstance(family, str) and family not in scipy_families():
            raise ValueError(f"{family!r} is not a continuous family of scipy.stats.")
        self.family, self.size = family, arguments.shape[1]
        self.register_buffer("arguments", arguments)

    def forward(self, x: Tensor) -> Tensor:
        return self._map(x, "to_normal")

    def inv(self, z: Tensor) -> Tensor:
        return self._map(z, "from_normal")

    def bounds(self) -> Tensor:
        return torch.from_numpy(np.stack(self._law().support(*self.arguments.cpu().double().numpy())))

    def is_accurate(self) -> Tensor:
        """For each entry, whether z comes back from x, up to the rounding of x, all the way into both tails."""
        standard = self.arguments.cpu().double().numpy().copy()
        standard[-2:] = [[0.0], [1.0]]
        standard, choice = np.unique(standard, axis=1, return_inverse=True)
        try:
            with quietly():
                x = self.from_normal(_PROBES, standard)[0]
                blur = _ROUNDING * np.abs(x) + np.finfo(float).tiny
                least, most = (self.to_normal(x + side * blur, standard)[0] for side in (-1, 1))
        except (ArithmeticError, ValueError, RuntimeError):  # some of SciPy's functions raise in the far tails
            return torch.zeros(self.size, dtype=torch.bool)
        agrees = np.isfinite(x) & (least <= _PROBES + _ROUND_TRIP) & (most >= _PROBES - _ROUND_TRIP)
        return torch.from_numpy(agrees.all(0)[choice.ravel()])

    def extra_repr(self) -> str:
        return f"{self.family if isinstance(self.family, str) else 'own family'}, size={self.size}"

    def _map(self, points: Tensor, method: str) -> Tensor:
        """Tensors with no values need an operator, which knows a family only by name and has no forward derivatives."""
        if (torch.compiler.is_compiling() or points.is_meta) and isinstance(self.family, str):
            return _operator(points, self.arguments, type(self).__name__, self.family, method)[0]
        return Elementwise.apply(points, self.arguments, getattr(self, method))[0]

    def _law(self) -> Any:
        return scipy_families()[self.family] if isinstance(self.family, str) else self.family

    def to_normal(self, x: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtri

        below, above = self._law().cdf(x, *arguments), self._law().sf(x, *arguments)
        z = np.where(below < above, ndtri(below), -ndtri(above)).clip(-FARTHEST, FARTHEST)
        return z, np.exp(-self._log_slope(x, z, arguments))

    def from_normal(self, z: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        z = z.clip(-FARTHEST, FARTHEST)
        tail = ndtr(-np.abs(z))
        x = np.where(z < 0, self._law().ppf(tail, *arguments), self._upper_quantile(tail, arguments))
        x = x.clip(*self._law().support(*arguments))
        return x, np.exp(self._log_slope(x, z, arguments))

    def _upper_quantile(self, tail: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        if self.family == "truncnorm":  # its `isf` stops at z = 8, and its mirror image saves a table for each entry
            low, high, loc, scale = arguments
            return -self._law().ppf(tail, -high, -low, -loc, scale)
        return self._law().isf(tail, *arguments)

    def _log_slope(self, x: np.ndarray, z: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """log dx/dz = log φ(z) − log p(x); flat where x has rounded onto a bound."""
        slope = -0.5 * (z**2 + np.log(2 * np.pi)) - self._law().logpdf(x, *arguments)
        return np.where(np.isfinite(slope), slope, -(FARTHEST**2) / 2)


class Elementwise(torch.autograd.Function):
    """Bring into autograd a NumPy function that returns its values and their derivatives."""

    @staticmethod
    def forward(points: Tensor, arguments: Tensor, function: Callable) -> tuple[Tensor, Tensor]:
        with quietly():
            values, slopes = function(points.detach().cpu().double().numpy(), arguments.cpu().double().numpy())
        return torch.from_numpy(values).to(points), torch.from_numpy(slopes).to(points)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output[1])
        ctx.save_for_forward(output[1])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
        return tangent * ctx.saved_tensors[0], torch.full_like(tangent, torch.nan)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, second: Tensor | None) -> tuple[Tensor | None, None, None]:
        if second is not None:
            raise NotImplementedError("this prior's quantile function has first derivatives only.")
        return None if gradient is None else gradient * ctx.saved_tensors[0], None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple, points: Tensor, *rest: Any) -> tuple:
        return Elementwise.apply(points.movedim(in_dims[0], 0), *rest), (0, 0)


@torch.library.custom_op("torchlis::marginals", mutates_args=())
def _operator(points: Tensor, arguments: Tensor, kind: str, family: str, method: str) -> tuple[Tensor, Tensor]:
    marginals = _rebuilt(kind, family, tuple(map(tuple, arguments.tolist())))
    values, slopes = Elementwise.forward(points, arguments, getattr(marginals, method))
    return values.contiguous(), slopes.contiguous()


_operator.register_fake(lambda points, *rest: (points.new_empty(points.shape), points.new_empty(points.shape)))
_operator.register_autograd(
    lambda ctx, gradient, _: (gradient * ctx.saved_tensors[0], None, None, None, None),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(output[1]),
)


@lru_cache
def _rebuilt(kind: str, family: str, arguments: tuple) -> Marginals:
    """Kept, since a subclass may have tables to make."""
    build = {each.__name__: each for each in Marginals.__subclasses__()}.get(kind, Marginals)
    return build(family, torch.tensor(arguments, dtype=torch.float64))


def whiten_marginals(distribution: td.Distribution, name: str) -> Marginals | None:
    """The exact map for a family that SciPy knows, else `None`."""
    for kind, (family, read) in FAMILIES.items():
        if isinstance(distribution, kind):
            values = [torch.as_tensor(value, dtype=torch.float64) for value in read(distribution)]
            arguments = torch.stack([value.expand(distribution.batch_shape).flatten() for value in values])
            marginals = Marginals(family, arguments)
            if not arguments.isfinite().all() or marginals.bounds().isnan().any():
                raise ValueError(
                    f"{name} is {distribution}, whose parameters are infinite or out of range. "
                    "Give finite ones that make a proper distribution."
                )
            return marginals
    return None
