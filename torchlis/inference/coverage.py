"""Whether a posterior is likely to hold all the modes, each with its right mass."""

import torch
from torch import Tensor

from torchlis.inference.evidence import log_ratios
from torchlis.running.runs import Runs
from torchlis.sampling.target import Target
from torchlis.tempering.descents import RIVAL
from torchlis.tempering.search import Search

_MOST_SHIFT = 0.08  # in the mass of a mode
_COUNTED = 0.01  # the least mass of a mode that is reported


def count_modes(target: Target) -> int:
    """The separated modes that were sampled."""
    return sum(mode.mass >= _COUNTED for mode in target.modes)


def coverage_fault(target: Target, search: Search, states: Tensor, fresh: Runs) -> str:
    """What casts doubt on the modes, if anything does. The `fresh` runs were made at the first of these states."""
    starts, modes = len(search.descents.all), count_modes(target)
    if search.unexplored:
        return "The search saw a second valley, which may hold another mode, and had no runs to explore it."
    if search.is_doubtful:
        return (
            f"The search's {starts} starts ended at many local optima, and the best still fits worse than chance "
            "would. A better fit may lie elsewhere, unless the noise is understated."
        )
    if modes > 1 and not search.is_thorough:
        return f"The search found {modes} modes from {starts} starts, and had no runs left to look for more."
    if modes > 1 and (shift := mass_shift(target, states, fresh)) > _MOST_SHIFT:
        return f"Fresh model runs would change the mass of one of the {modes} modes by {shift:.2f}."
    if _loses_a_basin(target, search):
        return "The search found a good fit elsewhere, which the emulator does not reproduce."
    return ""


def mass_shift(target: Target, states: Tensor, fresh: Runs) -> float:
    """The largest change in a mode's mass if each is weighed by its median ratio of true to emulated likelihood."""
    basins, ratios = target.likelihood.fitted.basins, log_ratios(target, states, fresh)
    assert basins is not None
    nearest = basins.nearest(target.place(states[: len(fresh)][~fresh.failed]))
    own = [ratios[torch.isin(nearest, torch.tensor(mode.basins))] for mode in target.modes]
    gaps = torch.stack([(some if len(some) else ratios).median() for some in own])
    masses = gaps.new_tensor([mode.mass for mode in target.modes])
    return float(((masses.log() + gaps).softmax(0) - masses).abs().max().nan_to_num(1.0))


@torch.no_grad()
def _loses_a_basin(target: Target, search: Search) -> bool:
    """Whether the emulator rules out a basin in which the model fits nearly as well as in the best."""
    descents, basins = search.descents, search.descents.basins
    if len(basins) == 1:
        return False
    z, u = torch.stack([basin.point for basin in basins]), target.problem.observations.estimate
    positions = target.place(torch.cat([z, u.expand(len(z), -1)], dim=1))
    emulated = -2 * (target.log_prior(positions) + target.log_likelihood(positions))
    true = emulated.new_tensor([descents.cost(basin) for basin in basins])
    return bool(((true - true.min() < RIVAL / 2) & (emulated - emulated.min() > 2 * RIVAL)).any())
