"""Sampling under fields whose sd and length scales θ are unknown.

The likelihood sees only x_r. So θ is integrated out of the prior of x_r, and drawn given x_r when a draw is lifted.
"""

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import next_seed, normal, uniform
from torchlis.linalg.bases import spectral
from torchlis.linalg.sizes import blocks, in_blocks
from torchlis.mcmc.annealing import next_step
from torchlis.mcmc.densities import ClosedForm, LogDensity, differentiate
from torchlis.priors.projected import ProjectedPrior, log_volumes

_NODES = 64  # values of θ in the prior of x_r, which depends on θ smoothly. Each costs the sampler a product of size r²
_TRIALS, _MOST_ROUNDS = 256, 12  # of importance sampling, which finds where θ lies. A round narrows it threefold
_WIDER = 1.3  # times the sd that it finds, since a quadratic only stands for the likelihood
_MOVES = 6  # of θ given x_r, which take nearly every draw off its node
_PROBE = 1e-3  # the step that measures the likelihood's curvature


class Variograms:
    """The prior of x_r as a mixture of Gaussians, on nodes of θ that lie where its posterior does.

    Args:
        log_likelihood: Of positions: x_r, followed by the whitened unknowns of the noise.
        near: A position in the posterior, shape (r + k,).
    """

    def __init__(self, prior: ProjectedPrior, log_likelihood: LogDensity, near: Tensor, generator: Generator) -> None:
        self.prior = prior
        self.generator = generator
        mean, self._root = self._locate(*_quadratic(log_likelihood, near, prior.dim))
        steps = _even_normal(_NODES, len(mean), generator)
        nodes = mean + steps @ self._root
        gaussians = prior.gaussians(nodes)
        log_weights = gaussians.log_weights + steps.square().sum(1) / 2
        kept = (log_weights + log_volumes(gaussians.roots)).isfinite()
        self._nodes = nodes[kept]
        self._means = gaussians.means[kept]
        self._roots = gaussians.roots[kept]
        self._log_shares = log_weights[kept].log_softmax(0)
        self._whiteners = torch.linalg.inv(self._roots)
        self._log_peaks = self._log_shares - log_volumes(self._roots)
        self.log_prior = ClosedForm(lambda positions: self._with_gradient(positions)[0], self._with_gradient)

    def from_standard(self, positions: Tensor) -> Tensor:
        """Draws of `log_prior`, from rows of N(0, I)."""
        reduced, u = positions.tensor_split([self.prior.dim], dim=1)
        nodes = torch.multinomial(self._log_shares.exp(), len(positions), replacement=True, generator=self.generator)
        return torch.cat([self._means[nodes] + (self._roots[nodes] @ reduced[..., None])[..., 0], u], dim=1)

    def given(self, reduced: Tensor) -> Tensor:
        """Draws of whitened θ (n, k) given x_r (n, r): a node, and Metropolis steps from there."""
        return in_blocks(self._given, reduced, self.prior.width + _NODES * self.prior.dim)

    def lift(self, u: Tensor, reduced: Tensor, spread: Tensor | float = 1.0) -> Tensor:
        """Draws of z (n, d_x) given both, with their sd times `spread`."""
        spreads = torch.as_tensor(spread, dtype=torch.float64).expand(len(u), 1)
        rows = blocks(len(u), self.prior.width + self.prior.size)
        return torch.cat([self.prior.lift(u[some], reduced[some], self.generator, spreads[some]) for some in rows])

    def _given(self, reduced: Tensor) -> Tensor:
        chances = self._terms(reduced)[1].softmax(0).T
        u = self._nodes[torch.multinomial(chances, 1, generator=self.generator)[:, 0]]
        values = self._log_joint(u, reduced)
        for _ in range(_MOVES):
            moved = u + uniform(self.generator, len(u), 1) * normal(self.generator, *u.shape) @ self._root
            proposed = self._log_joint(moved, reduced)
            accepts = uniform(self.generator, len(u)).log() < proposed - values
            u = moved.where(accepts[:, None], u)
            values = proposed.where(accepts, values)
        return u

    def _log_joint(self, u: Tensor, reduced: Tensor) -> Tensor:
        means, roots, log_weights = self.prior.gaussians(u)
        gaps = torch.linalg.solve_triangular(roots, (reduced - means)[..., None], upper=False)
        return log_weights - gaps.square().sum((1, 2)) / 2 - log_volumes(roots)

    def _terms(self, reduced: Tensor) -> tuple[Tensor, Tensor]:
        """For each node, x_r whitened (m, n, r) and its term of the log-density (m, n)."""
        gaps = (reduced - self._means[:, None]) @ self._whiteners.mT
        return gaps, self._log_peaks[:, None] - torch.linalg.vecdot(gaps, gaps) / 2

    def _with_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        reduced, u = positions.tensor_split([self.prior.dim], dim=1)
        gaps, terms = self._terms(reduced)
        pulls = ((terms.softmax(0)[..., None] * gaps) @ self._whiteners).sum(0)
        return terms.logsumexp(0) - u.square().sum(1) / 2, -torch.cat([pulls, u], dim=1)

    def _locate(self, factor: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of whitened θ and a root of its covariance, widened, if `data` = x_r `factor` + N(0, I)."""

        def log_posterior(u: Tensor) -> Tensor:
            means, roots, log_weights = self.prior.gaussians(u)
            seen = factor.T @ roots
            root = torch.linalg.cholesky_ex(seen @ seen.mT + torch.eye(len(data))).L
            gaps = torch.linalg.solve_triangular(root, (data - means @ factor)[..., None], upper=False)
            return (log_weights - gaps.square().sum((1, 2)) / 2 - log_volumes(root)).nan_to_num(-torch.inf)

        root = torch.eye(self.prior.hyperprior.dim, dtype=torch.float64)
        mean = 0 * root[0]
        for _ in range(_MOST_ROUNDS):
            steps = _even_normal(_TRIALS, len(mean), self.generator)
            u = mean + steps @ root
            log_weights = in_blocks(log_posterior, u, self.prior.width) + steps.square().sum(1) / 2
            weights = ((level := next_step(log_weights, 1.0)) * log_weights).softmax(0)
            mean = weights @ u
            root = spectral((u - mean).T * weights @ (u - mean), torch.sqrt)
            if level == 1:
                break
        return mean, _WIDER * root


def _quadratic(log_likelihood: LogDensity, near: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """F (r, s) and d (s,), such that −‖d − x_r F‖² / 2 has the slope and the downward curvature at a position."""
    steps = _PROBE * torch.eye(dim + 1, len(near), dtype=torch.float64)
    steps[dim] = 0
    gradients = differentiate(log_likelihood, near + steps)[1][:, :dim].nan_to_num(0.0, 0.0, 0.0)
    curvature = (gradients[dim] - gradients[:dim]) / _PROBE
    values, axes = torch.linalg.eigh(curvature + curvature.T)
    sizes = (values[values > _PROBE] / 2).sqrt()
    axes = axes[:, values > _PROBE]
    return axes * sizes, near[:dim] @ axes * sizes + gradients[dim] @ axes / sizes


def _even_normal(count: int, dim: int, generator: Generator) -> Tensor:
    """Rows of N(0, I) that are spread evenly, from a Sobol sequence."""
    points = torch.quasirandom.SobolEngine(dim, scramble=True, seed=next_seed(generator)).draw(
        count, dtype=torch.float64
    )
    return torch.special.ndtri(points.clamp_min(1e-9))
