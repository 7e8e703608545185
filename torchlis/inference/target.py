"""The density that a reduced likelihood and its prior give a sampler."""

from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.linalg.bases import reject
from torchlis.mcmc.annealing import anneal
from torchlis.mcmc.population import Population
from torchlis.problem.whitening import standard_log_density


class Target:
    """The reduced posterior over a sampler's positions.

    These are x_r. A prior that is known only by its density has no conditional to lift from, so
    then they are all of z.
    """

    def __init__(self, likelihood: ReducedLikelihood, generator: Generator) -> None:
        self.likelihood, self.generator = likelihood, generator
        self.prior, self.basis = likelihood.problem._input_map, likelihood.reduction.input.basis.detach().double()

    def log_prior(self, positions: Tensor) -> Tensor:
        """(n, k) -> (n,)."""
        return standard_log_density(positions) if self.prior.is_exact else self.prior.log_density(positions)

    def log_likelihood(self, positions: Tensor) -> Tensor:
        """(n, k) -> (n,)."""
        return self.likelihood(positions if self.prior.is_exact else positions @ self.basis)

    def place(self, z: Tensor) -> Tensor:
        """The positions of whitened inputs (n, d_x)."""
        return z @ self.basis if self.prior.is_exact else z

    def lift(self, positions: Tensor) -> Tensor:
        """Whitened inputs (n, d_x) for positions, with fresh draws of the discarded directions."""
        if not self.prior.is_exact:
            return positions
        return positions @ self.basis.T + reject(normal(self.generator, len(positions), len(self.basis)), self.basis)

    def populate(self, size: int) -> Population:
        """Bring `size` chains from the prior to the posterior."""
        population = Population(self.log_prior, self.place(self.prior.draw(size, self.generator)), self.generator)
        anneal(population, self.log_prior, self.log_likelihood, 0.0, 1.0)
        return population
