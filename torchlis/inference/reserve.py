"""How many of a job's runs its realizations need."""

import math
from typing import NamedTuple

_TOLERATED = 0.1  # for each datum, and 1 in all: an emulator's squared error with which its draws still fit the data
_FEWEST, _USUAL, _MOST = 8, 20, 100  # members. The spread of 20 is known to a sixth
_MEMBERS_SHARE, _MOST_SHARE = 1 / 25, 0.45  # of the budget: their number, and all their runs. The slopes need the rest
_FIRST_SWEEPS, _SWEEPS_FOR_A_NAT = 2, 2  # a run of each member takes about half a nat off the logarithm of its χ²


class Reserve(NamedTuple):
    """The number of `members` that are to be iterated, and the `runs` that are kept for realizations."""

    members: int
    runs: int


def reserve_for(error: float, outputs: int, budget: int, wanted: int) -> Reserve:
    """What draws need if an emulator has this squared `error` over all outputs, and at least so many are `wanted`."""
    if not error > _TOLERATED * outputs + 1:
        return Reserve(0, wanted)
    sweeps = math.ceil(_FIRST_SWEEPS + _SWEEPS_FOR_A_NAT * math.log1p(min(error / outputs, budget)))
    affordable = int(_MOST_SHARE * budget)
    members = min(max(int(_MEMBERS_SHARE * budget), _USUAL), _MOST, affordable // sweeps) // 2 * 2
    members = max(members if members >= _FEWEST else 0, wanted)
    return Reserve(members, max(min(members * sweeps, affordable), wanted))
