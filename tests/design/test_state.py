"""What follows from the basins that a job's runs show."""

import pytest

from torchlis.assessment.coverage import Coverage
from torchlis.design.reserve import Reserve
from torchlis.design.state import State

FAR_OFF = Reserve(budget=600, outputs=50, wanted=0, most=270, error=500.0)


@pytest.mark.parametrize(("basins", "is_iterated"), [(1, True), (2, False)])
def test_members_are_paid_for_only_if_there_is_one_basin(basins, is_iterated):
    reserve = State(FAR_OFF).with_basins([object()] * basins).reserve
    assert (reserve.members > 0, reserve.runs > 0) == (is_iterated, is_iterated)


def test_a_basin_that_was_found_after_the_search_counts_in_its_coverage():
    state = State(FAR_OFF, coverage=Coverage(starts=1, agreeing=1, unseen=1.0)).with_basins([object()] * 2)
    assert state.latest_coverage() == Coverage(starts=1, agreeing=1, unseen=1.0, basins=2)
