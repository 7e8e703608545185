"""The posterior as a mixture of Gaussians, one on each basin that the runs show."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchlis.conventions.seeds import normal
from torchlis.conventions.settings import SETTINGS
from torchlis.linalg.sizes import blocks
from torchlis.problem.problem import InverseProblem
from torchlis.runs.ledger import Ledger
from torchlis.surrogate.linearization import Linearization
from torchlis.surrogate.surrogate import Memory, Surrogate


class Basin(NamedTuple):
    """The linear model about one run.

    Attributes:
        row: That run's, in the ledger.
        memory: What the surrogate learned, from which the next fit starts.
        runs: The number of runs that it was learned from.
        problem: The view of the problem, in whose working Gaussian it is given.
    """

    row: int
    linear: Linearization
    memory: Memory
    runs: int
    problem: InverseProblem

    @property
    def is_floor(self) -> bool:
        """Whether the slopes promise less of a fall in the cost than rival basins may differ by."""
        return bool(self.linear.distances(self.linear.centre[None], 1.0) < SETTINGS.rival)

    @classmethod
    def at(cls, ledger: Ledger, row: int, memory: Memory | None = None, held_out: Tensor | None = None) -> Self:
        """From all the runs but those that a mask (n,) marks as `held_out`."""
        surrogate = Surrogate(ledger, row, memory=memory, held_out=held_out)
        runs = len(ledger.points) if held_out is None else int((~held_out).sum())
        return cls(row, Linearization.of(surrogate), surrogate.memory, runs, ledger.table.problem)

    @classmethod
    def best(cls, ledger: Ledger, held_out: Tensor, earlier: Self) -> Self:
        """That about the best run which is not `held_out`. It starts from an `earlier` one, or is that one."""
        if earlier.problem is ledger.table.problem and earlier.runs == (~held_out).sum():
            return earlier
        row = int(true_costs(ledger).masked_fill(held_out, torch.inf).argmin())
        return cls.at(ledger, row, earlier.memory, held_out)


class Approximation(NamedTuple):
    """Equal shares of a Gaussian on each of the `basins`, the best first: its linear model's posterior at a `level`."""

    basins: list[Basin]
    level: float = 1.0

    @classmethod
    def of(cls, ledger: Ledger, known: Sequence[Basin] = ()) -> Self:
        """A basin about each run that has a low cost and no better run near it. Those that are `known` save work.

        Any but the best must be a floor. A run on a slope, or a lucky draw on a curved ridge, only shows that the
        best one's slopes do not reach that far.
        """
        costs = true_costs(ledger)
        rows = costs.argsort(stable=True)
        rows = rows[costs[rows] <= costs.min() + 2 * SETTINGS.rival]
        points = ledger.points[rows]
        floors = list(known)
        is_placed = torch.zeros(len(rows), dtype=torch.bool)
        for basin in known:
            is_placed |= basin.linear.holds(points, 1.0)
        while not is_placed.all():
            place = int(is_placed.int().argmin())
            basin = Basin.at(ledger, int(rows[place]))
            is_near = basin.linear.holds(points, 1.0)
            if not is_near[:place].any():
                floors.append(basin)
            is_placed |= is_near
        kept = rivals([basin.linear for basin in floors], [float(costs[basin.row]) for basin in floors], 1.0)
        best, *others = (floors[index] for index in kept)
        return cls([best, *(basin for basin in others if basin.is_floor)])

    def temper(self, level: float) -> Self:
        """The same at another level α."""
        return self._replace(level=level)

    def sample(self, count: int, generator: Generator, reach: float = 1.0) -> Tensor:
        """Draws of z (count, d_x), with each Gaussian's sd times `reach`."""
        z = normal(generator, count, self.basins[0].problem.whitened.input_dim)
        for index, basin in enumerate(self.basins):
            linear = basin.linear
            rows = z[index :: len(self.basins)]
            inner = linear.modes.project(rows)
            rows += linear.modes.expand(linear.centre + reach * linear.spread(inner, self.level) - inner)
        return z

    def log_prob(self, points: Tensor) -> Tensor:
        """The log-density at points (n, k) along the modes, less the constant that the prior's has too."""
        costs = [
            basin.linear.distances(points, self.level) - basin.linear.narrowing(self.level) for basin in self.basins
        ]
        return (-torch.stack(costs) / 2).logsumexp(0) - torch.tensor(len(costs)).log()


def rivals(linears: Sequence[Linearization], costs: Sequence[float], level: float) -> list[int]:
    """The places of the basins that have nearly as much density or mass as the best one, in order of cost."""
    order = sorted(range(len(costs)), key=costs.__getitem__)
    best = order[0]
    widths = [min(linear.narrowing(level) - linears[best].narrowing(level), 0) for linear in linears]
    return [place for place in order if place == best or costs[place] + widths[place] < costs[best] + SETTINGS.rival]


@torch.no_grad()
def true_costs(ledger: Ledger) -> Tensor:
    """Twice the negative log-density of the posterior at each run (n,), under the true noise, up to a constant."""
    table = ledger.table
    observations = table.problem.whitened.observations
    if not observations.is_modelled:
        return ledger.costs(1.0)
    rows = torch.arange(len(table))
    outputs = (observations.outputs(table.residuals[rows[some]]) for some in blocks(len(rows), table.residuals.width))
    return ledger.points.square().sum(1) - 2 * torch.cat([observations.log_prob(some) for some in outputs])
