import pytest
import torch

from tests.oracles import randn
from torchlis.assessment.forecasts import Claim, failing

FRESH = 8
HELD = 20


def fails(held, fresh, spread=1.0, extent=6.0):
    """For forecasts that claim the errors at some held-out runs."""
    ones = torch.ones(held.shape[1], dtype=torch.float64)
    shares = torch.full((len(held),), 1 / len(held), dtype=torch.float64)
    return failing(Claim(held, shares, len(held), spread * ones, extent * ones), fresh, 1e-12 * ones, 0 * ones)


@pytest.mark.parametrize("kind", ["gaussian", "skewed", "rare misses"])
def test_chance_seldom_condemns_a_job_with_a_thousand_right_forecasts(kind):
    def job(seed):
        errors = randn(HELD + FRESH, 1000, seed=seed)
        if kind == "rare misses":  # of an event whose chance is 7%, and whose sd is a quarter
            return fails(*(4 * errors.sign() * (errors.abs() > 2)).split(HELD), extent=4.0).any()
        held, fresh = (errors if kind == "gaussian" else (errors / 2).exp()).split(HELD)
        return fails((held - held.mean(0)) / held.std(0), (fresh - held.mean(0)) / held.std(0)).any()

    assert sum(map(job, range(20))) <= 2


@pytest.mark.parametrize(
    ("claimed", "actual", "shift", "is_wrong"),
    [(0.9, 0.9, 0, False), (0.9, 0.1, 0, True), (0.3, 0.01, 0, False), (0.1, 1.5, 0, True), (0.1, 0.1, 0.6, True)],
)
def test_a_spread_that_is_too_wide_or_too_narrow_fails_and_so_does_a_shift(claimed, actual, shift, is_wrong):
    assert bool(fails(claimed * randn(100, 1), shift + actual * randn(FRESH, 1, seed=1))) == is_wrong


def test_a_discrete_forecast_fails_by_many_misses_or_by_one_beyond_its_range():
    misses = torch.zeros(FRESH, 3, dtype=torch.float64)
    misses[0] = torch.tensor([4, 4, 40])
    misses[:6, 1] = 4
    assert fails(torch.zeros(HELD, 3).double(), misses, extent=4.0).tolist() == [False, True, True]
