"""Tempering by damped Gauss–Newton steps in a trust region, from one start."""

import math
from collections.abc import Callable, Generator

import torch
from torch import Tensor

from torchlis.design.objective import Objective
from torchlis.runs.ledger import Ledger, Tangent
from torchlis.runs.runner import Runner
from torchlis.surrogate.approximation import Basin
from torchlis.surrogate.linearization import Linearization
from torchlis.surrogate.surrogate import Memory, Surrogate

# A probe's width is in sd of the tempered posterior. A smooth model gets the least, since curvature biases a secant.
_WIDTHS = 0.03, 2.0
_LONGEST_PROBE = 0.5  # in prior sd
# A probe that is shared among p modes moves each by little, so both limits grow as p to this power. It is less than ½,
# since the curvatures of all those modes add up.
_SHARING = 1 / 3
_CLEARANCE = 20  # the roughness of all probes together should err by a twentieth of the noise
_SHORT = 0.1  # of a probe: on a run so short, a smooth model is all but straight
_SURE = 1e-3  # squared error in noise sd, from one direction's slope, that is not worth a run
_SURE_IN_ALL = 0.01  # the same from all directions together, of which a field has thousands
_STRAIGHT = 0.1  # error in noise sd of a step's prediction, below which the slopes have not changed
_PERSISTENT = 1 - 1e-7  # correlation of the slopes across the prior. A few runs of a curved model can suggest 0.999
_RISES = 1.5, 10  # the least factor on the level in a step, and that once the cost has stalled
_STALLED = 0.1  # share of the cost that a step gained
_RATIO = 2.5  # of those lengths
_ATTEMPTS = 3  # pairs of ever shorter steps, after which the slopes are taken to be wrong
_LEAST_PROMISE = 0.02  # of a fall in the cost: a move of a seventh of a posterior sd
_REPEAT = 1e-4  # of a step's length: if it ends so near an earlier run, it would only repeat that
_ALLOWANCE = 0.3  # see `Objective`. Fields did alike from 0.1 to 1, and some went astray with none
_MOST_STEPS = 4  # after one set of probes, if that is not whole. Each step mends the slopes along it for the next
_PROBES_FOR_A_STEP, _WORTH_OF_A_PROBE = 8, 0.1  # so those steps take few of the runs, and end once they stall
LENGTHS = 2  # of a step that are tried side by side

# Yields the inputs z (n, d_x) that a descent needs run next, and is sent the ledger's rows of those that succeeded.
Walk = Generator[Tensor, Tensor, None]


class Descent:
    """Moves one run downhill on α χ² + ‖w‖², while α rises.

    α is at least d_y / χ², so the tempered noise is always about as large as the residuals. That keeps early steps
    from running into the prior's far tails to gain a little fit.

    Args:
        row: The run to start from, in the ledger's table.
        differentiates: The model may be asked for derivative products.
        lenient: Allow for the slopes that are still unknown, as `Objective` does. It then ends short of the best fit,
            which suits an emulator that will measure their effect, but not draws from its own Gaussian.

    Attributes:
        linear: The linear model about the present run.
        gain: The fall in the cost in the last step.
        promise: The fall that the linear model offered for that step, with no limit on its length.
        sure: Whether every slope that was in doubt has been measured for that step.
    """

    def __init__(
        self, runner: Runner, ledger: Ledger, row: int, differentiates: bool, level: float, lenient: bool
    ) -> None:
        self.runner = runner
        self.ledger = ledger
        self.row = row
        self.differentiates = differentiates
        self.level = level
        self._lenient = lenient
        self.dim = ledger.points.shape[1]
        self.outputs = ledger.table.residuals.width
        self.radius = 1.0
        self.gain = math.inf
        self.promise = math.inf
        self.sure = False
        self._affords_all = False
        self._roughness = 0.0
        self._is_probed = False
        self._maybe_rough = self._stale = True
        self._memory: Memory | None = None
        self._linearize()

    @property
    def misfit(self) -> float:
        """χ² at the present run."""
        return float(self.ledger.misfits[self.row])

    @property
    def point(self) -> Tensor:
        """z at the present run, along the modes that the search sees; shape (d_x,)."""
        return self.ledger.modes.expand(self.linear.centre[None])[0]

    @property
    def is_straight(self) -> bool:
        """Whether the runs show slopes that hold across the whole prior, so that no probe goes stale."""
        return self._memory is not None and bool(self._memory.kernel.persistence(torch.ones(()).double()) > _PERSISTENT)

    def cost(self, level: float) -> float:
        """α χ² + ‖w‖² at the present run."""
        return float(self.ledger.costs(level)[self.row])

    def advance(self, top: float, probes: int, end: int) -> Walk:
        """Raise the level towards `top`, renew the slopes and take a step, until the runner has spent `end` at most."""
        self._raise_level(top)
        if not self._is_probed:
            yield from self._measure(min(probes, most := end - self.runner.spent - LENGTHS), most)
        # With many workers a step costs a wave of its own, unless the probes about its end share that wave.
        is_wide = not self.differentiates and 2 * (self.runner.workers or 0) > max(min(probes, self.dim), 4 * LENGTHS)
        yield from self._step((min(probes, end - self.runner.spent - LENGTHS) - 1) * is_wide)
        if self.differentiates or not (is_wide or self.sure):
            yield from self._step_on(top, probes, end)

    def convert(self, convert: Callable[[Tensor], Tensor]) -> None:
        """Follow the ledger into other units, given the map of changes (n, d_y) in the outputs."""
        changes = self.linear.outputs.expand(self.linear.singular[:, None] * self.linear.right)
        self._roughness *= float((convert(changes).norm() / changes.norm()).nan_to_num(1.0))
        self._linearize()

    def basin(self) -> Basin:
        """The linear model where it is, as a value."""
        assert self._memory is not None
        return Basin(self.row, self.linear, self._memory, len(self.ledger.points), self.ledger.table.problem)

    def linear_without(self, rows: Tensor) -> Linearization:
        """The linear model as it would be without some runs. With them, it may fit them by construction."""
        return Linearization.of(Surrogate(self.ledger, self.row, self._roughness, self._memory, held_out=rows))

    def reconsider(self) -> None:
        """Take in the runs that others have made. They may show that slopes which seemed sure are not."""
        self.promise = math.inf
        self._linearize()

    def error_at(self, row: int) -> float:
        """The length of the linear model's error at a run, in noise sd."""
        return float((self.ledger.residual(row) - self.linear.predict(self.ledger.points[row])).norm())

    def _raise_level(self, top: float) -> None:
        rise = _RISES[self.sure and self.gain < _STALLED * self.cost(self.level)]
        self.level = min(top, max(self.outputs / (self.misfit + 1e-300), rise * self.level))

    def _measure(self, count: int, most: int) -> Walk:
        """Spend about `count` on the slopes, and `most` at most: on probes, or on products if those show more."""
        doubts = self.linear.slopes.metric * self.linear.slopes.unknown()
        shown = doubts.topk(min(max(count, 0), self.dim)).values.sum()
        if not self.differentiates or shown * (self.outputs + 1) > count * doubts.sum():
            yield from self._probe(count)
        elif most > self.outputs:
            self._differentiate(torch.eye(self.outputs, dtype=torch.float64))
        else:  # the probes show in which directions the outputs change
            yield from self._probe(count // 2)
            if (products := count - count // 2 - 1) > 0 and len(self.linear.slopes.spread):
                self._differentiate(self.linear.outputs.expand(self.linear.right[:products]))

    def _probe(self, count: int) -> Walk:
        """Make up to `count` runs around the present one, where the slopes are least sure."""
        if not len(steps := self._plan_probes(count - self._maybe_rough, self._stale)):
            return
        steps = torch.cat([steps, _SHORT * steps[-1:]]) if self._maybe_rough else steps
        rows = yield self._inputs(steps)
        if self._maybe_rough and len(rows) > 1:
            self._measure_roughness(*rows[-2:].tolist())
        self.sure = self.sure and len(rows) == len(steps)
        self._stale = False
        self._linearize()

    def _plan_probes(self, count: int, stale: bool) -> Tensor:
        """Up to so many steps (n, k), along the slopes that are in doubt, or along all if they are `stale`."""
        if count < 1:
            return self.ledger.points[:0]
        scatter = float(self.linear.slopes.scatter().square().sum())
        level = self.level / (1 + self.level * self._allowance() * scatter / self.outputs)
        doubts, steps = self.linear.least_sure(count + self._maybe_rough, level, self.runner.generator)
        adds_up = self.is_straight and len(doubts) < self.dim and level * scatter > _SURE_IN_ALL
        wanted = len(doubts) if stale or adds_up else int((doubts > _SURE).sum())
        self.sure = self._affords_all = wanted <= count
        steps = steps[: min(wanted, count)]
        # Along the posterior's own axes, so that curvature in a wide direction does not spoil a narrow one's slope.
        steps = torch.linalg.eigh(steps @ steps.T).eigenvectors.T @ steps
        shared = steps.square().sum(1, keepdim=True).square() / steps.pow(4).sum(1, keepdim=True)
        steps *= self._width(shared)
        return steps * (_LONGEST_PROBE * shared**_SHARING / steps.norm(dim=1, keepdim=True)).clamp_max(1)

    def _width(self, shared: Tensor) -> Tensor:
        """That of probes which are each shared among so many modes."""
        error = self._roughness * (self.level * shared.clamp_min(min(self.dim, 100)) / self.outputs).sqrt()
        return (_CLEARANCE * error).clamp_min(_WIDTHS[0]).minimum(_WIDTHS[1] * shared**_SHARING)

    def _measure_roughness(self, far: int, near: int) -> None:
        """From how far the outputs are off a straight line, along a probe and a short run in its direction."""
        ledger = self.ledger
        long, short = ledger.points[[far, near]] - self.linear.centre
        if (short - _SHORT * long).norm() < 0.1 * short.norm():  # else one of the two runs was lost
            straight = torch.lerp(ledger.residual(self.row), ledger.residual(far), _SHORT)
            self._roughness = float((ledger.residual(near) - straight).norm())
            self._maybe_rough = bool(self._width(long.new_ones(())) > _WIDTHS[0])

    def _step(self, probes: int) -> Walk:
        """Try two lengths at a time until one lowers the cost, with up to so many probes about the first."""
        self._is_probed, objective = False, self._objective()
        whole = objective.step(math.inf)
        self.gain = 0.0
        self.promise = objective.predicted(0 * whole) - objective.predicted(whole)
        if self.promise < _LEAST_PROMISE:
            return
        for attempt in range(_ATTEMPTS):
            first = objective.step(self.radius)
            length = float(first.norm())
            held_back = length < float(objective.step(math.inf).norm()) and not attempt
            second = objective.step(_RATIO * self.radius if held_back else length / _RATIO)
            steps = torch.stack([first, second][: 2 - torch.equal(first, second)])
            if probes:  # a spare place is cheap, and another attempt would take a wave
                steps = torch.cat([steps, objective.step(length / _RATIO ** (2 - held_back))[None]])
            gaps = torch.stack([(self.ledger.points - (self.linear.centre + step)).norm(dim=1).min() for step in steps])
            steps = steps[gaps > _REPEAT * steps.norm(dim=1)]
            ahead = first + self._plan_probes(probes * (len(steps) > 0), True)
            rows = (yield self._inputs(torch.cat([steps, ahead]))) if len(steps) else torch.arange(0)
            rows, objective = rows[: len(steps)], self._objective()  # another descent may have changed the units
            gains = objective.predicted(0 * first) - objective.actual(self.ledger, rows)
            if (gains > 0).any():
                self._is_probed = len(ahead) > 0
                self.gain = float(gains.max())
                return self._move(int(rows[gains.argmax()]), objective)
            self.radius = length / _RATIO ** (2 - held_back)
            self._linearize()
            objective = self._objective()
        self._maybe_rough = self._stale = True

    def _step_on(self, top: float, probes: int, end: int) -> Walk:
        """Take more steps with the slopes that so many probes have paid for, while those gain enough."""
        gain = self.gain
        promise = self.promise
        for _ in range(min(probes // _PROBES_FOR_A_STEP, _MOST_STEPS - 1)):
            if self.gain < _WORTH_OF_A_PROBE * probes or end - self.runner.spent < LENGTHS:
                break
            self._raise_level(top)
            yield from self._step(0)
            gain += self.gain
        self.gain = gain
        self.promise = promise

    def _move(self, row: int, objective: Objective) -> None:
        """Go to a better run, and fit the trust region to the share of the promised gain that came true."""
        step = self.ledger.points[row] - self.linear.centre
        self._stale = self.level**0.5 * (self.error_at(row) - 3 * self._roughness) > _STRAIGHT
        self.row = row
        length = float(step.norm())
        share = self.gain / max(objective.predicted(0 * step) - objective.predicted(step), 1e-300)
        radius = max(2 * length, self.radius) if share > 0.6 else length if share > 0.2 else 0.6 * length
        self.radius = min(radius, max(2.0, 0.5 * self.dim**0.5))  # a draw from the prior is √k long
        self._linearize()

    def _objective(self) -> Objective:
        return Objective(self.linear, self.level, self._allowance())

    def _allowance(self) -> float:
        """None for probes that were lost or are late. Other ones go missing in each step, so it would wander uphill."""
        return _ALLOWANCE if self._lenient and not (self.sure or self._affords_all) else 0.0

    def _linearize(self) -> None:
        surrogate = Surrogate(self.ledger, self.row, self._roughness, self._memory)
        self._memory = surrogate.memory
        self.linear = Linearization.of(surrogate)

    def _differentiate(self, cotangents: Tensor) -> None:
        """Take the products vᵀ∇G at the present run, for rows v (q, d_y)."""
        ledger = self.ledger
        self.sure = self.sure or len(cotangents) == self.outputs
        products = self.runner.model.pull_back(ledger.input(self.row)[None], cotangents[:, None])
        ledger.tangent = Tangent(self.linear.centre, cotangents, ledger.modes.project(products.nan_to_num_(0, 0, 0)))
        self._linearize()

    def _inputs(self, steps: Tensor) -> Tensor:
        """z at steps (n, k) from the present run."""
        return self.ledger.input(self.row) + self.ledger.modes.expand(steps)
