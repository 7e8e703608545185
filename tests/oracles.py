"""Answers found without the library: closed forms, quadrature and Monte Carlo tolerances."""

from typing import NamedTuple

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal

import torchlis as tl
from benchmarks.problems import read_table


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def covariance(dim, seed):
    factor = randn(dim, dim, seed=seed)
    return factor @ factor.T / dim + 0.3 * torch.eye(dim)


def or_skip(read, *arguments):
    """Read public data, or skip the test where they are absent."""
    try:
        return read(*arguments)
    except FileNotFoundError as error:
        pytest.skip(str(error))


class Counted:
    """A model that counts its rows."""

    def __init__(self, function):
        self.function, self.rows = function, 0

    def __call__(self, x):
        self.rows += len(x)
        return self.function(x)


class Linear(NamedTuple):
    """y = A x + η, with x ~ N(mean, prior) and η ~ N(0, noise)."""

    matrix: torch.Tensor
    mean: torch.Tensor
    prior: torch.Tensor
    noise: torch.Tensor
    data: torch.Tensor

    def problem(self, forward=None, **options):
        noise = MultivariateNormal(torch.zeros_like(self.data), self.noise)
        prior = MultivariateNormal(self.mean, self.prior)
        return tl.InverseProblem(forward or self.forward, prior, noise, self.data, **options)

    def forward(self, x):
        return x @ self.matrix.T

    def posterior(self, alpha=1.0):
        pull = alpha * self.matrix.T @ self.noise.inverse()
        spread = (self.prior.inverse() + pull @ self.matrix).inverse()
        return MultivariateNormal(
            self.mean + spread @ pull @ (self.data - self.matrix @ self.mean), (spread + spread.T) / 2
        )

    def runs(self, alphas, count, seed=0):
        """Exact draws of the tempered posteriors."""
        draws = randn(len(alphas), count, len(self.mean), seed=seed)
        gaussians = [self.posterior(alpha) for alpha in alphas]
        x = torch.cat(
            [gaussian.mean + rows @ gaussian.scale_tril.T for gaussian, rows in zip(gaussians, draws, strict=True)]
        )
        return tl.Runs(x, self.forward(x), alphas=double(alphas).repeat_interleave(count))

    def whitened(self, alpha):
        """The Jacobian A and E[(1 − α) I + α² r rᵀ] over the tempered posterior, in whitened units."""
        whiten, gaussian = torch.linalg.cholesky(self.noise).inverse(), self.posterior(alpha)
        seen, residual = whiten @ self.matrix, whiten @ (self.data - self.matrix @ gaussian.mean)
        moment = torch.outer(residual, residual) + seen @ gaussian.covariance_matrix @ seen.T
        return seen @ torch.linalg.cholesky(self.prior), (1 - alpha) * torch.eye(len(seen)) + alpha**2 * moment


def correlated(inputs=6, outputs=5, rank=3, seed=0):
    """A correlated prior with a mean far from zero, correlated noise, and a model of low rank."""
    matrix = randn(outputs, rank, seed=seed) @ randn(rank, inputs, seed=seed + 1)
    mean, prior, noise = 3 + randn(inputs, seed=seed + 2), covariance(inputs, seed + 3), covariance(outputs, seed + 4)
    truth = mean + torch.linalg.cholesky(prior) @ randn(inputs, seed=seed + 5)
    return Linear(
        matrix, mean, prior, noise, matrix @ truth + torch.linalg.cholesky(noise) @ randn(outputs, seed=seed + 6)
    )


def borehole():
    """The log AU-42: surface temperature, gradient in K/km, and six steps in the surface temperature."""
    depth, temperature = or_skip(read_table, "borehole_noaa/AU-42.csv", "depth_m", "temperature_c").T
    seconds = double([25, 50, 100, 200, 300, 500]) * 365.25 * 86400
    steps = torch.erfc(depth[:, None] / (2 * (1e-6 * seconds).sqrt()))
    matrix = torch.cat([torch.ones_like(depth)[:, None], depth[:, None] / 1000, steps], dim=1)
    mean, scales = double([15, 25, 0, 0, 0, 0, 0, 0]), double([20, 30, 1, 1, 1, 1, 1, 1])
    return Linear(matrix, mean, scales.square().diag(), 1e-4 * torch.eye(len(depth)).double(), temperature)


def limit(comparisons):
    """The number of standard errors that all of so many comparisons stay within, 999 times in 1,000."""
    return float(stats.norm.isf(0.0005 / comparisons))


def moment_ess(posterior, stride=1):
    """The ESS behind both moments. Hamiltonian draws tend to alternate, so their squares have less than they do."""
    chains = posterior.to_arviz().posterior["x"][..., ::stride]
    import arviz

    return min(posterior.diagnostics.ess, float(arviz.ess(chains.to_dataset(), method="sd")["x"].min()))


def assert_drawn_from(samples, gaussian, effective=None):
    """Whitened by the gaussian, the draws have mean 0 and covariance I, within Monte Carlo error."""
    white = torch.linalg.solve_triangular(gaussian.scale_tril, (samples.double() - gaussian.mean).T, upper=False).T
    dim = white.shape[1]
    error, identity = limit(dim * (dim + 3) / 2) / (effective or len(white)) ** 0.5, torch.eye(dim)
    assert white.mean(0).abs().max() < error
    assert ((white.T @ white / len(white) - identity).abs() / (1 + identity).sqrt()).max() < error


def assert_matches_quadrature(posterior, axes, log_density, effective=None):
    """The share of draws below each marginal's 10%, 30%, ... quantile is right, within Monte Carlo error.

    `axes` holds the edges of the cells along each parameter; `log_density` takes rows.
    """
    middles = torch.stack(torch.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in axes), indexing="ij"), -1)
    volumes = torch.stack(torch.meshgrid(*(edges.diff() for edges in axes), indexing="ij")).prod(0)
    masses = (log_density(middles.reshape(-1, len(axes))) + volumes.flatten().log()).softmax(0).reshape(volumes.shape)
    for index, edges in enumerate(axes):
        below = masses.movedim(index, 0).reshape(len(edges) - 1, -1).sum(1).cumsum(0)
        cells = torch.searchsorted(below, double([0.1, 0.3, 0.5, 0.7, 0.9]))
        found, expected = (posterior.samples[:, index, None] <= edges[1:][cells]).double().mean(0), below[cells]
        errors = (expected * (1 - expected) / (effective or posterior.diagnostics.ess)).sqrt()
        assert ((found - expected).abs() / errors).max() < limit(5 * len(axes)), (found, expected)
