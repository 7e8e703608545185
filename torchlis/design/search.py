"""Finding the posterior by Gauss–Newton descents from several starts: how the budget is shared among them."""

from collections.abc import Callable, Sequence

from torchlis.design.descents import Descents
from torchlis.design.gauss_newton import LENGTHS, Descent, Walk
from torchlis.design.starts import SCAN, Starts
from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Job
from torchlis.runs.renewal import fitted_to
from torchlis.runs.runner import Runner
from torchlis.surrogate.relevance import beyond_chance

_STEPS_OF_A_START, _MOST_STEPS = 8, 100  # a usual descent, and a safeguard
_SURVEY, _LEAST_SURVEY, _MOST_SURVEY = 1 / 16, 4, 100  # draws to start from: their share of the runs, and its limits
# Starts that must agree to end the search early: on a good fit, and on a poor one. On one worse than _HOPELESS times
# the data's number they never do, since whole plateaus agree. Half the starts on a predator–prey model end wrongly.
_AGREEING, _HOPELESS = (4, 6), 9
_FAR = 3  # times the data's number: the χ² above which a descent may be held near its start
_LOOKS = 3  # for other basins that must find none, after the last was found. One that leaves a doubt counts half
SCOUTED = 64  # up to this many modes of the prior, a few hundred runs can show a landscape
_FEW = 24  # up to this many, all are probed in each step
# Otherwise a step gets a share of the runs: little while the point is still moving, since its slopes will go stale.
_EARLY_SHARE, _LATE_SHARE, _LEAST_PROBES = 1 / 12, 1 / 2, 8
_BEFORE_PAUSE, _LEAST_FOR_PAUSE = 0.55, 60  # its share of the runs; and fewer than this cannot spare any for members
_MOVING, _SETTLED = 10.0, 0.3  # gains in the cost: a move of 3 posterior sd, and of half of one


def can_differentiate(problem: InverseProblem, budget: int) -> bool:
    """Whether whole Jacobians cost less by autograd than by probes, and a descent can afford them."""
    outputs = problem.whitened.output_dim
    return outputs < problem.whitened.input_dim and _STEPS_OF_A_START * (outputs + 3) <= budget


class Search:
    """Descends to level `top` from the prior's centre, or from the best of the runner's runs, and then from others.

    `differentiates` and `lenient` are as in `Descent`.

    Attributes:
        descents: One for each start, once `run` has been done.
        unexplored: Whether another valley was seen, and the budget ended before a descent could follow it.
        is_doubtful: Whether starts ended at many heights, and few agree on a fit that is still worse than chance.
        is_cursory: Whether it ended with no thorough look for other basins, and had not shown the model to be linear.
    """

    def __init__(self, runner: Runner, differentiates: bool, top: float = 1.0, lenient: bool = False) -> None:
        runner.renew(fitted_to(runner.table))
        self.runner, self.top, self.descents = runner, top, Descents(runner, differentiates, top, lenient)
        self.starts, self.dim, self.outputs = Starts(self.descents), self.descents.dim, self.descents.outputs
        self.unexplored = self.is_doubtful = self.is_cursory = False
        self._looks, self._repeats = 0.0, 0
        self._step_cost = (min(self.outputs, self.dim) if differentiates else self.dim) + 3

    @property
    def is_thorough(self) -> bool:
        """Whether it went on looking for other basins, in vain, after it had found the last.

        A sharp landscape shows that. Otherwise more starts than there are basins must have ended in known ones.
        """
        return (self._looks >= _LOOKS and self.starts.is_sharp) or self._repeats > len(self.descents.basins)

    def run(self, usual: int, most: int, pause: Callable[[], Job[int]] | None = None) -> Job[None]:
        """Spend about `usual` runs, or up to `most` while the fit is poor or the first descent still gains much.

        If the runs are too few for whole sets of probes, `pause` is called halfway, and says how many to leave.
        """
        runner, table, descents, ledger = self.runner, self.runner.table, self.descents, self.descents.ledger
        self._usual, self._end = runner.spent + min(usual, most), runner.spent + most
        self._ample = most >= _STEPS_OF_A_START * self._step_cost
        # Unless slopes are cheap or known, a random run is a bad start: it is off the centre in modes never probed.
        resumes = bool(table.designed.any() or ((table.alphas != 0).any() and (self._ample or most <= 0)))
        count = min(max(int(_SURVEY * most) * self._ample, _LEAST_SURVEY), _MOST_SURVEY)
        if not resumes and not (ledger.points.norm(dim=1) < 1e-3).any():
            yield from self.starts.survey(runner.fill(count, most // 8 * self._ample), self._end, centred=True)
        elif table.designed.any() and (lacking := count - int((table.alphas == 0).sum())) > 0 and self._ample:
            yield from self.starts.survey(lacking, self._end)
        level, self._scouts = self.top if resumes else 0.0, self._ample and self.dim <= SCOUTED
        scans = most >= 2 * self._step_cost + SCAN
        self._end -= SCAN * scans
        first = self.starts.take(int(ledger.costs(level).argmin()))
        if pause is None or self._ample or most < _LEAST_FOR_PAUSE:
            yield from self._begin([first, *self.starts.choose(self._abreast() - 1)], level)
        else:
            yield from self._halfway(first, level, pause)
        if self._ample:
            yield from self._restart()
        self._end += SCAN * scans
        is_shown = self.starts.is_sharp or self.starts.is_linear() or len(descents.basins) > 1 or self._repeats > 1
        if scans and not is_shown and not descents.is_poor(descents.best):
            yield from self._follow((yield from self.starts.scan(self._end)))
        if self._ample:
            yield from self._restart()
            yield from descents.walk({descents.best: self._walk(descents.best, hurried=False)}, self._end)
            self._doubt()
        self.is_cursory = not self.is_thorough and not self.starts.is_linear()
        ledger.release()

    def _halfway(self, row: int, level: float, pause: Callable[[], Job[int]]) -> Job[None]:
        """One descent with too few runs to be sure of its slopes, which pauses to learn how many runs it must leave."""
        runner, descents, usual, end = self.runner, self.descents, self._usual, self._end
        self._usual = self._end = runner.spent + int(_BEFORE_PAUSE * (end - runner.spent))
        yield from self._begin([row], level)
        held = yield from pause()
        self._usual, self._end = usual - held, end - held
        descents.best.reconsider()
        yield from descents.walk({descents.best: self._walk(descents.best, hurried=False)}, self._end)

    def _restart(self) -> Job[None]:
        """Start again and again: in the valleys that the runs suggest, and when there are none from the prior."""
        runner, starts, descents = self.runner, self.starts, self.descents
        while (left := self._end - runner.spent) >= 2 * self._step_cost and not starts.is_linear():
            may_scout = self._scouts and descents.misfit(descents.best) <= _HOPELESS * self.outputs
            if may_scout and self._looks < _LOOKS and runner.spent < self._more:
                valleys, looks = yield from starts.scout(self._end)
                self._looks += looks
                yield from self._follow(valleys)
            elif left >= 4 * self._step_cost and self._wants_another_start():
                yield from starts.replenish(self._end)
                yield from self._begin(starts.choose(self._abreast()), 0.0)
            else:
                return

    @property
    def _more(self) -> int:
        """What may be spent on a good fit's rivals: more than usual, and less than on a poor fit."""
        return (self._usual + self._end) // 2

    def _doubt(self) -> None:
        descents = self.descents
        is_rugged = descents.agreeing < min(_AGREEING[True], len(descents.all) - 1)
        self.is_doubtful = is_rugged and beyond_chance(descents.misfit(descents.best), self.outputs)

    def _abreast(self) -> int:
        """How many descents the workers can serve side by side, and the budget can take to their ends."""
        affordable = (self._more - self.runner.spent) // (_STEPS_OF_A_START * self._step_cost)
        return max(min((self.runner.workers or 1) // self._step_cost, affordable), 1)

    def _follow(self, valleys: Sequence[int]) -> Job[None]:
        """Descend from runs in other valleys, if the budget allows."""
        if valleys and self._end - self.runner.spent < 2 * self._step_cost:
            self.unexplored = True
        elif valleys:
            yield from self._begin([self.starts.take(row) for row in valleys[: self._abreast()]], self.top)

    def _wants_another_start(self) -> bool:
        descents, spent = self.descents, self.runner.spent
        poor, rivalled = descents.is_poor(descents.best), len(descents.basins) > 1
        # A good fit may have a rival too. If starts are cheap, three are worth more than the usual share.
        earns_more = (len(descents.all) < 3 and spent < 0.9 * self._usual) or rivalled or self.is_doubtful
        if (self._end if poor else self._more if earns_more else self._usual) - spent < 4 * self._step_cost:
            return False
        if poor or self.is_doubtful:
            return descents.agreeing < _AGREEING[True] or descents.misfit(descents.best) > _HOPELESS * self.outputs
        if rivalled:
            return not self.is_thorough
        has_idle_workers = (self.runner.workers or 0) > self._step_cost and self._looks >= _LOOKS
        return descents.agreeing < _AGREEING[False] and not has_idle_workers

    def _begin(self, rows: Sequence[int], level: float) -> Job[None]:
        """Descend from these runs, side by side."""
        descents = self.descents
        # Every other start from the prior is anchored, since the two kinds of descent fail on different problems.
        anchors = [self._ample and not level and (len(descents.all) + index) % 2 == 0 for index in range(len(rows))]
        new = [descents.begin(row, level) for row in rows]
        walks = {d: self._walk(d, hurried=self._ample, anchored=held) for d, held in zip(new, anchors, strict=True)}
        yield from descents.walk(walks, self._end)
        self._doubt()
        if set(new) & set(descents.basins):
            self._looks, self._repeats = 0.0, 0
        elif not level:
            self._looks, self._repeats = self._looks * (not self.is_doubtful), self._repeats + len(new)

    def _walk(self, descent: Descent, *, hurried: bool, anchored: bool = False) -> Walk:
        """Step until it has settled. If `hurried`, also stop once it is too slow to catch up, or in a known basin."""
        runner, descents, top, slow = self.runner, self.descents, self.top, 0
        for _ in range(_MOST_STEPS):
            # Past the usual share, what is left to gain is less than the posterior's own width.
            enough = runner.spent >= self._usual and descent.gain < self.dim / 5 and not descents.is_poor(descents.best)
            settled = descent.level == top and (enough or (descent.sure and descent.promise < _SETTLED))
            if self._end - runner.spent < 4 or settled:
                return
            anchored = anchored and top * descent.misfit > _FAR * self.outputs
            yield from descent.advance(top, self._probes(descent), self._end, anchored=anchored)
            descents.follow_best()
            if hurried and descents.joins(descent):
                return
            cost, least = descent.cost(top), descents.best.cost(top)
            behind = max(cost - least, (cost - self.outputs) / 5 * descents.is_poor(descent)) * hurried
            is_slow = descent.level == top and descent.gain < max(_SETTLED, behind / _STEPS_OF_A_START)
            slow = slow + 1 if is_slow and (descent.sure or self._ample) else 0
            if slow > 1 or (slow and descent.promise < behind / _STEPS_OF_A_START):
                return

    def _probes(self, descent: Descent) -> int:
        """How many the next step may make."""
        if self._ample and (self.dim <= _FEW or self._step_cost < self.dim):
            return self._step_cost - LENGTHS
        left = self._end - self.runner.spent
        count = _LATE_SHARE * min(left, max(self._usual - self.runner.spent, 30))
        if (descent.level < self.top or descent.gain > _MOVING) and not descent.is_straight:
            count = _EARLY_SHARE * left
        count = max(int(count), _LEAST_PROBES)
        return max(self.runner.fill(count + LENGTHS, left // 3) - LENGTHS, _LEAST_PROBES)
