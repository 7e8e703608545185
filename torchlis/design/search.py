"""Finding the posterior by Gauss–Newton descents from several starts: how the budget is shared among them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchlis.assessment.coverage import Coverage
from torchlis.conventions.settings import SETTINGS
from torchlis.design.descents import Descents
from torchlis.design.gauss_newton import LENGTHS, Descent, Walk
from torchlis.design.starts import SCAN, Starts
from torchlis.runs.batch import Job
from torchlis.runs.ledger import Ledger
from torchlis.runs.renewal import fitted_to
from torchlis.runs.runner import Runner
from torchlis.surrogate.approximation import Approximation

_MOST_STEPS = 100  # of a descent, as a safeguard
_LEAST_SURVEY, _MOST_SURVEY = 4, 100  # draws to start from
_FEW = 24  # up to this many, all are probed in each step
_LEAST_FOR_PAUSE = 60  # fewer than this cannot spare any for members
_PAIRED = 6  # runs in opposite pairs, which show the curvature to within a factor of two


class Found(NamedTuple):
    """What a search found.

    Attributes:
        ledger: Its runs and derivative products.
        approximation: The Gaussians at the ends of its descents.
        coverage: How sure it is that there are no others.
        curvature: If it paused, the typical squared error of a draw's outputs that no slopes could remove.
    """

    ledger: Ledger
    approximation: Approximation
    coverage: Coverage
    curvature: float | None


class Search:
    """Descends to level `top` from the prior's centre, or from the best of the runner's runs, and then from others.

    `differentiates` and `lenient` are as in `Descent`.
    """

    def __init__(self, runner: Runner, differentiates: bool, top: float = 1.0, lenient: bool = False) -> None:
        runner.renew(fitted_to(runner.table))
        self.runner = runner
        self.top = top
        self.descents = Descents(runner, differentiates, top, lenient)
        self.starts = Starts(self.descents)
        self.dim = self.descents.dim
        self._step_cost = (min(self.descents.outputs, self.dim) if differentiates else self.dim) + 3
        self._looks = 0.0
        self._unexplored = False
        self._cheapest = math.inf

    def run(self, usual: int, most: int, leave: Callable[[float], int] | None = None) -> Job[Found]:
        """Spend about `usual` runs, or up to `most` while the fit is poor or the first descent still gains much.

        If the runs are too few for whole sets of probes, it pauses halfway to measure the model's curvature. For that,
        `leave` says how many of its runs to leave.
        """
        runner = self.runner
        descents = self.descents
        self._first = runner.spent
        self._usual = runner.spent + min(usual, most)
        self._end = runner.spent + most
        self._ample = most >= SETTINGS.steps_of_a_start * self._step_cost
        level = yield from self._survey(most)
        scans = most >= 2 * self._step_cost + SCAN
        self._end -= SCAN * scans
        first = self.starts.take(int(descents.ledger.costs(level).argmin()))
        curvature = None
        if leave is None or self._ample or most < _LEAST_FOR_PAUSE:
            yield from self._begin([first, *self.starts.choose(self._abreast() - 1)], level)
        else:
            curvature = yield from self._halfway(first, level, leave)
        if (yield from runner.gather(designed=False)):  # the slow draws may be all that hints at another basin
            descents.ledger.update(runner.table)
        yield from self._restart()
        self._end += SCAN * scans
        coverage = self.coverage()
        if scans and not coverage.is_thorough and len(descents.basins) == 1 and coverage.excess <= 1:
            yield from self._follow((yield from self.starts.scan(self._end)))
            yield from self._restart()
        found = Found(descents.ledger, descents.approximation(), self.coverage(), curvature)
        descents.ledger.release()
        return found

    def coverage(self) -> Coverage:
        """That of the descents, with what the other runs add.

        Each look in vain makes a new basin less likely, if the fit is good and the landscape is sharp enough to have
        shown a valley.
        """
        descents = self.descents
        found = descents.coverage()
        looks = self._looks if self.starts.is_sharp and found.excess <= 1 else 0
        unseen = 0.0 if self.starts.is_linear() else found.unseen * SETTINGS.look_misses**looks
        return found._replace(unseen=unseen, unexplored=self._unexplored)

    def _survey(self, most: int) -> Job[float]:
        """Run draws of the prior to start from. Returns the level at which the first descent begins."""
        table = self.runner.table
        # Unless slopes are cheap or known, a random run is a bad start: it is off the centre in modes never probed.
        resumes = bool(table.designed.any() or ((table.alphas != 0).any() and self._ample))
        count = min(max(int(SETTINGS.survey_share * most) * self._ample, _LEAST_SURVEY), _MOST_SURVEY)
        if not resumes and not (self.descents.ledger.points.norm(dim=1) < 1e-3).any():
            yield from self.starts.survey(self.runner.fill(count, most // 8 * self._ample), self._end, centred=True)
        elif table.designed.any() and (lacking := count - int((table.alphas == 0).sum())) > 0 and self._ample:
            yield from self.starts.survey(lacking, self._end)
        return self.top if resumes else 0.0

    def _halfway(self, row: int, level: float, leave: Callable[[float], int]) -> Job[float]:
        """One descent with too few runs to be sure of its slopes. Returns the curvature that it met."""
        runner = self.runner
        descents = self.descents
        usual = self._usual
        end = self._end
        self._usual = self._end = runner.spent + int(SETTINGS.before_pause * (end - runner.spent))
        yield from self._begin([row], level)
        curvature = yield from descents.curvature(runner.fill(_PAIRED, SETTINGS.first_draws) // 2)
        self._usual = usual - leave(curvature)
        self._end = end - leave(curvature)
        descents.best.reconsider()
        yield from descents.walk({descents.best: self._walk(descents.best)}, self._end)
        return curvature

    def _restart(self) -> Job[None]:
        """Start again and again: in the valleys that the runs suggest, and when there are none from the prior.

        It ends when the runs left could not pay for the cheapest descent so far, as on a long and curved ridge.
        """
        while self._ample and self._end - self.runner.spent >= self._cheapest and (coverage := self.coverage()).unseen:
            if self.dim <= SETTINGS.scouted and self._looks < SETTINGS.looks and self._can_step(2):
                valleys, looks = yield from self.starts.scout(self._end)
                self._looks += looks
                yield from self._follow(valleys)
            elif not coverage.is_finished and self._allowed() - self.runner.spent >= 4 * self._step_cost:
                yield from self.starts.replenish(self._end)
                yield from self._begin(self.starts.choose(self._abreast()), 0.0)
            else:
                return

    def _allowed(self) -> int:
        """What the runner may have spent: the usual share, or more if the best basin has rivals or may fit poorly."""
        found = self.descents.coverage()
        is_in_doubt = found.excess > 1 or len(self.descents.basins) > 1 or found.is_rugged
        factor = SETTINGS.in_doubt * max(found.excess, 1) if is_in_doubt else 1
        return int(min(self._first + (self._usual - self._first) * factor, self._end))

    def _can_step(self, steps: int) -> bool:
        return self._end - self.runner.spent >= steps * self._step_cost

    def _abreast(self) -> int:
        """How many descents the workers can serve side by side, and the usual share would begin one after another."""
        affordable = math.ceil((self._usual - self.runner.spent) / (SETTINGS.steps_of_a_start * self._step_cost))
        return max(min((self.runner.workers or 1) // self._step_cost, affordable), 1)

    def _follow(self, valleys: Sequence[int]) -> Job[None]:
        """Descend from runs in other valleys, if the budget allows."""
        if valleys and not self._can_step(2):
            self._unexplored = True
        elif valleys:
            yield from self._begin([self.starts.take(row) for row in valleys[: self._abreast()]], self.top)

    def _begin(self, rows: Sequence[int], level: float) -> Job[None]:
        """Descend from these runs, side by side."""
        descents = self.descents
        spent = self.runner.spent
        new = [descents.begin(row, level) for row in rows]
        yield from descents.walk({descent: self._walk(descent) for descent in new}, self._end)
        self._cheapest = min(self._cheapest, (self.runner.spent - spent) / max(len(new), 1))
        if set(new) & set(descents.basins):
            self._looks = 0.0

    def _walk(self, descent: Descent) -> Walk:
        """Step until it has settled or entered a known basin. If there are runs for other starts, stop a slow one."""
        descents = self.descents
        slow = 0
        for _ in range(_MOST_STEPS):
            if self._end - self.runner.spent < 4 or self._has_settled(descent):
                return
            yield from descent.advance(self.top, self._probes(descent), self._end)
            descents.follow_best()
            if descents.joins(descent):
                return
            pace = self._behind(descent) / SETTINGS.steps_of_a_start if self._ample else 0.0
            is_slow = descent.level == self.top and descent.gain < max(SETTINGS.settled, pace)
            slow = slow + 1 if is_slow and (descent.sure or self._ample) else 0
            if slow > 1 or (slow and descent.promise < pace):
                return

    def _has_settled(self, descent: Descent) -> bool:
        """Whether it promises no more. Past its share, it is enough that it gains less than the posterior's width."""
        if descent.level < self.top:
            return False
        is_late = self.runner.spent >= self._allowed()
        return (is_late and descent.gain < self.dim / 5) or (descent.sure and descent.promise < SETTINGS.settled)

    def _behind(self, descent: Descent) -> float:
        """The fall in its cost that would make it matter: to the best one's, or a fifth of the way to a good fit."""
        descents = self.descents
        cost = descent.cost(self.top)
        is_poor = descents.excess(descent) > 1
        return max(cost - descents.best.cost(self.top), (cost - descents.outputs) / 5 * is_poor)

    def _probes(self, descent: Descent) -> int:
        """How many the next step may make: few while the point is still moving, since its slopes will go stale."""
        if self._ample and (self.dim <= _FEW or self._step_cost < self.dim):
            return self._step_cost - LENGTHS
        left = self._end - self.runner.spent
        count = SETTINGS.late_probes * min(left, max(self._usual - self.runner.spent, 30))
        if (descent.level < self.top or descent.gain > SETTINGS.moving) and not descent.is_straight:
            count = SETTINGS.early_probes * left
        count = max(int(count), SETTINGS.least_probes)
        return max(self.runner.fill(count + LENGTHS, left // 3) - LENGTHS, SETTINGS.least_probes)
