"""Separated modes, between which no chain passes: each is sampled alone, and weighed by its evidence."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchlis.mcmc.annealing import resample
from torchlis.mcmc.bridge import Estimate, log_integral
from torchlis.mcmc.chains import Chains
from torchlis.mcmc.convergence import Convergence
from torchlis.mcmc.densities import excluding
from torchlis.mcmc.population import Population
from torchlis.mcmc.samplers import draw_roughly
from torchlis.surrogate.basins import Basins

_NEGLIGIBLE = 1e-3  # of the mass: one draw in the usual thousand
_COUNTED = 0.01  # the least mass of a mode that is reported
_WEIGHED = 3000  # draws, which give a mode's evidence to about 1%


class Mode(NamedTuple):
    """Chains that stay in some of a likelihood's `basins`, and their share of the posterior's mass."""

    population: Population
    basins: list[int]
    mass: float = 1.0


class Sampled(NamedTuple):
    """The `chains` of a whole posterior, its `modes`, and if those are several the log of the density's `integral`."""

    chains: Chains
    modes: list[Mode]
    integral: Estimate | None = None


def count_modes(modes: Sequence[Mode]) -> int:
    """Those that are worth reporting."""
    return sum(mode.mass >= _COUNTED for mode in modes)


def find_modes(basins: Basins, populate: Callable[[list[Tensor]], Population]) -> list[Mode]:
    """Bring chains to each basin from its own Gaussian. Basins that they pass between make one mode."""
    modes: list[Mode] = []
    for index in range(len(basins.means)):
        if any(index in mode.basins for mode in modes):
            continue
        population = populate(basins.cover([index]))
        if index not in (reached := set(basins.nearest(population.position).tolist())):
            continue
        joined = sorted(reached.union(*(mode.basins for mode in modes if reached & set(mode.basins))))
        modes = [mode for mode in modes if not reached & set(mode.basins)]
        modes.append(Mode(population if joined == [index] else populate(basins.cover(joined)), joined))
    if len(modes) < 2:
        return modes
    rough = [draw_roughly(mode.population, 0) for mode in modes]
    evidences = [_evidence(mode, draws, len(draws)).estimate for mode, draws in zip(modes, rough, strict=True)]
    return [mode for mode in _weighed(modes, evidences) if mode.mass > _NEGLIGIBLE]


def pool(modes: Sequence[Mode], generator: Generator) -> Population:
    """One population, with chains in each mode in proportion to its mass."""
    population = modes[0].population
    if len(modes) > 1:
        positions = _interleave(modes, [mode.population.position for mode in modes], generator)
        population.place(population.log_density, positions)
        population.anchors = positions
    return population


def confine(basins: Basins, modes: Sequence[Mode]) -> list[Mode]:
    """Keep each mode's chains out of the others' basins. One that passed now and then would never let them converge."""
    if len(modes) < 2:
        return list(modes)
    nearest = basins.finder()

    def is_among(marks: Tensor, positions: Tensor) -> Tensor:
        return marks[nearest(positions)]

    kept = [mode for mode in modes if set(nearest(mode.population.position).tolist()) & set(mode.basins)] or [modes[0]]
    for mode in kept:
        is_foreign = torch.zeros(len(basins.means), dtype=torch.bool)
        is_foreign[[basin for other in kept if other is not mode for basin in other.basins]] = True
        density = excluding(mode.population.log_density, partial(is_among, is_foreign))
        mode.population.place(density, mode.population.position)
    return kept


def mix(modes: Sequence[Mode], parts: Sequence[Chains], generator: Generator) -> Sampled:
    """Chains of the whole posterior from those of each mode, the modes weighed again, and the whole's log-integral."""
    evidences = [
        _evidence(mode, chains.rows(min(_WEIGHED, chains.draws.shape[:2].numel())), chains.convergence.ess)
        for mode, chains in zip(modes, parts, strict=True)
    ]
    modes = _weighed(modes, [evidence.estimate for evidence in evidences])
    whole = Estimate(
        float(torch.tensor([evidence.estimate for evidence in evidences], dtype=torch.float64).logsumexp(0)),
        math.hypot(*(mode.mass * evidence.error for mode, evidence in zip(modes, evidences, strict=True))),
    )
    width = len(parts[0].draws)
    count = min(chains.draws.shape[:2].numel() for chains in parts)
    count = min(count, width * math.ceil(parts[0].goal.count / width))
    draws = _interleave(modes, [chains.rows(count) for chains in parts], generator).unflatten(0, (-1, width))
    ess, r_hat = zip(*(chains.convergence for chains in parts), strict=True)
    diverged = sum(mode.mass * chains.diverged for mode, chains in zip(modes, parts, strict=True))
    chains = Chains(draws.transpose(0, 1), Convergence(min(ess), max(r_hat)), diverged, parts[0].goal)
    return Sampled(chains, modes, whole)


def _evidence(mode: Mode, draws: Tensor, effective: float) -> Estimate:
    return log_integral(mode.population.log_density, draws, effective, mode.population.generator)


def _weighed(modes: Sequence[Mode], evidences: list[float]) -> list[Mode]:
    masses = torch.tensor(evidences, dtype=torch.float64).nan_to_num(-1e300).softmax(0).tolist()
    return [mode._replace(mass=mass) for mode, mass in zip(modes, masses, strict=True)]


def _interleave(modes: Sequence[Mode], rows: Sequence[Tensor], generator: Generator) -> Tensor:
    """Each row from one of the modes' equally long rows (n, d), with their masses as the shares."""
    log_masses = torch.tensor([mode.mass for mode in modes], dtype=torch.float64).log()
    count = len(rows[0])
    chosen = resample(log_masses.repeat_interleave(count), generator).sort().values[:: len(modes)] // count
    return torch.stack(list(rows))[chosen[torch.randperm(count, generator=generator)], torch.arange(count)]
