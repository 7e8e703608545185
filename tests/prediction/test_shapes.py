"""Forecasts that are bounded, skewed or discrete."""

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import double, limit, randn
from torchlis.conventions.seeds import make_generator
from torchlis.surrogate.forecasting import fit_forecaster

PRIOR = Normal(torch.zeros(2).double(), 1.0)
KINDS = {
    "threshold": lambda t: (t > 1.3).double(),
    "two levels": lambda t: 0.3 + 100 * (t.abs() > 1).double(),
    "excess": lambda t: t.relu(),
    "count": lambda t: (3 * (t / 2).exp()).floor(),
    "share": lambda t: (4 * t).sigmoid(),
    "amount": lambda t: (1.5 * t).exp(),
    "loss": lambda t: -1e-6 * t.exp(),
}
RUNS = 90
T = double(stats.norm.ppf((torch.arange(4000) + 0.5) / 4000))  # stands for the posterior of x[1], which is its prior


def model(x):
    return torch.stack([x[:, 0], *(kind(x[:, 1]) for kind in KINDS.values())], dim=1)


PROBLEM = tl.InverseProblem(model, PRIOR, Normal(0.0, 1.0), [0.0] + [torch.nan] * len(KINDS))


def drawn_from(outputs):
    x = randn(RUNS, 2)
    forecaster = fit_forecaster(PROBLEM, tl.Runs(x, outputs(x), alphas=1.0), torch.eye(2).double())
    z = torch.stack([0.7 * randn(len(T), seed=1), T], dim=1)
    draws = forecaster.draw(z, PROBLEM.whitened.observations, slice(1, None), make_generator(0, "test"))
    return dict(zip(KINDS, draws.T, strict=True))


@pytest.fixture(scope="module")
def drawn():
    return drawn_from(model)


def assert_distributed_as(found, true, count):
    """At least as well as the histogram of so many runs would be."""
    levels = true.quantile(double([0.1, 0.3, 0.5, 0.7, 0.9]), interpolation="nearest")
    shares, expected = ((values[:, None] <= levels).double().mean(0) for values in (found, true))
    assert ((shares - expected).abs() <= limit(5 * len(KINDS)) * (expected * (1 - expected) / count).sqrt()).all()


@pytest.mark.parametrize("name", KINDS)
def test_forecasts_have_the_shape_of_the_models_own(drawn, name):
    assert_distributed_as(drawn[name], KINDS[name](T), RUNS)


def test_forecasts_keep_their_range(drawn):
    assert drawn["threshold"].unique().tolist() == [0, 1] and drawn["two levels"].unique().tolist() == [0.3, 100.3]
    assert drawn["excess"].min() == 0 and (drawn["count"].frac() == 0).all() and drawn["count"].min() >= 0
    assert 0 < drawn["share"].min() < drawn["share"].max() < 1
    assert drawn["amount"].min() > 0 > drawn["loss"].max()


def test_a_skewed_forecast_keeps_its_tail_beyond_the_runs(drawn):
    assert (drawn["amount"] / KINDS["amount"](T)).log().abs().quantile(0.99) < 0.35 * 1.5


def test_a_forecast_that_was_added_late_keeps_its_range():
    def lacking_at_first(x):
        outputs = model(x)
        outputs[:60, 2] = torch.nan
        return outputs

    found = drawn_from(lacking_at_first)["two levels"]
    assert found.unique().tolist() == [0.3, 100.3]
    assert_distributed_as(found, KINDS["two levels"](T), RUNS - 60)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
def test_solve_passes_such_forecasts_and_a_file_keeps_their_shapes(tmp_path):
    posteriors = [tl.solve(PROBLEM, budget=160, seed=seed) for seed in range(5)]
    passed = [each for each in posteriors if each.diagnostics.verdict == "approximate"]
    assert len(passed) >= 4
    posterior = passed[0]
    found = posterior.predict(seed=0)
    for column, true in zip(found.T[1:], model(posterior.samples).T[1:], strict=True):
        assert_distributed_as(column, true, RUNS)
    tl.save(posterior, tmp_path / "posterior")
    assert torch.equal(tl.load(tmp_path / "posterior").predict(seed=0), found)
    assert torch.equal(posterior.predict(outputs=[4, 1, 4], seed=0), found[:, [4, 1, 4]])


@pytest.mark.slow
def test_a_lognormal_forecast_of_more_parameters_than_runs_gets_the_spread_of_its_closed_form():
    sizes = 1 / torch.arange(1.0, 401).double()
    gaps = []
    for seed in range(3):
        slope = randn(20, 400, seed=seed) * sizes
        lever = 1.2 * torch.nn.functional.normalize(randn(400, seed=seed + 10) * sizes, dim=0)
        data = slope @ randn(400, seed=seed + 20) + 0.3 * randn(20, seed=seed + 30)
        variance = lever @ torch.linalg.solve(slope.T @ slope / 0.09 + torch.eye(400), lever)
        simulator = tl.Simulator(lambda x, a=slope, w=lever: torch.cat([a @ double(x), (w @ double(x)).exp()[None]]))
        prior = Normal(torch.zeros(400).double(), 1.0)
        problem = tl.InverseProblem(simulator, prior, Normal(0.0, 0.3), torch.cat([data, double([torch.nan])]))
        forecasts = tl.solve(problem, budget=200, seed=seed).predict()[:, -1]
        gaps.append(abs((forecasts.log().std() / variance.sqrt()).log()))
    assert sorted(gaps)[1] < 3 / (2 * 400) ** 0.5  # three standard errors of a log sd, from 400 effective draws
