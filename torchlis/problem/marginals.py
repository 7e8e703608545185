"""Independent marginals as x = F⁻¹(Φ(z)), accurate in both tails."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchlis.conventions.arguments import check_choice
from torchlis.problem.whitening import Whitening

# For each torch family: SciPy's name for it, then its shape parameters, location and scale there.
_FAMILIES: dict[type, tuple[str, Callable[[Any], tuple]]] = {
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
_FARTHEST = 30.0  # Φ(−30) = 5e-198, so that even a Cauchy quantile stays finite


class Marginals(Whitening):
    """Independent entries from one SciPy family, with `arguments` (k, d) for its k parameters."""

    arguments: Tensor

    def __init__(self, family: str, arguments: Tensor) -> None:
        super().__init__()
        check_choice(family, "family", [name for name, _ in _FAMILIES.values()])
        self.family, self.size = family, arguments.shape[1]
        self.register_buffer("arguments", arguments)

    def forward(self, x: Tensor) -> Tensor:
        return _Elementwise.apply(x, self.arguments, self._to_normal)[0]

    def inv(self, z: Tensor) -> Tensor:
        return _Elementwise.apply(z, self.arguments, self._from_normal)[0]

    def bounds(self) -> Tensor:
        return torch.from_numpy(np.stack(self._law().support(*self.arguments.cpu().double().numpy())))

    def extra_repr(self) -> str:
        return f"{self.family}, size={self.size}"

    def _law(self) -> Any:
        from scipy import stats

        return getattr(stats, self.family)

    def _to_normal(self, x: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtri

        below, above = self._law().cdf(x, *arguments), self._law().sf(x, *arguments)
        z = np.where(below < above, ndtri(below), -ndtri(above)).clip(-_FARTHEST, _FARTHEST)
        return z, np.exp(-self._log_slope(x, z, arguments))

    def _from_normal(self, z: np.ndarray, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        z = z.clip(-_FARTHEST, _FARTHEST)
        tail = ndtr(-np.abs(z))
        x = np.where(z < 0, self._law().ppf(tail, *arguments), self._law().isf(tail, *arguments))
        return x, np.exp(self._log_slope(x, z, arguments))

    def _log_slope(self, x: np.ndarray, z: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """log dx/dz = log φ(z) − log p(x); flat where x has rounded onto a bound."""
        slope = -0.5 * (z**2 + np.log(2 * np.pi)) - self._law().logpdf(x, *arguments)
        return np.where(np.isfinite(slope), slope, -(_FARTHEST**2) / 2)


class _Elementwise(torch.autograd.Function):
    """Bring into autograd a NumPy function that returns its values and their derivatives."""

    @staticmethod
    def forward(points: Tensor, arguments: Tensor, function: Callable) -> tuple[Tensor, Tensor]:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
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
        return _Elementwise.apply(points.movedim(in_dims[0], 0), *rest), (0, 0)


def whiten_marginals(distribution: td.Distribution, name: str) -> Marginals | None:
    """The exact map for a family that SciPy knows, else `None`."""
    for kind, (family, read) in _FAMILIES.items():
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
