from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson

import torchlis as tl
from tests.noise_cases import CASES, TIMES, decay
from tests.oracles import Counted, assert_drawn_from, correlated, covariance, double, limit, moment_ess, randn

slow, NAN = pytest.mark.slow, float("nan")
CASE = correlated()  # six parameters, of which the data inform three
BLIND = torch.linalg.solve(CASE.prior, torch.linalg.svd(CASE.matrix).Vh[-1])  # independent of the data
MATRIX = torch.cat([CASE.matrix, 1e6 * randn(1, 6, seed=9), 1e-6 * BLIND[None]])
SCALES = double([1] * 5 + [1e6, 1e-6])
NOISE = torch.block_diag(CASE.noise, covariance(2, 1)) * SCALES * SCALES[:, None]


def linear(forward=lambda x: x @ MATRIX.T):
    noise, data = MultivariateNormal(0 * SCALES, NOISE), torch.cat([CASE.data, double([NAN, NAN])])
    return tl.InverseProblem(forward, MultivariateNormal(CASE.mean, CASE.prior), noise, data)


def expected(rows, noise):
    posterior, matrix = CASE.posterior(), (MATRIX / SCALES[:, None])[rows]
    spread = matrix @ posterior.covariance_matrix @ matrix.T + noise * (NOISE / SCALES / SCALES[:, None])[rows, rows]
    return MultivariateNormal(matrix @ posterior.mean, (spread + spread.T) / 2)


@pytest.fixture(scope="module")
def solved():
    model = Counted(lambda x: x @ MATRIX.T)
    return tl.solve(linear(model), budget=100, num_samples=4000, seed=0), model


def test_forecasts_match_the_closed_form_row_for_row_with_no_run(solved):
    (posterior, model), before = solved, solved[1].rows
    predicted, effective = posterior.predict(seed=0) / SCALES, moment_ess(posterior)
    assert torch.allclose(predicted, posterior.samples @ MATRIX.T / SCALES, atol=1e-5)
    assert_drawn_from(predicted[:, 5:], expected(slice(5, 7), False), effective)
    assert_drawn_from(posterior.predict(noise=True, seed=0) / SCALES, expected(slice(None), True), effective)
    assert model.rows == before and posterior.diagnostics.verdict == "approximate"
    assert expected(slice(6, 7), False).variance == pytest.approx(float(BLIND @ CASE.prior @ BLIND))


def test_forecasts_do_not_change_the_parameters(solved):
    wild = linear(lambda x: torch.cat([CASE.forward(x), (x[:, :2] * 1e3).sin().log()], dim=1))
    with pytest.warns(UserWarning, match="forecast of the output .* fails"):
        other = tl.solve(wild, budget=100, num_samples=4000, seed=0)
    assert torch.allclose(other.samples, solved[0].samples)


def test_forecasts_are_wherever_users_look(solved, tmp_path):
    posterior = solved[0]
    assert "Forecasts:\ny[5]" in posterior.summary() and "y[6]" in posterior._repr_html_()
    groups = posterior.to_arviz()
    assert groups.predictions["y"].shape[2:] == (2,) and groups.predictions["output"].values.tolist() == [5, 6]
    assert groups.posterior_predictive["y"].shape[2:] == groups.observed_data["y"].shape == (5,)
    assert tl.plot.predictions(posterior, noise=True).axes and tl.plot.predictions(posterior, [0, 6], along=[1, 2]).axes
    tl.save(posterior, tmp_path / "posterior")
    loaded = tl.load(tmp_path / "posterior")
    assert torch.equal(loaded.predict(noise=True, seed=1), posterior.predict(noise=True, seed=1))
    assert loaded.log_evidence == posterior.log_evidence and loaded.summary() == posterior.summary()


def test_outputs_are_chosen_by_label_and_noise_that_was_not_given_is_nan():
    def model(x):
        return {"now": x[:, :2], "later": 2 * x, "fixed": 0 * x[:, 0] + 7}

    data = {"now": [0.0, 1.0], "later": [NAN] * 3, "fixed": NAN, "never": NAN}
    problem = tl.InverseProblem(model, Normal(torch.zeros(3).double(), 1.0), {"now": Normal(0.0, 0.5)}, data)
    posterior = tl.solve(problem, budget=60, num_samples=100, seed=0)
    assert torch.allclose(posterior.predict(outputs="later"), 2 * posterior.samples, atol=1e-6)
    assert torch.allclose(posterior.predict(outputs=["fixed"]), double(7)) and posterior.predict()[:, -1].isnan().all()
    assert posterior.predict(noise=True).isnan().all(0).tolist() == [False] * 2 + [True] * 5
    for outputs, words in ("latter", "Did you mean 'later'"), ([], "empty"), ([7], "last index"):
        with pytest.raises(ValueError, match=words):
            posterior.predict(outputs=outputs)


@slow
def test_what_no_emulator_can_predict_is_drawn_as_error():
    """200 runs cannot find a direction among 3,000 parameters, so the forecast is nearly all error."""
    weights = randn(3000) / 3000**0.5
    weights[:2] = 0

    def model(x):
        return np.r_[x[:2], 5 + x @ weights.numpy()]

    problem = tl.InverseProblem(tl.Simulator(model), Normal(torch.zeros(3000), 1.0), Normal(0.0, 0.3), [1, 0, NAN])
    posterior = tl.solve(problem, budget=300, seed=0)
    forecast, count = posterior.predict(seed=0)[:, 2].double(), 1 / posterior.forecaster.shares.square().sum()
    assert abs(forecast.mean() - 5) < limit(2) * weights.norm() / count**0.5
    assert abs((forecast.std() / weights.norm()).log()) < limit(2) / (2 * count) ** 0.5 < 0.7


@slow
def test_the_data_mend_an_error_that_a_forecast_shares_with_them():
    """Both outputs hold the same term, which looks like noise to any emulator. Observing one pins the other."""

    def model(x):
        return (x[:, :1] + (1e5 * x[:, 1:]).sin()).repeat(1, 2)

    problem = tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.05), [0.5, NAN])
    x = randn(300, 2)
    runs = tl.Runs(x, model(x), alphas=0.0)
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, runs, alpha="auto"), "auto").fit(runs)
    forecast = tl.sample(likelihood, seed=0).predict(seed=0)[:, 1]
    assert abs(forecast.mean() - 0.5) < 0.05 and 0.03 < forecast.std() < 0.1  # and not the term's 0.7


@slow
def test_noise_comes_from_each_rows_own_unknowns():
    case = CASES["unknown sd"]
    posterior = tl.solve(case._replace(data=np.where(TIMES < 2, case.data, NAN)).problem(), budget=150, seed=0)
    noise = (posterior.predict(noise=True, seed=0) - decay(posterior.samples)) / posterior.unknowns["t"][:, None]
    assert_drawn_from(noise, MultivariateNormal(torch.zeros(24).double(), torch.eye(24).double()))
    counts = tl.InverseProblem(decay, posterior.problem.prior, tl.ObservationModel(Poisson), [20, 15] + [NAN] * 22)
    drawn = tl.solve(counts, budget=300, seed=0).predict(noise=True, seed=0)
    assert (drawn == drawn.round()).all() and drawn.min() == 0


@slow
def test_a_stochastic_models_noise_is_added_only_on_request():
    def model(x):
        return x.repeat(1, 2) + torch.randn(len(x), 4, dtype=x.dtype)

    prior = Normal(torch.zeros(2).double(), 1.0)
    problem = tl.InverseProblem(model, prior, Normal(0.0, 1.0), [1, 0, NAN, NAN], stochastic=True)
    posterior = tl.solve(problem, budget=3000, seed=0)
    bare, noisy = (posterior.predict(noise=noise, seed=0)[:, 2:].var(0) for noise in (False, True))
    error = limit(4) * (2 / 500) ** 0.5  # of a variance, from the runs that measure the errors
    assert (bare - 0.5).abs().max() < error and (noisy / 1.5 - 1).abs().max() < error
    assert np.isnan(posterior.log_evidence).all()


@slow
def test_exact_sampling_has_forecasts_too():
    posterior = tl.solve(linear(), exact=True, seed=0)
    assert torch.allclose(posterior.predict() / SCALES, posterior.samples @ MATRIX.T / SCALES, atol=1e-4)


def test_predictions_too_large_for_memory_are_refused_and_stop_nothing_else(monkeypatch):
    def model(x):
        return x[:, :1] + x[:, 1:] * torch.arange(20_000)

    monkeypatch.setattr("torchlis.linalg.memory._group_limits", lambda: [25e6])
    data = torch.full((20_000,), NAN).index_fill(0, torch.arange(3), 1.0)
    problem = tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.5), data)
    posterior = tl.solve(problem, budget=40, seed=0)
    assert "y[3]" in posterior.summary()
    with pytest.raises(MemoryError, match=r"1,000 predictions of 20,000 outputs would take 0.16 GB.*outputs="):
        posterior.predict()
    assert torch.allclose(posterior.predict(outputs=[19_999]), model(posterior.samples)[:, -1:], atol=1e-3)


def test_a_posterior_with_no_runs_says_so():
    problem, runs = CASE.problem(), CASE.runs([0, 1], 10)
    posterior = tl.sample(
        tl.ReducedLikelihood(problem, tl.reduce(problem, runs)), num_samples=50, sampler="hmc", seed=0
    )
    with pytest.raises(ValueError, match="model runs, and it has 0"):
        posterior.predict()
    assert np.isnan(posterior.log_evidence).all()


def test_files_of_earlier_formats_predict_from_their_runs():
    posterior = tl.load(Path(__file__).parents[1] / "storage" / "format-2" / "posterior.safetensors")
    last = posterior.runs.outputs[-8:]
    predicted = posterior.predict(seed=0)
    assert ((predicted.mean(0) - last.mean(0)).abs() < limit(last.shape[1]) * predicted.std(0) / 8**0.5).all()
    assert np.isnan(posterior.log_evidence).all()


def test_given_runs_that_fit_worse_than_the_jobs_own_do_not_upset_the_predictions():
    def model(x):
        return torch.cat([x, 1e3 * x[:, :1] * x[:, 1:]], dim=1)

    prior, noise = Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.1)
    inputs = 1 + 0.2 * randn(60, 2)
    problem = tl.InverseProblem(model, prior, noise, [1, 1, NAN])
    posterior = tl.solve(problem, runs=tl.Runs(inputs, model(inputs)), budget=60, num_samples=200, seed=0)
    errors = posterior.predict(seed=0) - model(posterior.samples)
    assert (errors.square().mean(0).sqrt() < 0.35 * model(posterior.samples).std(0)).all()
