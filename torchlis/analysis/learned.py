"""How much the data told of each parameter."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchlis.conventions.arguments import check_type
from torchlis.plot.prior_draws import prior_count, prior_draws
from torchlis.priors.fixed import PartlyFixed
from torchlis.problem.whitened import WhitenedProblem, entry_names
from torchlis.sampling.posterior import Posterior, places_of

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_LISTED = 16  # entries of an array that each get a row. A longer one is taken for a field
_CELLS = 256  # of a field, evenly spread, whose widths stand for those of all
_LEAST_DRAWS = 400  # of the prior, which give one width to 5%
_TAIL = 0.05  # on each side of the central 90%
_WIDTH_ERROR = 0.88  # the relative standard error of that width of a Gaussian, times the root of the number of draws


def information(posterior: Posterior) -> "DataFrame":
    """A table with a row for each parameter or field, in the prior's order. Fixed parameters are left out.

    An array of up to 16 entries has a row for each. The figures come from the draws, and have their Monte Carlo error.

    Returns:
        These columns. For a field, the widths and the narrowing are means over its cells.

        - `size`: The number of its entries.
        - `prior_width`, `posterior_width`: Those of the central 90% interval, in the user's units.
        - `narrowing`: 1 − posterior width / prior width.
        - `directions`: How many of its directions the data determine, tr(I − C) for its posterior covariance C in
          coordinates where its prior is N(0, I). For a single number that lies between 0 and 1.
    """
    from pandas import DataFrame, Index

    check_type(posterior, "posterior", Posterior)
    problem = posterior.problem.whitened
    parts = _parts(problem)
    cells = [_some_cells(place) for place in parts.values()]
    index = torch.cat(cells)
    sizes = [len(some) for some in cells]
    before = _in_order(prior_draws(problem.prior, index, _LEAST_DRAWS))
    after = _in_order(posterior.draws.columns(index))
    prior_widths = _widths(before)
    widths = _widths(after)
    narrowing = (1 - widths / prior_widths).nan_to_num(0.0)
    means = torch.stack([each.mean(0) for each in torch.stack([prior_widths, widths, narrowing], 1).split(sizes)])
    counts = [place.stop - place.start for place in parts.values()]
    shares = _informed_shares(posterior) if max(counts) > 1 else torch.empty(0)
    alone = _informed_alone(before, after).split(sizes)
    directions = [
        max(float(shares[place].sum() if len(own) > 1 else own), 0.0)
        for place, own in zip(parts.values(), alone, strict=True)
    ]
    columns = dict(zip(("prior_width", "posterior_width", "narrowing"), means.T.numpy(), strict=True))
    return DataFrame({"size": counts, **columns, "directions": directions}, index=Index(parts, name="parameter"))


def chance_narrowing(posterior: Posterior, count: int) -> float:
    """About the most that the draws' scatter narrows any of so many parameters which the data do not inform."""
    before = prior_count(posterior.problem.whitened.prior, _LEAST_DRAWS)
    error = _WIDTH_ERROR * (1 / effective_draws(posterior) + 1 / before) ** 0.5
    return error * (2 * math.log(2 * count)) ** 0.5


def effective_draws(posterior: Posterior) -> float:
    """The number of independent draws that its own are worth. If the chains gave no measure, it is their number."""
    ess = posterior.diagnostics.ess
    count = len(posterior.draws.rows)
    return min(ess, count) if ess > 1 else count


def _parts(problem: WhitenedProblem) -> dict[str, slice]:
    """The columns of x that each row of the table is about."""
    parts = {}
    is_free = _is_free(problem).tolist()
    for name, place in places_of(problem.shapes).items():
        if place.stop - place.start > _MOST_LISTED:
            parts[name] = place
        else:
            entries = enumerate(entry_names({name: problem.shapes[name]}), place.start)
            parts.update({entry: slice(column, column + 1) for column, entry in entries if is_free[column]})
    return parts


def _is_free(problem: WhitenedProblem) -> Tensor:
    prior = problem.prior
    return prior.values.isnan() if isinstance(prior, PartlyFixed) else torch.ones(prior.size, dtype=torch.bool)


def _some_cells(place: slice) -> Tensor:
    count = min(place.stop - place.start, _CELLS)
    return torch.linspace(place.start, place.stop - 1, count, dtype=torch.float64).round().long()


def _in_order(draws: Tensor) -> Tensor:
    """The draws (n, k) of each parameter as a rising row, shape (k, n). NumPy sorts several times faster than torch."""
    return torch.from_numpy(np.sort(draws.T.contiguous().numpy()))


def _widths(rows: Tensor) -> Tensor:
    """From draws that are in order. Quantiles serve where an sd would not, since a prior may have heavy tails."""
    tail = round(_TAIL * (rows.shape[1] - 1))
    return rows[:, -1 - tail] - rows[:, tail]


def _informed_alone(before: Tensor, after: Tensor) -> Tensor:
    """1 − the posterior variance of each row of draws in order, on the scale where its prior draws are N(0, 1)."""
    ranks = torch.searchsorted(before, after)
    return 1 - torch.special.ndtri((ranks.double() + 0.5) / (before.shape[1] + 1)).var(1)


def _informed_shares(posterior: Posterior) -> Tensor:
    """The diagonal of I − C in z, at the places of x. Outside the subspace it is 0, so chance adds nothing there."""
    basis = posterior.reduction.input.basis.detach().cpu().double()
    reduced = torch.cat([z @ basis for z in posterior.draws.whitened()])
    removed = torch.eye(basis.shape[1], dtype=torch.float64) - torch.atleast_2d(reduced.T.cov())
    is_free = _is_free(posterior.problem.whitened)
    return basis.new_zeros(len(is_free)).masked_scatter(is_free, (basis @ removed * basis).sum(1))
