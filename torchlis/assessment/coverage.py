"""Whether a posterior is likely to hold all the modes, each with its right mass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlis.assessment.evidence import log_ratios, positions_of
from torchlis.conventions.settings import SETTINGS
from torchlis.linalg.sizes import in_blocks
from torchlis.runs.runs import Runs
from torchlis.runs.table import RunTable
from torchlis.sampling.modes import Mode
from torchlis.sampling.target import Target

# Times a run's true cost. On made-up problems, this marked most lost modes and a twentieth of the good results.
_TOO_HIGH = 5


class Coverage(NamedTuple):
    """What a search's descents have shown of the basins. The defaults are those of a job with no search.

    Attributes:
        starts: The number of descents.
        agreeing: How many of them ended in a basin that matters.
        unseen: An estimate of the chance that one more start would end in a new such basin.
        excess: That of the best fit's χ² over chance.
        unexplored: Whether another valley was seen, and the budget ended before a descent could follow it.
        hides_misfit: Whether the noise is unknown. It then grows to suit any fit, so no χ² rules out a better one.
        basins: How many that matter all the runs show. A poor emulator may give one of them all the mass.
    """

    starts: int = 0
    agreeing: int = 0
    unseen: float = 0.0
    excess: float = 0.0
    unexplored: bool = False
    hides_misfit: bool = False
    basins: int = 0

    @property
    def is_rugged(self) -> bool:
        """Whether several descents ended at worse optima, and nothing says that the best one cannot be beaten too."""
        return self.starts - self.agreeing > 1 and (self.excess > 1 or self.hides_misfit)

    @property
    def is_thorough(self) -> bool:
        """Whether another basin is less likely than not."""
        return self.unseen < SETTINGS.thorough

    @property
    def is_finished(self) -> bool:
        """Whether another start is not worth its runs. The worse the fit, the more a new basin could change."""
        return self.unseen * max(self.excess, 1) <= SETTINGS.unseen


def mass_shift(target: Target, modes: Sequence[Mode], states: Tensor, fresh: Runs) -> float:
    """The largest change in a mode's mass if each is weighed by its median ratio of true to emulated likelihood.

    The `fresh` runs were made at the first of the `states`.
    """
    if len(modes) < 2 or (basins := target.likelihood.fitted.basins) is None:
        return 0.0
    ratios = log_ratios(target, states, fresh)
    nearest = basins.nearest(positions_of(target, fresh, target.problem.split(states[: len(ratios)])[1]))
    own = [ratios[torch.isin(nearest, torch.tensor(mode.basins))] for mode in modes]
    gaps = torch.stack([(some if len(some) else ratios).median() for some in own])
    masses = gaps.new_tensor([mode.mass for mode in modes])
    return float(((masses.log() + gaps).softmax(0) - masses).abs().max().nan_to_num(1.0))


@torch.no_grad()
def overlooked_fit(target: Target, runs: Runs) -> float:
    """The least cost among the runs that the emulator puts far outside its posterior, and far too high; else Inf.

    A cost is twice the fall in the log-density from the best run's.
    """
    problem = target.problem
    if problem.input_dim > SETTINGS.scouted:
        return math.inf
    z = RunTable(target.likelihood.problem, runs).inputs.dense()
    positions = target.place(problem.with_estimate(z))
    true = (
        z.square().sum(1) - 2 * in_blocks(problem.observations.log_prob, runs.outputs, problem.output_dim)[~runs.failed]
    )
    emulated = z.square().sum(1) - 2 * in_blocks(target.log_likelihood, positions, problem.output_dim)
    emulated -= emulated[true.argmin()].item()
    true -= true.min().item()
    is_outside = emulated > (_TOO_HIGH * true).clamp_min(2 * (problem.input_dim + SETTINGS.rival))
    return float(true.where(is_outside, math.inf).min())
