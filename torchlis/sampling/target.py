"""The density that a reduced likelihood and its prior give a sampler."""

from torch import Generator, Tensor

from torchlis.conventions.seeds import next_seed, normal
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.bases import replace_within, spectral
from torchlis.linalg.sizes import block_size
from torchlis.mcmc.annealing import anneal, jump_to_gaussian, tempered
from torchlis.mcmc.ellipse import Ellipse
from torchlis.mcmc.population import Population
from torchlis.problem.whitening import standard_log_density
from torchlis.sampling.draws import Draws
from torchlis.tempering.search import Search


class Target:
    """The reduced posterior over a sampler's positions.

    These are x_r. A prior that is known only by its density has no conditional to lift from, so
    then they are all of z.

    Chains are annealed from the prior, or from a Gaussian that covers the basins of a `search`. After a search the
    emulator has no runs elsewhere, and would invent modes there.
    """

    def __init__(self, likelihood: ReducedLikelihood, generator: Generator, search: Search | None = None) -> None:
        self.likelihood, self.generator, self.search = likelihood, generator, search
        self.prior, self.basis = likelihood.problem.whitened.prior, likelihood.reduction.input.basis.detach().double()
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

    def keep(self, positions: Tensor, chains: int) -> Draws:
        """The draws of a posterior. They are lifted now if that takes little room."""
        problem = self.likelihood.problem.whitened
        if not self.prior.is_exact or len(positions) <= block_size(problem.input_dim):
            return Draws(problem, chains, problem.to_user(self.lift(positions)))
        return Draws(problem, chains, positions, self.basis.clone(), next_seed(self.generator))

    def populate(self, size: int) -> Population:
        """Bring `size` chains to the posterior."""
        generator, dim = self.generator, self.basis.shape[1]
        start = normal(generator, size, dim) if self.prior.is_exact else self.prior.draw(size, generator)
        population = Population(self.log_prior, start, self.generator)
        density = tempered(self.log_prior, self.log_likelihood, 1.0)
        if self.likelihood.emulator is not None and jump_to_gaussian(population, density):
            return population
        if self.search is None or not self.prior.is_exact:
            anneal(population, self.log_prior, self.log_likelihood, 0.0, 1.0)
            return population
        mean, covariance = self.search.cover(self.basis)
        root = spectral(covariance, lambda values: values.clamp_min(1e-15 * values[-1]).sqrt())
        cover, population.root = Ellipse(None, mean, root), root

        def log_cover(positions: Tensor) -> Tensor:
            return standard_log_density(cover.enter(positions))

        population.place(log_cover, cover.leave(start))
        anneal(population, log_cover, lambda positions: density(positions) - log_cover(positions), 0.0, 1.0)
        population.place(density, population.state.position)
        return population
