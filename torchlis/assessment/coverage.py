"""Whether a posterior is likely to hold all the modes, each with its right mass."""

import math

import torch
from torch import Tensor

from torchlis.assessment.evidence import log_ratios
from torchlis.design.descents import RIVAL
from torchlis.design.search import SCOUTED, Search
from torchlis.linalg.sizes import in_blocks
from torchlis.runs.runner import Runner
from torchlis.runs.runs import Runs
from torchlis.sampling.target import Target
from torchlis.surrogate.relevance import beyond_chance

_MOST_SHIFT = 0.08  # in the mass of a mode
# Times a run's true cost. On made-up problems, this marked most lost modes and a twentieth of the good results.
_TOO_HIGH = 5
_COUNTED = 0.01  # the least mass of a mode that is reported


def count_modes(target: Target) -> int:
    """The separated modes that were sampled."""
    return sum(mode.mass >= _COUNTED for mode in target.modes)


def search_fault(search: Search, modes: int) -> str:
    """What casts doubt on a search after which so many modes were sampled, if anything does."""
    starts = len(search.descents.all)
    if search.unexplored:
        return "The search saw a second valley, which may hold another mode, and had no runs to explore it."
    if search.is_doubtful and not _has_improved(search):
        return (
            f"The search's {starts} starts ended at many local optima, and the best still fits worse than chance "
            "would. A better fit may lie elsewhere, unless the noise is understated."
        )
    if modes > 1 and not search.is_thorough:
        return f"The search found {modes} modes from {starts} starts, and had no runs left to look for more."
    return ""


def coverage_fault(target: Target, search: Search, states: Tensor, fresh: Runs) -> str:
    """What casts doubt on the modes, if anything does. The `fresh` runs were made at the first of these states."""
    if fault := search_fault(search, modes := count_modes(target)):
        return fault
    if modes > 1 and (shift := mass_shift(target, states, fresh)) > _MOST_SHIFT:
        return f"Fresh model runs would change the mass of one of the {modes} modes by {shift:.2f}."
    if (cost := overlooked_fit(target, search.runner)) < (RIVAL / 2 if search.is_thorough else 2 * RIVAL):
        return (
            f"A run far from the draws has {math.exp(-cost / 2):.1g} times the best density, where the emulator has "
            "next to none. Another mode or a long tail may lie there."
        )
    return ""


def _has_improved(search: Search) -> bool:
    """Whether the rounds have found a fit that is clearly better than the search's, and as good as chance allows."""
    least = float(search.runner.table.residuals.span().coordinates.square().sum(1).min())
    return least < search.descents.best.misfit - RIVAL and not beyond_chance(least, search.outputs)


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
def overlooked_fit(target: Target, runner: Runner) -> float:
    """The least cost among the runs that the emulator puts far outside its posterior, and far too high; else Inf.

    A cost is twice the fall in the log-density from the best run's.
    """
    if (dim := target.problem.input_dim) > SCOUTED:
        return math.inf
    runs, observations, width = runner.runs, target.problem.observations, target.problem.output_dim
    z = runner.table.inputs.dense()
    positions = target.place(target.problem.with_estimate(z))
    likelihoods = (
        in_blocks(observations.log_prob, runs.outputs, width)[~runs.failed],
        in_blocks(target.log_likelihood, positions, width),
    )
    true, emulated = (z.square().sum(1) - 2 * values for values in likelihoods)
    true, emulated = true - true.min(), emulated - emulated[true.argmin()]
    return float(true.where(emulated > (_TOO_HIGH * true).clamp_min(2 * (dim + RIVAL)), math.inf).min())
