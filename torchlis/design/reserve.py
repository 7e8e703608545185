"""How many of a job's runs its realizations need."""

import math
from typing import NamedTuple, Self

from torchlis.conventions.settings import SETTINGS
from torchlis.problem.whitened import WhitenedProblem

_FEWEST, _USUAL, _MOST = 8, 20, 100  # members. The spread of 20 is known to a sixth
_RUNS_FOR_A_MEMBER = 30  # of a large budget
_FIRST_SWEEPS, _MOST_SWEEPS = 2, 12  # runs of each member: to place it and mend that; and after which it gains little
_SWEEPS_FOR_A_NAT = 2.5  # of the logarithm of its χ², as on strongly nonlinear fields


class Reserve(NamedTuple):
    """The runs that are kept for realizations.

    Attributes:
        budget: What the job has for new runs.
        outputs: The number of data.
        wanted: The least number of realizations.
        most: The runs that members may take.
        error: The typical squared error of a draw's predicted outputs, in noise sd, which members would mend.
        curvature: The same of the best slopes, if the search measured it. Members step by slopes, so an emulator that
            learns the curvature saves them no sweeps.
        is_iterable: Whether members would be draws of the posterior: they assume one basin, and z ~ N(0, I).
    """

    budget: int
    outputs: int
    wanted: int
    most: int
    error: float = 0.0
    curvature: float = 0.0
    is_iterable: bool = True

    @classmethod
    def of(cls, problem: WhitenedProblem, budget: int, wanted: int) -> Self:
        """Before any run. Members get less of a budget that spans the parameters, unless realizations are `wanted`."""
        short = budget if wanted else min(budget, SETTINGS.spans * problem.input_dim)
        most = max(SETTINGS.members_share * short, SETTINGS.spanned_members_share * budget)
        return cls(budget, problem.output_dim, wanted, int(most), is_iterable=problem.prior.is_exact)

    @property
    def members(self) -> int:
        """How many are to be iterated."""
        if not self.is_iterable or not self.error > SETTINGS.tolerated * self.outputs + 1:
            return 0
        usual = min(max(self.budget // _RUNS_FOR_A_MEMBER, _USUAL), _MOST)
        count = min(usual, int(SETTINGS.members_share * self.budget) // self._sweeps, self.most // _FIRST_SWEEPS)
        count -= count % 2
        return max(count if count >= _FEWEST else 0, self.wanted)

    @property
    def runs(self) -> int:
        """All of their runs, or else one for each realization that is wanted."""
        return max(min(self.members * self._sweeps, self.most), self.wanted) if self.members else self.wanted

    def affordable(self, left: int) -> int:
        """How many members can be iterated with so many runs `left`: all, if each gets half of its sweeps."""
        pairs = self.members * left // max(self.runs, 1)
        return self.members and max(min(self.members, 2 * pairs), min(self.wanted, left))

    @property
    def _sweeps(self) -> int:
        nats = math.log1p(max(self.error, self.curvature) / self.outputs)
        return math.ceil(min(_FIRST_SWEEPS + _SWEEPS_FOR_A_NAT * nats, _MOST_SWEEPS))
