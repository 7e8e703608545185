"""Draws of the posterior that are each iterated until the model's own outputs fit the data.

Each member minimises ‖y + η − G(z)‖² + ‖z − a‖², with its own draw a of the prior and its own draw η of the noise. That
is the randomized maximum likelihood of Oliver, He and Reynolds, "Conditioning permeability fields to pressure data".
It gives exact draws for a linear model, and keeps the prior's spread where the data say nothing.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlis.conventions.seeds import make_generator, next_seed, normal
from torchlis.priors.layouts import uncertain_fields
from torchlis.priors.projected import ProjectedPrior
from torchlis.runs.batch import Job
from torchlis.runs.ledger import Ledger
from torchlis.runs.runner import Runner
from torchlis.surrogate.approximation import Basin
from torchlis.surrogate.surrogate import Surrogate

_FIRST_LEVEL = 1 / 3  # of the first step, which is long: at level 1 it would fit what the slopes there cannot
_FIRST_DAMPING = 0.2  # times the χ² for each datum that the first step leaves
_SETTLED = 0.05  # for each datum: a gain in χ² that is not worth a run
# The share of a step's promised gain that came true, and the factor on the damping if it was at least so much.
_RESPONSES = (0.6, 1 / 4), (0.25, 2 / 3), (0.0, 3 / 2), (-math.inf, 5.0)


@dataclass(eq=False)
class Member:
    """One draw, on its way.

    Attributes:
        anchor: a, shape (d_x,).
        target: The same along the prior's modes, shape (k,).
        noise: η, shape (d_y,).
        row: Its best run in the ledger, once it has one.
        runs: How many it has had.
    """

    anchor: Tensor
    target: Tensor
    noise: Tensor
    row: int | None = None
    runs: int = 0
    damping: float = 0.0
    promise: float = math.inf


def realize(
    runner: Runner, ledger: Ledger, basin: Basin, count: int, end: int, variograms: Tensor | None = None
) -> Job[list[int | None]]:
    """Iterate so many members from a basin's floor, until they have settled or the runner has spent `end`.

    In an asynchronous job, the others go on while a member's slow run is out, but they leave it its share of the runs.
    If the fields' `variograms` are unknown, each pair takes one of these whitened draws (n, k) of them.

    Returns:
        Each member's row in the table, or `None` if all its runs failed. Members 2i and 2i + 1 have opposite draws, so
        that their mean is free of all that is linear in them.
    """
    problem = runner.problem.whitened
    ledger.update(runner.table)
    anchors = _opposed(count, problem.input_dim, runner.generator)
    noises = _opposed(count, problem.output_dim, runner.generator)
    if variograms is not None:
        anchors = _anchors_under(variograms, basin, noises, runner.generator)
    members = [Member(*parts) for parts in zip(anchors, ledger.modes.project(anchors), noises, strict=True)]
    moving = members
    memory = basin.memory
    out: dict[int, _Step] = {}  # by the ids of their runs
    while out or (moving and runner.spent < end):
        steps = []
        if due := _due(moving, [step.member for step in out.values()], end - runner.spent):
            starts = [basin.row if member.row is None else member.row for member in due]
            surrogate = Surrogate(ledger, basin.row, memory=memory, sites=ledger.points[starts])
            memory = surrogate.memory
            steps = [_Step(ledger, surrogate, *pair) for pair in zip(due, starts, strict=True)]
        steps = [step for step in steps if step.member.promise > _SETTLED * problem.output_dim]
        steps = sorted(steps, key=lambda step: -step.member.promise)[: end - runner.spent]
        moving = [member for member in moving if member not in due]
        if steps:
            with runner.hurrying():
                runs = yield from runner.ask(torch.stack([step.input() for step in steps]), 1.0, least=0, designed=True)
            out.update(zip(runs.ids.tolist(), steps, strict=True))
        else:
            yield from runner.gather()
        ledger.update(runner.table)
        rows = runner.rows
        for run in sorted(out.keys() - runner.stragglers.ids):
            moving.append(out.pop(run).conclude(rows.get(run)))
    ledger.release()
    return [member.row for member in members]


def _due(moving: list[Member], waiting: list[Member], left: int) -> list[Member]:
    """Those of the `moving` members that can have one of the runs that are `left`, once all others have had as many."""
    counts = torch.tensor([member.runs for member in moving + waiting])
    return [member for member in moving if (member.runs - counts).clamp_min(0).sum() < left]


class _Step:
    """A member's Levenberg–Marquardt step from the run `start`, with the surrogate's slopes there."""

    def __init__(self, ledger: Ledger, surrogate: Surrogate, member: Member, start: int) -> None:
        self.ledger = ledger
        self.member = member
        self.start = start
        point = self.ledger.points[start]
        slopes = surrogate.slopes(self.ledger.points[start])
        residual = surrogate.outputs.project((self.ledger.residual(start) + member.noise)[None])[0]
        values, axes = torch.linalg.eigh(slopes.T @ slopes)
        pull = member.target - point
        level = _FIRST_LEVEL if member.row is None else 1.0

        def solve(damping: float) -> Tensor:
            free = pull / (1 + damping)
            return free + slopes @ (axes @ ((residual - free @ slopes) @ axes / (values + (1 + damping) / level)))

        def cost(step: Tensor) -> float:
            return float((residual - step @ slopes).square().sum() + (pull - step).square().sum())

        self.step = solve(member.damping)
        self.expected = cost(0 * pull) - cost(self.step)
        if member.row is not None:
            member.promise = cost(0 * pull) - cost(solve(0.0))

    def input(self) -> Tensor:
        """z (d_x,) at its end. Outside the modes, that is the anchor."""
        member = self.member
        point = self.ledger.points[self.start] + self.step
        return member.anchor + self.ledger.modes.expand((point - member.target)[None])[0]

    def conclude(self, row: int | None) -> Member:
        """Move to the run at its end if that is better, and fit the damping to how well it was predicted."""
        member = self.member
        member.runs += 1
        if row is not None and member.row is None:
            member.row = row
            member.damping = _FIRST_DAMPING * float(self.ledger.residual(row).square().mean())
            return member
        share = -math.inf if row is None else (self._cost(self.start) - self._cost(row)) / self.expected
        member.damping *= next(factor for least, factor in _RESPONSES if share >= least)
        if share > 0:
            member.row = row
        else:
            member.damping += 1
        return member

    def _cost(self, row: int) -> float:
        misfit = (self.ledger.residual(row) + self.member.noise).square().sum()
        return float(misfit + (self.ledger.points[row] - self.member.target).square().sum())


def _anchors_under(variograms: Tensor, basin: Basin, noises: Tensor, generator: Generator) -> Tensor:
    """The anchors (n, d_x) for which ‖z − a‖² gives the members that their own variograms would, for a linear model.

    A member then ends at z = a + ∇Gᵀ r, for its residual r. So a follows from the z and the r under its own prior.
    """
    linear = basin.linear
    basis = linear.modes.expand(linear.axes.T).T
    prior = ProjectedPrior(uncertain_fields(basin.problem.whitened.prior), basis)
    u = variograms[torch.arange(len(noises) + len(noises) % 2) // 2 % len(variograms)]
    means, roots, _ = prior.gaussians(u)
    draws = means + (roots @ _opposed(len(u), prior.dim, generator)[..., None])[..., 0]
    data = linear.outputs.project(noises) + linear.residual + linear.centre @ linear.slopes.mean
    missed = pad(data @ linear.right.T, (0, 0, 0, len(u) - len(data))) - draws * linear.singular
    seen = linear.singular[:, None] * roots
    pulls = linear.singular * torch.linalg.solve(seen @ seen.mT + torch.eye(prior.dim), missed)
    reduced = draws + (roots @ roots.mT @ pulls[..., None])[..., 0]
    seed = next_seed(generator)
    sides = [prior.lift(u[side::2], reduced[side::2], make_generator(seed, "pairs"), 1 - 2 * side) for side in (0, 1)]
    return (torch.stack(sides, dim=1).flatten(0, 1) - pulls @ basis.T)[: len(noises)]


def _opposed(count: int, width: int, generator: Generator) -> Tensor:
    """So many rows of N(0, I), in which every other one is the negative of the one before."""
    rows = normal(generator, math.ceil(count / 2), width)
    return torch.stack([rows, -rows], dim=1).flatten(0, 1)[:count]
