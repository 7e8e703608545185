"""Rough draws from many posteriors of one emulator, all in one batch.

Each chain first minimises its own randomly perturbed cost, which gives exact draws if the emulator is linear.
Hamiltonian moves then mend what its curvature leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchlis.conventions.seeds import normal, uniform
from torchlis.conventions.settings import SETTINGS
from torchlis.jobs.many.shared import Shared, View
from torchlis.mcmc.densities import ClosedForm
from torchlis.mcmc.moves import Drift, evaluate, hamiltonian_move
from torchlis.mcmc.population import ACCEPTANCE, LONGEST_STEP
from torchlis.surrogate.linear import Frozen

_CHAINS = 128  # in one batch. The activations of many more would not stay in the cache
_DESCENT = 25  # steps at most. The moves that follow go on downhill
_DAMPING = 4.0  # the factor by which it falls after a step that gains, and rises after one that does not
_MOVES, _LEAPFROGS = 10, 6  # enough to tune the step sizes, and to part chains that start at one point
_CHANCE = 6  # sd of the cost of posterior draws, from the lowest of a few to the highest


@dataclass(frozen=True)
class Costs:
    """‖t − g(x) W‖² + ‖x‖² for n chains, each with its own data t (n, s) and matrix W (n, s, s)."""

    emulator: Frozen
    data: Tensor
    matrices: Tensor

    @classmethod
    def of(cls, shared: Shared, views: Sequence[View], each: int) -> Self:
        """With `each` chains in a row for every view."""
        size = shared.outputs.shape[1]
        parts = zip(*(view.least_squares() for view in views), strict=True)
        data, matrices = (torch.stack([pad(part, (0, size - part.shape[-1])) for part in some]) for some in parts)
        return cls(shared.frozen, data.repeat_interleave(each, 0), matrices.repeat_interleave(each, 0))

    def take(self, chains: Tensor) -> "Costs":
        """Those of some chains."""
        return Costs(self.emulator, self.data[chains], self.matrices[chains])

    def residuals(self, x: Tensor) -> Tensor:
        """t − g(x) W, shape (n, s)."""
        return self.data - _each(self.emulator(x)[0], self.matrices)

    def slopes(self, x: Tensor) -> Tensor:
        """The Jacobians of g(x) W, shape (n, s, r)."""
        pull_back = self.emulator(x)[1]
        return torch.stack([pull_back(column) for column in self.matrices.unbind(2)], dim=1)

    @property
    def log_density(self) -> ClosedForm:
        """−½ times the cost. That of a single chain serves any number of them."""
        return ClosedForm(lambda x: self._with_gradient(x)[0], self._with_gradient)

    def _with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        outputs, pull_back = self.emulator(x)
        residuals = self.data - _each(outputs, self.matrices)
        return -0.5 * _cost(residuals, x), pull_back(_each(residuals, self.matrices.mT)) - x


class _OwnLeapfrog(NamedTuple):
    """The leapfrog flow, with a preconditioner (m, r, r) for each of m equal groups of chains."""

    roots: Tensor

    def enter(self, position: Tensor) -> Tensor:
        return position

    def leave(self, u: Tensor) -> Tensor:
        return u

    def force(self, u: Tensor, gradient: Tensor) -> Tensor:
        return _each(gradient, self.roots)

    def drift_by(self, size: Tensor) -> Drift:
        return lambda u, momentum: (u.addcmul(size, _each(momentum, self.roots.mT)), momentum)


def draw_together(shared: Shared, observations: Tensor, each: int, generator: Generator) -> Tensor:
    """Reduced inputs (m, each, r), from so many independent chains for each of the observations (m, d_y)."""
    blocks = observations.split(max(_CHAINS // each, 1))
    return torch.cat([_draw(shared, [shared.view(row) for row in block], each, generator) for block in blocks])


def preconditioners(costs: Costs, x: Tensor, groups: int) -> Tensor:
    """For each group of chains at x (n, r), a root (r, r) of the inverse of its mean Gauss–Newton curvature."""
    slopes = costs.slopes(x).nan_to_num(0.0, 0.0, 0.0).reshape(groups, -1, x.shape[1])
    values, vectors = torch.linalg.eigh(slopes.mT @ slopes * (groups / len(x)))
    return vectors * (1 + values.clamp_min(0)).rsqrt()[:, None]


@torch.no_grad()
def _draw(shared: Shared, views: Sequence[View], each: int, generator: Generator) -> Tensor:
    costs = Costs.of(shared, views, each)
    starts = torch.cat([_starts(shared, view, each) for view in views])
    perturbed = Costs(costs.emulator, costs.data + normal(generator, *costs.data.shape), costs.matrices)
    x = _without_strays(costs, _descend(perturbed, starts, normal(generator, *starts.shape)), each)
    return _move(costs, x, len(views), generator).unflatten(0, (-1, each))


def _starts(shared: Shared, view: View, count: int) -> Tensor:
    """The runs (count, r) that fit best. Every other one is a draw of the prior, which no earlier guess has placed."""
    data, matrix = view.least_squares()
    order = (data - shared.outputs @ matrix).square().sum(1).argsort()
    of_prior = order[shared.is_prior[order]] if shared.is_prior.any() else order
    ranks = torch.arange(count)
    rows = torch.where(ranks % 2 == 0, order[ranks // 2 % len(order)], of_prior[ranks // 2 % len(of_prior)])
    return shared.inputs[rows]


def _descend(costs: Costs, starts: Tensor, centres: Tensor) -> Tensor:
    """Levenberg–Marquardt steps from `starts` (n, r), with each chain's prior moved to its own centre."""
    ends = starts.clone()
    damping = torch.ones(len(ends), 1, dtype=torch.float64)
    active = torch.arange(len(ends))
    for _ in range(_DESCENT):
        some = costs.take(active)
        x = ends[active]
        residuals = some.residuals(x)
        step, foreseen = _damped_step(some.slopes(x), residuals, x - centres[active], damping[active])
        trial = x + step
        gains = _cost(some.residuals(trial), trial - centres[active]) < _cost(residuals, x - centres[active])
        ends[active[gains]] = trial[gains]
        damping[active] *= torch.where(gains, 1 / _DAMPING, _DAMPING)[:, None]
        if not len(active := active[foreseen > _spread_of_cost(x)]):
            break
    return ends


def _damped_step(slopes: Tensor, residuals: Tensor, offsets: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The steps (n, r) that minimise ‖r − A δ‖² + ‖x + δ‖² + λ ‖δ‖², and a lower bound (n,) on the fall in cost."""
    pull = _each(residuals, slopes) - offsets
    gram = slopes @ slopes.mT + torch.diag_embed((1 + damping).expand_as(residuals))
    seen = torch.linalg.solve_ex(gram, _each(pull, slopes.mT)[..., None]).result[..., 0]
    step = (pull - _each(seen, slopes)) / (1 + damping)
    return step, torch.linalg.vecdot(step, pull)


def _without_strays(costs: Costs, x: Tensor, each: int) -> Tensor:
    """Put the chains that ended far above the best of their observation at that one."""
    values = _cost(costs.residuals(x), x).nan_to_num(torch.inf).view(-1, each)
    least, best = values.min(1, keepdim=True)
    is_stray = values > least + SETTINGS.rival + _CHANCE * _spread_of_cost(x)
    chosen = torch.where(is_stray, best, torch.arange(each)) + each * torch.arange(len(values))[:, None]
    return x[chosen.flatten()]


def _move(costs: Costs, x: Tensor, groups: int, generator: Generator) -> Tensor:
    """Hamiltonian moves, with a step size that is tuned for each group of chains."""
    density = costs.log_density
    flow = _OwnLeapfrog(preconditioners(costs, x, groups))
    state = evaluate(density, x)
    sizes = torch.full((groups, 1), x.shape[1] ** -0.25, dtype=torch.float64)  # what a standard normal allows
    for _ in range(_MOVES):
        jittered = sizes * (0.5 + uniform(generator, groups, len(x) // groups))
        state, accepted, _ = hamiltonian_move(density, state, flow, jittered.flatten(), _LEAPFROGS, generator)
        sizes = (sizes * (accepted.view(groups, -1).mean(1, keepdim=True) - ACCEPTANCE).exp()).clamp_max(LONGEST_STEP)
    return state.position


def _cost(residuals: Tensor, offsets: Tensor) -> Tensor:
    return residuals.square().sum(1) + offsets.square().sum(1)


def _spread_of_cost(x: Tensor) -> float:
    """Its sd among posterior draws (n, r), which is that of a χ²."""
    return (2 * x.shape[1]) ** 0.5


def _each(rows: Tensor, matrices: Tensor) -> Tensor:
    """Rows (n, a) in m equal groups, each times its own of the matrices (m, a, b); shape (n, b)."""
    return (rows.reshape(len(matrices), -1, rows.shape[1]) @ matrices).flatten(0, 1)
