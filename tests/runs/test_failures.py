"""A bad run is one failed run, and only an outage ends a job."""

import sys
from itertools import count

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import assert_drawn_from, correlated, moment_ess

CASE = correlated(outputs=12)
MATRIX = CASE.matrix.numpy()


def spoiled(spoil, chosen):
    """The linear problem, whose outputs go through `spoil` in the runs whose number is `chosen`."""
    numbers = count()
    return CASE.problem(tl.Simulator(lambda x: spoil(MATRIX @ x) if chosen(next(numbers)) else MATRIX @ x))


@pytest.mark.parametrize(
    "spoil",
    [lambda y: None, lambda y: y[:3], lambda y: [], lambda y: sys.exit(2), lambda y: "diverged", lambda y: y * np.inf],
    ids=["None", "too few", "empty", "exit", "text", "Inf"],
)
def test_each_kind_of_bad_run_is_one_failure_even_if_it_is_the_first(spoil):
    with pytest.warns(UserWarning, match="3 of 30 model runs failed"):
        runs = tl.calibrate(spoiled(spoil, lambda n: n % 10 == 0), ensemble_size=30, alphas=[0], seed=0)
    assert runs.failed.nonzero()[:, 0].tolist() == [0, 10, 20]


def test_with_half_of_all_runs_failing_the_posterior_is_right():
    luck = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="model runs failed"):
        posterior = tl.solve(spoiled(lambda y: None, lambda n: n < 8 or luck.random() < 0.5), budget=250, seed=0)
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))


def test_a_run_with_a_few_nan_outputs_still_gives_the_rest():
    luck = np.random.default_rng(0)
    problem = spoiled(lambda y: np.where(np.arange(12) == luck.integers(12), np.nan, y), lambda n: True)
    with pytest.warns(UserWarning, match="NaN for a few outputs"):
        posterior = tl.solve(problem, budget=150, seed=0)
    assert not posterior.runs.failed.any()
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))


def test_an_output_that_always_fails_is_named():
    data = {f"well {name}": 0.0 for name in "abcde"}
    model = tl.Simulator(lambda x: dict.fromkeys(data, x[0]) | {"well c": np.nan})
    with pytest.raises(ValueError, match="'well c' was NaN"):
        tl.solve(tl.InverseProblem(model, Normal(torch.zeros(2), 1.0), Normal(0.0, 1.0), data), budget=300, seed=0)


def test_runs_that_make_up_for_failed_ones_stay_within_the_budget():
    calls = count()
    model = tl.Simulator(lambda x: x if next(calls) % 20 == 0 else None)
    problem = tl.InverseProblem(model, Normal(torch.zeros(2), 1.0), Normal(0.0, 0.1), [0, 0], stochastic=True)
    with pytest.raises(ValueError, match="model runs succeeded"):
        tl.solve(problem, budget=30, seed=0)
    assert next(calls) <= 30
