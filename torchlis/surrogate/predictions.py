"""What an emulator predicts, and the likelihood of the data under that prediction."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchlis.conventions.arguments import describe
from torchlis.conventions.contexts import autograd
from torchlis.linalg.bases import spectral
from torchlis.linalg.sizes import unexpanded
from torchlis.noise.observations import Observations


class AxisNormal(Distribution):
    """Gaussians N(mean, Q diag(variances) Qᵀ) that share their axes Q, so that no row needs a factorisation.

    Args:
        loc: The means, shape (n, s).
        axes: The orthogonal matrix Q, shape (s, s).
        variances: Along those axes, shape (n, s).
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, axes: Tensor, variances: Tensor) -> None:
        self.loc = loc
        self.axes = axes
        self.variances = variances.expand(loc.shape)
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.variances @ self.axes.square().T

    @property
    def covariance_matrix(self) -> Tensor:
        return (self.axes * self.variances[..., None, :]) @ self.axes.T

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = torch.randn(*sample_shape, *self.loc.shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + (draws * self.variances.sqrt()) @ self.axes.T

    def log_prob(self, value: Tensor) -> Tensor:
        return _log_normal((value - self.loc) @ self.axes, self.variances)


def predicted_mean(prediction: Any, shape: tuple[int, ...]) -> Tensor:
    """The mean of what an emulator returned, which must have this shape."""
    mean = prediction.mean if isinstance(prediction, Distribution) else prediction
    if not isinstance(mean, Tensor):
        raise TypeError(f"the emulator returned {describe(prediction)}; expected a tensor or a torch distribution.")
    if mean.shape != shape:
        raise ValueError(f"the emulator returned shape {tuple(mean.shape)}; expected {shape}, one row per input.")
    return mean.double()


def principal_errors(prediction: Any, shape: tuple[int, int]) -> tuple[Tensor, Tensor, Tensor]:
    """The mean (n, s) of what an emulator returned, the axes (s, s) or (n, s, s) of its error, and their variances."""
    mean = predicted_mean(prediction, shape)
    if isinstance(prediction, AxisNormal):
        return mean, prediction.axes.double(), unexpanded(prediction.variances, 1).double().clamp_min(1e-300)
    if hasattr(prediction, "covariance_matrix"):
        variances, axes = torch.linalg.eigh(prediction.covariance_matrix.detach().double())
        return mean, axes, variances.clamp_min(0).expand(shape)
    variances = torch.zeros_like(mean) if isinstance(prediction, Tensor) else prediction.variance.double()
    return mean, torch.eye(shape[1]).to(mean), variances.clamp_min(1e-300)


def rotate(rows: Tensor, axes: Tensor) -> Tensor:
    """The coordinates of rows (..., n, s) along axes (s, s), or along (n, s, s) for each."""
    return rows @ axes if axes.ndim == 2 else (rows[..., None, :] @ axes)[..., 0, :]


@autograd()
def jacobians(predict: Callable[[Tensor], Tensor], inputs: Tensor, outputs: int) -> Tensor:
    """Of a map (n, r) -> (n, s) that treats each row alone, in one backward pass; shape (n, s, r)."""
    copies = inputs.detach()[:, None].repeat(1, outputs, 1).requires_grad_()
    predicted = predict(copies.flatten(0, 1)).unflatten(0, copies.shape[:2])
    return torch.autograd.grad(predicted.diagonal(dim1=1, dim2=2).sum(), copies)[0]


def log_likelihood(prediction: Any, data: Tensor, count: int, observations: Observations) -> Tensor:
    """log N(data; mean, C) for each of `count` rows, in units where the noise is I. Data are (s,) or (count, s).

    C is I plus the part of a distribution's covariance S that is not the runs' own noise. That is S + I, or S floored
    at I if the model is stochastic.
    """
    residuals = data - predicted_mean(prediction, (count, data.shape[-1]))
    if isinstance(prediction, Tensor):
        return _log_normal(residuals, residuals.new_ones(()))
    if isinstance(prediction, AxisNormal):
        residuals = residuals @ prediction.axes.double()
        variances = prediction.variances.double()
    elif hasattr(prediction, "covariance_matrix"):
        return _log_full(residuals, prediction.covariance_matrix.double(), observations.stochastic)
    else:
        variances = prediction.variance.double()
    return _log_normal(residuals, 1 + observations.beyond_noise(variances))


def _log_normal(residuals: Tensor, variances: Tensor) -> Tensor:
    return -0.5 * (residuals.square() / variances + (2 * math.pi * variances).log()).sum(-1)


def _log_full(residuals: Tensor, covariance: Tensor, stochastic: bool) -> Tensor:
    count, size = residuals.shape
    if covariance.shape[-2:] != (size, size):
        raise ValueError(
            f"the emulator returned a covariance of shape {tuple(covariance.shape)}; expected "
            f"{(count, size, size)}, one for each input. Return a batch of distributions, or a Normal."
        )
    noise = torch.eye(size).to(covariance)
    tril = torch.linalg.cholesky(_Floored.apply(covariance) if stochastic else covariance + noise)
    whitened = torch.linalg.solve_triangular(tril, residuals[..., None], upper=False)[..., 0]
    return _log_normal(whitened, residuals.new_ones(())) - tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _Floored(torch.autograd.Function):
    """Raise eigenvalues to at least 1. Autograd through `eigh` would be NaN wherever two are equal."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        ctx.save_for_backward(matrices)
        return spectral(matrices, lambda values: values.clamp_min(1))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(ctx.saved_tensors[0])
        gaps, rises = (v[..., :, None] - v[..., None, :] for v in (values, values.clamp_min(1)))
        slopes = torch.where(gaps.abs() > 1e-9, rises / gaps, (values > 1)[..., None].to(gaps))
        return vectors @ (slopes * (vectors.mT @ gradient @ vectors)) @ vectors.mT
