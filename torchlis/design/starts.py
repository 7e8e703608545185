"""Where descents begin: at draws from the prior, in valleys that the runs suggest, and near the best fit."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlis.conventions.seeds import normal, uniform
from torchlis.conventions.settings import SETTINGS
from torchlis.design.descents import Descents
from torchlis.design.landscape import TRIALS, WIDER, Landscape, fit_landscape
from torchlis.linalg.bases import principal_axes
from torchlis.runs.batch import Job
from torchlis.surrogate.linearization import Linearization

SCAN = 5  # runs across the prior, one sd apart
_RETRIES = 32  # draws that are added if all of a survey's fail, which so few can by chance
_DRAWS_FOR_A_START = 10  # a descent costs about as much as this many draws for each parameter, so choosing is cheap
_MOST_VALLEYS, _GAPS, _MOST_GAPS = 4, 3, 9  # runs of a look: in valleys, and in gaps between runs; more if workers idle
_NEAR = 0.2  # prior sd, within which a run shows whether a valley is real
_PROBED = 0.1  # prior sd: a draw with a designed run so near it has been a start


class Starts:
    """Makes the runs that `descents` may begin at, and returns their rows in the ledger.

    Those that make runs stop when the runner has spent `end`.

    Attributes:
        is_sharp: Whether the last landscape was accurate enough for a valley to be absent if it shows none.
    """

    def __init__(self, descents: Descents) -> None:
        self.descents = descents
        self.runner = descents.runner
        self.ledger = descents.ledger
        self.top = descents.top
        self._taken: list[int] = []
        self._scattered: list[int] = []
        self.is_sharp = False
        self._metric: Tensor | None = None

    def take(self, row: int) -> int:
        """Note that a descent begins at this run."""
        self._taken.append(row)
        return row

    def survey(self, count: int, end: int, *, centred: bool = False) -> Job[None]:
        """Run the model on draws from the prior, and with `centred` on its centre too."""
        runner = self.runner
        prior = self.runner.problem.whitened.prior
        z = prior.draw(count, runner.generator)
        z[: int(centred)] = 0
        yield from runner.ask(z, 0.0, least=0)
        if not len(runner.table):
            count = max(min(_RETRIES, (end - runner.spent) // 2), 1)
            yield from runner.ask(prior.draw(count, runner.generator), 0.0, least=1)
        self.ledger.update(runner.table)

    def replenish(self, end: int) -> Job[None]:
        """Survey again, if there are too few draws to choose another start from."""
        drawn = len(self._drawn())
        unused = len(self._unused())
        if (wanted := _DRAWS_FOR_A_START * (drawn - unused + 1) - drawn) > 0:
            yield from self.survey(min(wanted, _DRAWS_FOR_A_START), end)

    def choose(self, count: int) -> list[int]:
        """Take up to so many draws. Each is of the best tenth of those left, and far from all starts and ends."""
        ledger = self.ledger
        chosen = []
        for _ in range(min(count, len(self._unused()))):
            rows = self._unused()
            rows = rows[ledger.misfits[rows].argsort()[: math.ceil(len(rows) / _DRAWS_FOR_A_START)]]
            visited = ledger.points[self._taken + [descent.row for descent in self.descents.all]]
            chosen.append(self.take(int(rows[torch.cdist(ledger.points[rows], visited).amin(1).argmax()])))
        return chosen

    def is_linear(self) -> bool:
        """Whether there are draws from the prior, and the slopes at the best fit predict all to within the noise."""
        return len(self._drawn()) > 0 and bool(self._errors_at_draws()[1].norm(dim=1).max() < 1)

    def scan(self, end: int) -> Job[list[int]]:
        """Look for a second valley, along the line on which the linear model is most wrong about the prior's draws.

        A model that folds a parameter, as a square does, has its other basin there. This takes a few runs however
        many parameters there are.
        """
        if not len(self._drawn()):
            return []
        ledger = self.ledger
        best = self.descents.best
        linear, errors = self._errors_at_draws()
        line = principal_axes(normalize(linear.explain(errors)))[1][:, 0]
        places = torch.arange(SCAN) + uniform(self.runner.generator) - SCAN / 2 - linear.centre @ line
        found, _ = yield from self._run(linear.centre + places[:, None] * line, end)
        along = (ledger.points[found] - linear.centre) @ line
        sides = (found[side][along[side].abs().argsort()].tolist() for side in (along < 0, along > 0))
        return [row for side in sides if (row := self._past_ridge([best.row, *side])) is not None][:1]

    def scout(self, end: int) -> Job[tuple[list[int], float]]:
        """Emulate all the runs, and look for valleys that may be as low as the best and that no descent has ended in.

        If no run lies in one, the model is run in the valleys that have none and in the largest gaps between the
        runs, so that the next look knows more.

        Returns:
            The runs that lie in such valleys, and how many looks in vain this one counts for.
        """
        ledger = self.ledger
        descents = self.descents
        rows, landscape = self._landscape()
        trials = normal(self.runner.generator, TRIALS, descents.dim)
        count = self.runner.fill(_GAPS, _MOST_GAPS)
        doubt = True
        untried = trials[:0]
        if landscape is not None:
            known = ledger.points[[descent.row for descent in descents.all]]
            floors, costs = landscape.valleys(WIDER * trials, known, self.top, _MOST_VALLEYS)
            gaps, nearest = landscape.distances(floors).min(1)
            is_low = costs < descents.best.cost(self.top) + SETTINGS.rival
            is_low &= (gaps > _NEAR) | ~torch.isin(rows[nearest], torch.tensor(self._taken))
            if len(ripe := floors[is_low & (gaps <= _NEAR)]):  # those runs may still be on another valley's side
                return (yield from self._run(ripe, end))[0].tolist(), 0.5
            doubt = bool(is_low.any())
            untried = floors[gaps > _NEAR]
            trials = landscape.remote(trials, count)
        found, good = yield from self._run(torch.cat([trials[:count], untried]), end)
        self._scattered += found[: int(good[:count].sum())].tolist()
        return [], 0.5 if doubt else (count / _GAPS + 1) / 2

    def _drawn(self) -> Tensor:
        """The rows of the prior's draws."""
        return (self.ledger.table.alphas == 0).nonzero()[:, 0]

    def _errors_at_draws(self) -> tuple[Linearization, Tensor]:
        """The linear model at the best fit, as it is without the prior's draws, and its errors (n, d_y) at them."""
        ledger = self.ledger
        rows = self._drawn()
        linear = self.descents.best.linear_without(rows)
        return linear, torch.stack([ledger.residual(row) - linear.predict(ledger.points[row]) for row in rows.tolist()])

    def _unused(self) -> Tensor:
        """Those that no descent has begun at, in this search or an earlier one."""
        rows = self._drawn()
        points = self.ledger.points
        gaps = torch.cdist(points[rows], points[self.ledger.table.designed])
        return rows[~torch.isin(rows, rows.new_tensor(self._taken)) & (gaps > _PROBED).all(1)]

    def _landscape(self) -> tuple[Tensor, Landscape | None]:
        """The rows that are worth fitting, and the fit to them if they are enough."""
        scattered = torch.cat([self._drawn(), torch.tensor(self._scattered, dtype=torch.long)])
        rows, landscape = fit_landscape(self.ledger, scattered, self._metric)
        if landscape is not None:
            self._metric = landscape.metric
            self.is_sharp = landscape.is_sharp
        return rows, landscape

    def _run(self, points: Tensor, end: int) -> Job[tuple[Tensor, Tensor]]:
        """As `Descents.run`, at points (n, k) along the modes, and as the best fit is in all other directions."""
        best = self.descents.best
        z = self.ledger.input(best.row) + self.ledger.modes.expand(points - best.linear.centre)
        return self.descents.run(z, self.top, end)

    def _past_ridge(self, path: list[int]) -> int | None:
        """The first run past a ridge and a valley, as outputs that are linear between the runs of a path show them."""
        ledger = self.ledger
        shares = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]
        floor = ridge = float(ledger.costs(self.top)[path[0]])
        for pair in pairwise(path):
            ends = torch.stack([torch.cat([self.top**0.5 * ledger.residual(row), ledger.points[row]]) for row in pair])
            weights = torch.cat([1 - shares, shares], dim=1)
            costs = (weights @ (ends @ ends.T) * weights).sum(1)
            if ridge - floor > 2 * (costs.min() - floor) + SETTINGS.rival / 2 and costs.min() < costs[0]:
                return pair[1]
            ridge = max(ridge, float(costs.max()))
        return None
