"""Giving forecasts that are bounded, skewed or discrete the range and the shape that the runs show."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlis.conventions.seeds import make_generator
from torchlis.linalg.sizes import blocks
from torchlis.surrogate.logarithms import from_logs, to_logs
from torchlis.surrogate.training import LEAST_RUNS

_MOST_KNOTS = 512  # the latest runs, whose quantiles are good to a few percent of an sd
_ERRORS = 16  # that are drawn for each run, so that the knots scatter a quarter as much as the values do
_TIED = 3  # runs with one value, which a continuous output never has
_RUNS_FOR_A_LEVEL = 4  # on average, from which an output is taken to have no other values
_MOST_BEYOND = 5.0  # runs that errors would take beyond the range of all. Where chance sets that range, it is up to 4
_CLEAR = 10.0  # sd of the errors, from which not even their heavy tails reach a bound
_TAIL = 10  # one in so many knots gives the slope beyond the last
_FAR = 1e3  # times the knots' range, up to which that slope goes on


@dataclass(eq=False)
class Shape:
    """For each of c outputs, a rising map from the emulator's draws to values that are distributed as the runs' are.

    It takes each quantile of the emulator's draws at the runs to the same quantile of the runs' own values. So it
    changes nothing where the emulator has no error, and gives the runs' histogram where it has nothing else.

    Attributes:
        columns: The places of the outputs in rising order, shape (c,).
        knots: The quantiles of the draws, shape (c, k).
        values: Those of the runs, shape (c, k).
        bounds: The least and the greatest value, shape (2, c).
        is_stepped: Marks the outputs (c,) that have no values but those.
        is_whole: Marks those that are whole numbers.
    """

    columns: Tensor
    knots: Tensor
    values: Tensor
    bounds: Tensor
    is_stepped: Tensor
    is_whole: Tensor

    def apply(self, draws: Tensor, columns: Tensor) -> Tensor:
        """Map draws (n, j) of the outputs at some places (j,). Those that it does not cover stay as they are."""
        places = torch.isin(columns, self.columns).nonzero()[:, 0]
        own = torch.searchsorted(self.columns, columns[places])
        drawn = draws[:, places].T.contiguous()
        knots = self.knots[own]
        values = self.values[own]
        above = torch.searchsorted(knots, drawn).clamp(1, knots.shape[1] - 1)
        left = knots.gather(1, above - 1)
        shares = ((drawn - left) / (knots.gather(1, above) - left)).nan_to_num(0.0).clamp(0, 1)
        shares = shares.where(~self.is_stepped[own, None], shares.round())
        mapped = values.gather(1, above - 1).lerp(values.gather(1, above), shares).T.clamp(*self.bounds[:, own])
        return draws.index_copy(1, places, mapped.where(~self.is_whole[own], mapped.round()))


def fit_shapes(
    columns: Tensor, runs: Tensor, near: Tensor, misses: Tensor, errors: Tensor, shares: Tensor, scales: Tensor
) -> list[Shape]:
    """Shapes for those of some outputs that an emulator's draws would misrepresent.

    Args:
        columns: The places of c outputs, in rising order.
        runs: Their values in all the runs, with NaN where one is lacking; shape (·, c).
        near: Those in n runs near the posterior, shape (n, c).
        misses: The errors there of fits that leave each run out, shape (n, c).
        errors: The sample of errors that is added to the emulator's draws, shape (h, c).
        shares: The chance of each of those, shape (h,).
        scales: Where both kinds of error are those of a logarithm, its scale, and else NaN; shape (c,).
    """
    near = near[-_MOST_KNOTS:]
    if len(near) < LEAST_RUNS or not len(columns):
        return []
    guesses = to_logs(near, scales) - misses[-_MOST_KNOTS:]
    picks = torch.multinomial(shares, _ERRORS * len(near), True, generator=make_generator(0, "shape"))
    shapes = []
    for block in blocks(len(columns), max(len(picks), len(runs))):
        sizes = (shares @ errors[:, block].square()).sqrt() * (near[:, block] / scales[block]).nan_to_num(1.0)
        own = _needs_shape(runs[:, block].double(), near[:, block], sizes).nonzero()[:, 0] + block.start
        if len(own):
            draws = from_logs(guesses[:, own].repeat(_ERRORS, 1) + errors[:, own][picks], scales[own])
            shapes.append(_shape(columns[own], runs[:, own].double(), near[:, own], draws))
    return shapes


def has_ties(near: Tensor) -> Tensor:
    """Mark the outputs that several of some draws (n, c) have the same value of."""
    ordered = near.sort(0).values
    return (ordered[_TIED - 1 :] == ordered[: 1 - _TIED]).any(0)


def _needs_shape(runs: Tensor, near: Tensor, sizes: Tensor) -> Tensor:
    """Mark the outputs that have ties, or that errors with these sd (n, c) would take out of their range."""
    ends = _ends(runs)
    beyond = torch.special.ndtr(-(near - ends[:, None]).abs() / sizes).nansum(1).amax(0)
    is_near_bound = ((near - _natural_bounds(ends)[:, None]).abs() < _CLEAR * sizes).any(0).any(0)
    is_needed = has_ties(near) | _is_whole(runs) | (beyond > _MOST_BEYOND) | is_near_bound
    return is_needed & (near.isfinite().sum(0) >= LEAST_RUNS)


def _shape(columns: Tensor, runs: Tensor, near: Tensor, draws: Tensor) -> Shape:
    chances = (torch.arange(len(near), dtype=torch.float64) + 0.5) / len(near)
    knots = draws.nanquantile(chances, dim=0)
    values = near.nanquantile(chances, dim=0, interpolation="nearest")
    levels = 1 + (values.diff(dim=0) > 0).sum(0)
    is_whole = _is_whole(runs)
    is_count = is_whole & (values[-1] - values[0] < 2 * levels)  # which may take a value that no run has had
    is_stepped = (_RUNS_FOR_A_LEVEL * levels <= near.isfinite().sum(0)) & ~is_count

    outer = [0, -1]
    inner = [tail := max(len(near) // _TAIL, 1), -1 - tail]
    # The errors' own heavy tails take a value at most as far again as the outermost run is from its neighbours.
    lengths = (knots[outer] - knots[inner]).abs().maximum((_ends(draws) - knots[outer]).abs())
    slopes = ((values[outer] - values[inner]).abs() / lengths).nan_to_num(0.0, 0.0, 0.0)
    reach = _FAR * (knots[outer] - knots[outer].flip(0))
    far_knots = knots[outer] + reach
    far_values = values[outer] + reach * slopes * ~is_stepped

    ends = _ends(runs)
    is_held = (runs == ends[:, None]).sum(1) > 1  # a value that the model never passes
    return Shape(
        columns,
        torch.cat([far_knots[:1], knots, far_knots[1:]]).T.contiguous(),
        torch.cat([far_values[:1], values, far_values[1:]]).T.contiguous(),
        ends.where(is_held, (ends + _natural_bounds(ends)) / 2),
        is_stepped,
        is_whole,
    )


def _ends(rows: Tensor) -> Tensor:
    """The least and the greatest number in each column, shape (2, c)."""
    return torch.stack([rows.nan_to_num(torch.inf).amin(0), rows.nan_to_num(-torch.inf).amax(0)])


def _natural_bounds(ends: Tensor) -> Tensor:
    """Those (2, c) of an amount, a loss or a share, where the least and the greatest values keep within them."""
    low, high = ends
    floor = torch.where(low >= 0, 0.0, -torch.inf)
    ceiling = torch.where(high <= 0, 0.0, torch.where((low >= 0) & (high <= 1), 1.0, torch.inf))
    return torch.stack([floor, ceiling]).double()


def _is_whole(runs: Tensor) -> Tensor:
    return (runs.nan_to_num(0.0).frac() == 0).all(0)
