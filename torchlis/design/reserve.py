"""How many of a job's runs its realizations need."""

import math
from typing import NamedTuple

_TOLERATED = 0.02  # for each datum, and 1 in all: a squared error of an emulator that hardly shows in its draws' χ²
_FEWEST, _USUAL, _MOST = 8, 20, 100  # members. The spread of 20 is known to a sixth
_MEMBERS_SHARE, _MOST_SHARE = 1 / 30, 0.45  # of the budget: their number, and all their runs. The slopes need the rest
_FIRST_SWEEPS, _MOST_SWEEPS = 2, 12  # runs of each member: to place it and mend that; and after which it gains little
_SWEEPS_FOR_A_NAT = 2.5  # of the logarithm of its χ², as on strongly nonlinear fields


class Reserve(NamedTuple):
    """The number of `members` that are to be iterated, and the `runs` that are kept for realizations."""

    members: int
    runs: int


def reserve_for(error: float, outputs: int, budget: int, wanted: int, most: int | None = None) -> Reserve:
    """What draws need if an emulator has this squared `error` over all outputs, and at least so many are `wanted`.

    They get a share of the `budget`, or the `most` that a search has left for them.
    """
    if not error > _TOLERATED * outputs + 1:
        return Reserve(0, wanted)
    sweeps = math.ceil(min(_FIRST_SWEEPS + _SWEEPS_FOR_A_NAT * math.log1p(error / outputs), _MOST_SWEEPS))
    share = int(_MOST_SHARE * budget)
    affordable = share if most is None else most
    members = min(max(int(_MEMBERS_SHARE * budget), _USUAL), _MOST, share // sweeps, affordable // _FIRST_SWEEPS)
    members -= members % 2
    members = max(members if members >= _FEWEST else 0, wanted)
    return Reserve(members, max(min(members * sweeps, affordable), wanted))
