"""Tempering by damped Gauss–Newton steps in a trust region, from one start."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlis.linalg.rows import Span
from torchlis.running.batch import Job
from torchlis.running.runner import Runner
from torchlis.tempering.design import Design
from torchlis.tempering.linearization import Linearization
from torchlis.tempering.slopes import Slopes

# A probe's width is in sd of the tempered posterior. A smooth model gets the least, since curvature biases a secant.
_WIDTHS = 0.03, 2.0
_LONGEST_PROBE = 0.5  # in prior sd
# A probe that is shared among p modes moves each by little, so both limits grow as p to this power. It is less than ½,
# since the curvatures of all those modes add up.
_SHARING = 1 / 3
_CLEARANCE = 20  # the roughness of all probes together should err by a twentieth of the noise
_SHORT = 0.1  # of a probe: on a run so short, a smooth model is all but straight
_SURE = 1e-3  # squared error in noise sd, from one direction's slope, that is not worth a run
_STRAIGHT = 0.1  # error in noise sd of a step's prediction, below which the slopes have not changed
_RISES = 1.5, 10  # the least factor on the level in a step, and that once the cost has stalled
_STALLED = 0.1  # share of the cost that a step gained
_LENGTHS = 2.5  # ratio of the two lengths that are tried side by side
_ATTEMPTS = 3  # pairs of ever shorter steps, after which the slopes are taken to be wrong
_LEAST_PROMISE = 0.02  # of a fall in the cost: a move of a seventh of a posterior sd
_REPEAT = 1e-4  # of a step's length: if it ends so near an earlier run, it would only repeat that
_OUTAGE = 24  # failures in a row, which chance gives once in 10⁷ times even if half of all runs fail


class Descent:
    """Moves one run downhill on α χ² + ‖w‖², while α rises.

    α is at least d_y / χ², so the tempered noise is always about as large as the residuals. That keeps early steps
    from running into the prior's far tails to gain a little fit.

    Args:
        row: The run to start from, in the design's table.
        differentiates: Take the slopes from autograd, and not from probes.

    Attributes:
        linear: The linear model about the present run.
        gain: The fall in the cost in the last step.
        promise: The fall that the linear model offered for that step, with no limit on its length.
        sure: Whether every slope that was in doubt has been measured for that step.
    """

    def __init__(self, runner: Runner, design: Design, row: int, differentiates: bool, level: float) -> None:
        self.runner, self.design, self.row, self.differentiates, self.level = runner, design, row, differentiates, level
        self.dim, self.outputs = design.points.shape[1], design.table.residuals.width
        self.linear = design.linearize(row, 0.0)
        self.radius, self.gain, self.promise, self.sure = 1.0, math.inf, math.inf, False
        self._roughness, self._end, self._lost = 0.0, 0, 0
        self._maybe_rough = self._stale = True

    @property
    def misfit(self) -> float:
        """χ² at the present run."""
        return float(self.design.misfits[self.row])

    def cost(self, level: float) -> float:
        """α χ² + ‖w‖² at the present run."""
        return float(self.design.costs(level)[self.row])

    def advance(self, top: float, probes: int, end: int) -> Job[None]:
        """Raise the level towards `top`, renew the slopes and take a step, until the runner has spent `end` at most."""
        rise = _RISES[self.gain < _STALLED * self.cost(self.level)]
        self.level, self._end = min(top, max(self.outputs / (self.misfit + 1e-300), rise * self.level)), end
        room = end - self.runner.spent - 2  # the step takes two runs
        if not self.differentiates:
            yield from self._probe(min(probes, room))
        elif room > self.outputs:
            self._differentiate()
        yield from self._step()

    def convert(self, convert: Callable[[Tensor], Tensor]) -> None:
        """Follow the table into other units, given the map of changes (n, d_y) in the outputs."""
        before, self.linear = (
            self.linear.singular.norm(),
            self.linear.converted(convert, self.design.residual(self.row)),
        )
        self._roughness *= float((self.linear.singular.norm() / before).nan_to_num(1.0))

    def error_at(self, row: int) -> float:
        """The length of the linear model's error at a run, in noise sd."""
        return float((self.design.residual(row) - self.linear.predict(self.design.points[row])).norm())

    def _probe(self, count: int) -> Job[None]:
        """Make up to `count` runs around the present one, where the slopes are least sure."""
        if count < 2:
            return
        room = count - self._maybe_rough
        doubts, steps = self.linear.least_sure(count, self.level, self.runner.generator)
        wanted = len(doubts) if self._stale else int((doubts > _SURE).sum())
        self.sure = wanted <= room
        if not wanted:
            return
        steps = steps[: min(wanted, room)]
        # Along the posterior's own axes, so that curvature in a wide direction does not spoil a narrow one's slope.
        steps = torch.linalg.eigh(steps @ steps.T).eigenvectors.T @ steps
        shared = steps.square().sum(1, keepdim=True).square() / steps.pow(4).sum(1, keepdim=True)
        steps *= self._width(shared)
        steps *= (_LONGEST_PROBE * shared**_SHARING / steps.norm(dim=1, keepdim=True)).clamp_max(1)
        steps = torch.cat([steps, _SHORT * steps[-1:]]) if self._maybe_rough else steps
        rows = yield from self._run(steps)
        if self._maybe_rough and len(rows) > 1:
            self._measure_roughness(*rows[-2:].tolist())
        self.sure, self._stale = self.sure and len(rows) == len(steps), False
        self._linearize()

    def _width(self, shared: Tensor) -> Tensor:
        """That of probes which are each shared among so many modes."""
        error = self._roughness * (self.level * shared.clamp_min(min(self.dim, 100)) / self.outputs).sqrt()
        return (_CLEARANCE * error).clamp_min(_WIDTHS[0]).minimum(_WIDTHS[1] * shared**_SHARING)

    def _measure_roughness(self, far: int, near: int) -> None:
        """From how far the outputs are off a straight line, along a probe and a short run in its direction."""
        design = self.design
        long, short = design.points[[far, near]] - self.linear.centre
        if (short - _SHORT * long).norm() < 0.1 * short.norm():  # else one of the two runs was lost
            straight = torch.lerp(design.residual(self.row), design.residual(far), _SHORT)
            self._roughness = float((design.residual(near) - straight).norm())
            self._maybe_rough = bool(self._width(long.new_ones(())) > _WIDTHS[0])

    def _step(self) -> Job[None]:
        """Try two lengths at a time until one lowers the cost."""
        level, here = self.level, self.cost(self.level)
        self.gain, self.promise = 0.0, here - self.linear.cost(self.linear.step(level, math.inf), level)
        if self.promise < _LEAST_PROMISE:
            return
        for attempt in range(_ATTEMPTS):
            first = self.linear.step(level, self.radius)
            length = float(first.norm())
            held_back = length < float(self.linear.step(level, math.inf).norm()) and not attempt
            second = self.linear.step(level, _LENGTHS * self.radius if held_back else length / _LENGTHS)
            steps = torch.stack([first, second][: 2 - torch.equal(first, second)])
            gaps = (self.design.points - self.linear.centre - steps[:, None]).norm(dim=2).amin(1)
            rows = yield from self._run(steps[gaps > _REPEAT * steps.norm(dim=1)])
            costs = self.design.costs(level)[rows]
            if (costs < here).any():
                return self._move(int(rows[costs.argmin()]))
            self.radius = length / _LENGTHS ** (2 - held_back)
            self._linearize()
        self._maybe_rough = self._stale = True

    def _move(self, row: int) -> None:
        """Go to a better run, and fit the trust region to the share of the promised gain that came true."""
        here, step = self.cost(self.level), self.design.points[row] - self.linear.centre
        self._stale = self.level**0.5 * (self.error_at(row) - 3 * self._roughness) > _STRAIGHT
        self.row, length = row, float(step.norm())
        self.gain = here - self.cost(self.level)
        share = self.gain / max(here - self.linear.cost(step, self.level), 1e-300)
        radius = max(2 * length, self.radius) if share > 0.6 else length if share > 0.2 else 0.6 * length
        self.radius = min(radius, max(2.0, 0.5 * self.dim**0.5))  # a draw from the prior is √k long
        self._linearize()

    def _linearize(self) -> None:
        if self.differentiates:
            self.linear = self.linear.about(self.design.points[self.row], self.design.residual(self.row))
        else:
            self.linear = self.design.linearize(self.row, self._roughness, self.linear.slopes)

    def _differentiate(self) -> None:
        design, modes = self.design, self.design.modes
        jacobian = modes.project(self.runner.model.jacobians(design.input(self.row)[None])[0].nan_to_num(0, 0, 0))
        slopes = Slopes(jacobian.T, torch.zeros_like(modes.variances), jacobian[:0])
        self.linear = Linearization(design.points[self.row], design.residual(self.row), slopes, modes, Span.of(None))
        self.sure = True

    def _run(self, steps: Tensor) -> Job[Tensor]:
        """Run the model at steps (n, k) from the present run. Returns the rows of those that succeeded."""
        if len(steps := steps[: max(self._end - self.runner.spent, 0)]):
            z, least = self.design.input(self.row) + self.design.modes.expand(steps), int(self._lost >= _OUTAGE)
            runs = yield from self.runner.ask(z, self.level, least=least, designed=not self.differentiates)
            self._lost = self._lost + len(runs) if runs.failed.all() else 0
        return self.design.update(self.runner.table)
