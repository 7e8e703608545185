"""The density that a reduced likelihood and its prior give a sampler."""

from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlis.conventions.contexts import progress_bar
from torchlis.conventions.seeds import next_seed, normal
from torchlis.likelihood.emulated import EmulatedModel
from torchlis.likelihood.modelled import EmulatedDensity
from torchlis.likelihood.reduced import ReducedLikelihood
from torchlis.linalg.bases import orthonormalize, replace_within, spectral
from torchlis.linalg.sizes import block_size
from torchlis.mcmc.annealing import anneal, jump_to_gaussian, tempered
from torchlis.mcmc.chains import Chains
from torchlis.mcmc.densities import STANDARD, LogDensity
from torchlis.mcmc.ellipse import Ellipse
from torchlis.mcmc.population import Population
from torchlis.mcmc.samplers import draw
from torchlis.noise.modelled import ModelledObservations
from torchlis.priors.layouts import named_variograms, uncertain_fields
from torchlis.priors.projected import ProjectedPrior
from torchlis.priors.whitening import standard_log_density
from torchlis.runs.renewal import MOST_ROWS
from torchlis.runs.runs import Runs
from torchlis.sampling.diagnostics import Diagnostics
from torchlis.sampling.draws import Draws
from torchlis.sampling.modes import Mode, Sampled, confine, find_modes, mix
from torchlis.sampling.posterior import Posterior
from torchlis.sampling.variograms import Variograms

_PARTICLES = 128  # for annealing: a mode with 3% of the mass gets a few. A density of all outputs gets half
_FEW = 32  # directions, up to which so many particles can weigh modes at all
_INCREDIBLE = 10.0  # nats above the best run, beyond the half for each direction by which draws lie below a peak
_SCATTER = 1 / 16  # of the chains' mean along each axis, as a variance in units of a cover: 16 independent chains
_NEARER = 0.3  # times the width of a cover: about that of the runs themselves
_AVERAGED = 64  # conditional means under an unknown variogram, whose own mean is then good to a few hundredths of an sd
_SLACK = 2.0  # times the sd of the unknowns at fixed parameters


class Target:
    """The reduced posterior over a sampler's positions.

    These are x_r, followed by the whitened unknowns u of the noise if it has any. A prior that is known only by its
    density has no conditional to lift from, so then they are whole states: all of z, followed by u.

    Attributes:
        basis: That of x_r and u among the states, shape (d_x + k, r + k).
        log_prior: Of positions, (n, ·) -> (n,).
        log_likelihood: Likewise.
        variograms: If some fields' are unknown, the prior that this gives x_r.
    """

    def __init__(self, likelihood: ReducedLikelihood, generator: Generator) -> None:
        self.likelihood = likelihood
        self.surrogate = likelihood.surrogate()
        self.generator = generator
        self.problem = likelihood.problem.whitened
        self.prior, self.basis = self.problem.joint_prior, self._with_unknowns(self.surrogate.input_basis)
        self.log_prior: LogDensity = STANDARD if self.prior.is_exact else self.prior.log_density
        self.log_likelihood: LogDensity = self.surrogate.log_density() if self.prior.is_exact else self._of_states
        self.variograms: Variograms | None = None
        if fields := uncertain_fields(self.problem.prior):
            chains = self._approach(likelihood.fitted.cover)
            near = chains.position[chains.state.log_density.argmax()]
            prior = ProjectedPrior(fields, self.surrogate.input_basis)
            self.variograms = Variograms(prior, self.log_likelihood, near, generator)
            self.log_prior = self.variograms.log_prior

    def reduced(self, positions: Tensor) -> Tensor:
        """x_r and u."""
        return positions if self.prior.is_exact else positions @ self.basis

    def place(self, z: Tensor) -> Tensor:
        """The positions of states."""
        return z @ self.basis if self.prior.is_exact else z

    def lift(self, positions: Tensor, spread: Tensor | float = 1.0) -> Tensor:
        """States for positions, with fresh draws of this sd in the discarded directions."""
        return self._lift_with_unknowns(positions, spread)[0]

    def inputs(self, positions: Tensor, spread: Tensor | float = 1.0) -> Tensor:
        """Their whitened inputs z (n, d_x) alone."""
        return self.problem.split(self.lift(positions, spread))[0]

    def centre(self, positions: Tensor) -> Tensor:
        """The mean of z (1, d_x) at a sampler's positions."""
        mean = positions.mean(0, keepdim=True)
        if self.variograms is None:
            return self.inputs(mean, 0.0)
        some = positions[:_AVERAGED]
        return self.inputs(some - some.mean(0) + mean, 0.0).mean(0, keepdim=True)

    def find_modes(self, *, exploring: bool = False) -> list[Mode]:
        """Bring chains to each of the posterior's separated modes.

        If `exploring`, they may go to any that the emulator suggests, since the model will be run there.
        """
        fitted = self.likelihood.fitted
        approach = self._anneal if exploring else self._approach
        modes = find_modes(fitted.basins, approach) if fitted.basins and self.prior.is_exact else []
        return modes or [Mode(approach(fitted.cover), [])]

    def sample(self, count: int, sampler: str, progress: bool | None, tolerated: float = 0.0) -> Sampled:
        """Chains of positions, which hold at least `count` draws. `tolerated` is as in `draw`."""
        with progress_bar(progress, "annealing the chains", 1):
            modes = self.find_modes()
        if (basins := self.likelihood.fitted.basins) is not None:
            modes = confine(basins, modes)
        parts = [draw(mode.population, count, sampler, progress, tolerated) for mode in modes]
        return Sampled(parts[0], modes) if len(parts) == 1 else mix(modes, parts, self.generator)

    def posterior(self, chains: Chains, runs: Runs, diagnostics: Diagnostics, shift: Tensor | None = None) -> Posterior:
        """The result, with z moved by a `shift` (d_x,) if given. Its draws are lifted now if that takes little room."""
        likelihood = self.likelihood
        problem = self.problem
        positions = chains.rows(chains.goal.count)
        width = len(chains.draws)
        if self.variograms or not self.prior.is_exact or len(positions) <= block_size(problem.input_dim):
            states, named = self._lift_with_unknowns(positions)
            states = states if shift is None else states + pad(shift, (0, states.shape[1] - len(shift)))
            draws = replace(Draws.of(problem, width, states), variograms=named)
        else:
            basis = self.surrogate.input_basis.clone()
            positions, basis = (positions, basis) if shift is None else self._shifted(positions, basis, shift)
            draws = Draws.of(problem, width, positions, basis, next_seed(self.generator))
        kept = None if likelihood.emulator is None else likelihood
        return Posterior(likelihood.problem, likelihood.reduction, kept, runs, draws, diagnostics)

    def _lift_with_unknowns(self, positions: Tensor, spread: Tensor | float = 1.0) -> tuple[Tensor, dict[str, Tensor]]:
        """States, and the unknowns of the variograms that they were drawn with, by name."""
        if not self.prior.is_exact:
            return positions, {}
        if (variograms := self.variograms) is None:
            rest = normal(self.generator, len(positions), len(self.basis)).mul_(spread)
            return replace_within(rest, self.basis, positions), {}
        problem = self.problem
        reduced, noise = problem.split(positions)
        u = variograms.given(reduced)
        named = named_variograms(problem.prior, problem.shapes, variograms.prior.thetas(u))
        return torch.cat([variograms.lift(u, reduced, spread), noise], dim=1), named

    def _shifted(self, positions: Tensor, basis: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Positions that are moved by a shift (d_x,) of z, in a basis with one more column for its part outside."""
        wider = orthonormalize(torch.cat([basis, shift[:, None]], dim=1))
        reduced, u = self.problem.split(positions)
        reduced = torch.cat([reduced, normal(self.generator, len(reduced), wider.shape[1] - basis.shape[1])], dim=1)
        return torch.cat([reduced + shift @ wider, u], dim=1), wider

    def _approach(self, moments: list[Tensor] | None) -> Population:
        """Anneal. If that ends in a mode which the emulator has invented, do it again from nearer the runs.

        Its signs are chains that leave the runs, or that fit far better than any run. In that case the emulator is cut
        off at the height of a peak that has the best run among its draws.
        """
        population = self._anneal(moments)
        if population.gaussian is not None or moments is None:
            return population
        ceiling = self.likelihood.fitted.peak + self.basis.shape[1] / 2
        with torch.no_grad():
            is_too_high = bool(self.log_likelihood(population.position).max() > ceiling + _INCREDIBLE)
        if not is_too_high and not self._have_left(population.position, moments):
            return population
        mean, covariance = moments
        return self._anneal([mean, _NEARER**2 * covariance], ceiling if is_too_high else None)

    def _have_left(self, positions: Tensor, moments: list[Tensor]) -> bool:
        """Whether chains are far from the runs that these moments cover."""
        mean, covariance = moments
        shift = self.reduced(positions).mean(0)[: len(mean)] - mean
        distance = shift @ spectral(covariance, lambda values: 1 / values.clamp_min(1e-15 * values[-1])) @ shift
        return bool(distance > 1 + _SCATTER * len(mean))

    def _anneal(self, moments: list[Tensor] | None, ceiling: float | None = None) -> Population:
        """Chains that come from the prior, or from the Gaussian with this mean and covariance in x_r.

        Their log-likelihood is cut off at the `ceiling`, if there is one.
        """

        def cut(positions: Tensor) -> Tensor:
            return self.log_likelihood(positions).clamp(max=ceiling)

        log_likelihood = self.log_likelihood if ceiling is None else cut
        generator = self.generator
        is_emulated = self.likelihood.emulator is not None
        is_cheap = is_emulated and not self.problem.observations.is_modelled
        size = _PARTICLES if is_cheap else _PARTICLES // 2
        dim = self.basis.shape[1]
        start = normal(generator, size, dim) if self.prior.is_exact else self.prior.draw(size, generator)
        population = Population(self.log_prior, start, generator)
        density = tempered(self.log_prior, log_likelihood, 1.0)
        if is_emulated and jump_to_gaussian(population, density):
            return population
        if (cover := (working := self._working_posterior(start)) or self._cover(moments)) is None:
            if self.variograms is not None:
                population.place(self.log_prior, self.variograms.from_standard(start))
            anneal(population, self.log_prior, log_likelihood, 0.0, 1.0)
            return population
        population.root = cover.root
        population.gaussian = working
        population.place(log_cover := cover.log_density, cover.leave(start))
        anneal(population, log_cover, tempered(density, log_cover, -1.0), 0.0, 1.0)
        population.place(density, population.position)
        if working is not None:
            population.split()
        return population

    def _of_states(self, states: Tensor) -> Tensor:
        return self.surrogate.log_likelihood(states @ self.basis)

    def _cover(self, moments: list[Tensor] | None) -> Ellipse | None:
        """That Gaussian, with the prior of the unknowns."""
        if moments is None or not self.prior.is_exact:
            return None
        mean, covariance = moments
        root = spectral(covariance, lambda values: values.clamp_min(1e-15 * values[-1]).sqrt())
        return Ellipse(None, pad(mean, (0, self.basis.shape[1] - len(mean))), self._with_unknowns(root))

    def _working_posterior(self, start: Tensor) -> Ellipse | None:
        """With many directions and a linear emulator: the working Gaussian's posterior, and the unknowns' there."""
        observations = self.problem.observations
        reduced = self.problem.split(start)[0]
        is_wide = reduced.shape[1] > _FEW and self.prior.is_exact and isinstance(self.surrogate, EmulatedDensity)
        if not is_wide or not isinstance(observations, ModelledObservations):
            return None
        working = Population(standard_log_density, reduced, self.generator)
        density = tempered(standard_log_density, partial(EmulatedModel.log_likelihood, self.surrogate), 1.0)
        if not jump_to_gaussian(working, density) or working.gaussian is None:
            return None
        with torch.no_grad():
            u = observations.most_likely(self.surrogate.outputs(working.position[:MOST_ROWS]))
        return Ellipse(
            None, torch.cat([working.gaussian.centre, u.point]), torch.block_diag(working.root, _SLACK * u.root)
        )

    def _with_unknowns(self, matrix: Tensor) -> Tensor:
        count = self.problem.observations.unknowns.dim
        return torch.block_diag(matrix, torch.eye(count, dtype=matrix.dtype)) if count else matrix
