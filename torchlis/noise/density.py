"""The one place where the function of an `ObservationModel` is called."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal, Normal, constraints
from torch.overrides import TorchFunctionMode

from torchlis.conventions.arguments import describe
from torchlis.conventions.contexts import autograd
from torchlis.conventions.seeds import borrowed_globals
from torchlis.linalg.sizes import unexpanded
from torchlis.noise.ranges import mark_undefined
from torchlis.noise.unknowns import Unknowns
from torchlis.priors.copies import unvalidated
from torchlis.priors.interpolated import quick_inverse
from torchlis.priors.whitening import shape_of, unwrap

JOINT_GAUSSIANS = MultivariateNormal, LowRankMultivariateNormal


class Misdefined(ValueError):
    """The function's result is of no use at any outputs."""


class Density:
    """p(y | outputs, u), for outputs (..., m) in the user's units and whitened unknowns u (..., k) that broadcast.

    `examine` makes one, and sets the attributes.

    Attributes:
        data: y (d_y,), with a stand-in where it is not `observed`.
        is_paired: Whether each datum has the output in its own place, as it does unless a `size` m is given.
        used: Marks the outputs (m,) that the observed data depend on. The others are forecasts.
        reference: What the working Gaussian takes for the data (m,): y if they are paired, and else 0.
        anchor: Outputs (m,) at which the data are possible, and likely if paired. They stand in for the forecasts.
        limits: Outputs (2, m) just inside the walls at 0 and 1, where the distribution has such; else `None`.
        is_coupled: Whether the density of one entry depends on the output of another.
        shares_unknowns: Whether rows with the same unknowns may be given one copy of them, which saves factorisations.
        is_examined: Whether the function is known to work, so that an error of its own means a likelihood of zero.
        dtype: That of the function's arguments.
    """

    def __init__(
        self, function: Callable[..., Distribution], unknowns: Unknowns, observation: Tensor, size: int | None = None
    ) -> None:
        self.function, self.unknowns, self.observed = function, unknowns, ~observation.isnan()
        self.has_gaps, self._to_user = not self.observed.all(), quick_inverse(unknowns.prior)
        self.data = observation.nan_to_num(float(observation.nanmedian()))
        self.is_paired = size is None
        self.used = self.observed if size is None else torch.ones(size, dtype=torch.bool)
        self.reference = self.anchor = self.data if size is None else self.data.new_zeros(size)
        self.limits: Tensor | None = None
        self.is_coupled = self.shares_unknowns = self.is_examined = False
        self.dtype = torch.float64

    def distribution(self, outputs: Tensor, values: Tensor) -> Distribution:
        """Of all entries, for unknowns (..., size) in the user's units. Call it, and use it, under `unvalidated`."""
        batch = np.broadcast_shapes(outputs.shape[:-1], values.shape[:-1])
        values = values if self.shares_unknowns else values.expand(*batch, -1)
        named = self.unknowns.split(values.to(self.dtype))
        named = {name: value if self.unknowns.shapes[name] else value[..., None] for name, value in named.items()}
        result = self.function(outputs := outputs.to(self.dtype).expand(*batch, -1), **named)
        if not isinstance(result, Distribution):
            raise TypeError(
                f"the function of the ObservationModel returned {describe(result)}. Return a torch distribution of "
                "the data, such as torch.distributions.Normal(outputs, sd), and not a log-density or one of SciPy's."
            )
        return self._of_the_data(unwrap(result), outputs.shape)

    def of_observed(self, outputs: Tensor, u: Tensor) -> Distribution:
        """The same for whitened unknowns. A joint distribution is that of the observed entries alone."""
        outputs = outputs if self.used.all() else torch.where(self.used, outputs, self.anchor)
        whole = self.distribution(outputs, self._to_user(u))
        return _marginal(whole, self.observed) if self.has_gaps and whole.event_shape else whole

    def terms(self, outputs: Tensor, u: Tensor, data: Tensor | None = None) -> Tensor:
        """The log-density of each entry (..., d_y), 0 where none is observed; or of a joint distribution (..., 1).

        It is NaN where the distribution is not defined, and −Inf where the data are outside its support. Other `data`
        are taken as they are.
        """
        with unvalidated():
            try:
                distribution = self._factorised(outputs, u)
                value = (self.data if data is None else data).to(self.dtype)
                is_joint = bool(distribution.event_shape)
                terms = _log_prob(distribution, value := value[..., self.observed] if is_joint else value).double()
            except (ValueError, torch.linalg.LinAlgError) as error:
                if isinstance(error, Misdefined) or not self.is_examined:
                    raise
                return self._row_by_row(outputs, u, data)
        if data is None and (inside := _is_inside(distribution, value)) is not None and not inside.all():
            terms = terms.masked_fill(~inside, -torch.inf)
        terms = mark_undefined(distribution, terms)
        return terms[..., None] if is_joint else terms.masked_fill(~self.observed, 0) if self.has_gaps else terms

    def log_prob(self, outputs: Tensor, u: Tensor, data: Tensor | None = None) -> Tensor:
        """Of all the data, or of other `data`; shape (...). It is −Inf where it is not defined."""
        values = self.terms(outputs, u, None if data is None else data.where(self.observed, self.data)).sum(-1)
        return values.masked_fill(~values.isfinite(), -torch.inf)

    @autograd()
    def slopes(self, outputs: Tensor, u: Tensor, weights: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The terms, and the gradient (..., m) in the outputs of their weighted sum."""
        terms = self.terms(outputs := outputs.detach().clone().requires_grad_(), u.detach().clone())
        return terms.detach(), torch.autograd.grad((terms * weights).sum(), outputs)[0]

    def simulate(self, outputs: Tensor, values: Tensor, generator: Generator) -> Tensor:
        """Data (..., d_y) that the outputs could give, for unknowns (..., size) in the user's units."""
        with unvalidated(), borrowed_globals(generator):
            return self.distribution(outputs, values).sample().double()

    def clamp(self, outputs: Tensor) -> Tensor:
        """Outputs within the `limits`."""
        return outputs if self.limits is None else outputs.clamp(*self.limits)

    def _of_the_data(self, result: Distribution, given: torch.Size) -> Distribution:
        """The function's result for outputs of the `given` shape. One entry alone may stand for all the data."""
        wanted = torch.Size([*given[:-1], len(self.data)])
        if not self.is_paired and not result.event_shape and result.batch_shape == (*given[:-1], 1) != wanted:
            return result.expand(wanted)
        if shape_of(result) == wanted and len(result.event_shape) <= 1:
            return result
        raise Misdefined(
            f"the function of the ObservationModel got outputs of shape {tuple(given)}, and returned a distribution "
            f"whose draws have shape {tuple(shape_of(result))}; expected {tuple(wanted)}. It is the distribution of "
            "the data, not of the errors. Index with outputs[..., i], as there may be many rows."
            + " If the outputs are not one for each datum, give their number as outputs=."
            * self.is_paired
        )

    def _factorised(self, outputs: Tensor, u: Tensor) -> Distribution:
        """`of_observed`, with NaN in the rows whose covariance has no Cholesky factor."""
        try:
            return self.of_observed(outputs, u)
        except torch.linalg.LinAlgError:
            if not self.is_examined:
                raise
        with _LenientCholesky():
            return self.of_observed(outputs, u)

    def _row_by_row(self, outputs: Tensor, u: Tensor, data: Tensor | None) -> Tensor:
        """One row that the user's own checks or algebra refuse spoils no other."""
        batch = torch.broadcast_shapes(outputs.shape[:-1], u.shape[:-1])
        if batch.numel() == 1:
            return (outputs.sum(-1) + u.sum(-1))[..., None] * torch.nan
        parts = (part.expand(*batch, -1).flatten(0, -2) for part in (outputs, u, data) if part is not None)
        rows = torch.broadcast_tensors(*(self.terms(*row) for row in zip(*parts, strict=True)))
        return torch.stack(rows).unflatten(0, batch)


class _LenientCholesky(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        factor, failed = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
        return factor.masked_fill(failed[..., None, None] > 0, torch.nan)


def _log_prob(distribution: Distribution, value: Tensor) -> Tensor:
    """torch's own Gaussian takes three times as long, since it treats one sd for all entries as one for each."""
    if type(distribution) is not Normal:
        return distribution.log_prob(value)
    precision = unexpanded(distribution.scale).reciprocal()
    residuals = (distribution.loc - value) * precision
    return (precision.log() - math.log(2 * math.pi) / 2).addcmul(residuals, residuals, value=-0.5)


def _marginal(joint: Distribution, kept: Tensor) -> Distribution:
    if isinstance(joint, LowRankMultivariateNormal):
        return type(joint)(
            joint.loc[..., kept], unexpanded(joint.cov_factor, 2)[..., kept, :], joint.cov_diag[..., kept]
        )
    if isinstance(joint, MultivariateNormal):
        rows = unexpanded(joint.scale_tril, 2)[..., kept, :]
        return MultivariateNormal(joint.loc[..., kept], rows @ rows.mT)
    raise Misdefined(
        f"the observation has NaN, but only a joint Gaussian can leave entries out, and not a {type(joint).__name__}. "
        "Remove those entries from the observation, the model's outputs and the distribution."
    )


def _is_inside(distribution: Distribution, value: Tensor) -> Tensor | None:
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    is_free = support in (constraints.real, constraints.real_vector)
    return None if support is None or is_free or constraints.is_dependent(support) else support.check(value)
