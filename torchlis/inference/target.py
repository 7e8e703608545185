"""The density that a reduced likelihood and its prior give a sampler."""

from torch import Generator, Tensor

from torchlis.conventions.seeds import next_seed, normal
from torchlis.emulation.likelihood import ReducedLikelihood
from torchlis.inference.draws import Draws
from torchlis.linalg.bases import replace_within
from torchlis.linalg.sizes import block_size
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
        self._data = likelihood._reduced_data().detach()

    def log_prior(self, positions: Tensor) -> Tensor:
        """(n, k) -> (n,)."""
        return standard_log_density(positions) if self.prior.is_exact else self.prior.log_density(positions)

    def log_likelihood(self, positions: Tensor) -> Tensor:
        """(n, k) -> (n,)."""
        return self.likelihood._of_data(self.reduced(positions), self._data)

    def reduced(self, positions: Tensor) -> Tensor:
        """x_r, (n, k) -> (n, r)."""
        return positions if self.prior.is_exact else positions @ self.basis

    def place(self, z: Tensor) -> Tensor:
        """The positions of whitened inputs (n, d_x)."""
        return z @ self.basis if self.prior.is_exact else z

    def lift(self, positions: Tensor, spread: Tensor | float = 1.0) -> Tensor:
        """Whitened inputs (n, d_x) for positions, with fresh draws of this sd in the discarded directions."""
        if not self.prior.is_exact:
            return positions
        rest = normal(self.generator, len(positions), len(self.basis)).mul_(spread)
        return replace_within(rest, self.basis, positions)

    def centre(self, positions: Tensor) -> Tensor:
        """The mean of z, shape (d_x,)."""
        return self.lift(positions.mean(0, keepdim=True), 0.0)[0]

    def keep(self, positions: Tensor) -> Draws:
        """The draws of a posterior. They are lifted now if that takes little room."""
        problem = self.likelihood.problem
        if not self.prior.is_exact or len(positions) <= block_size(problem.input_dim):
            return Draws(problem._to_user(self.lift(positions)))
        return Draws(positions, self.basis.clone(), next_seed(self.generator))

    def populate(self, size: int) -> Population:
        """Bring `size` chains from the prior to the posterior."""
        generator, dim = self.generator, self.basis.shape[1]
        start = normal(generator, size, dim) if self.prior.is_exact else self.prior.draw(size, generator)
        population = Population(self.log_prior, start, self.generator)
        anneal(population, self.log_prior, self.log_likelihood, 0.0, 1.0)
        return population
