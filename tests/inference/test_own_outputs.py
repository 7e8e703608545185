"""Solving problems whose outputs are not one for each datum."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchlis as tl
from tests.noise_cases import TRUTH, decay
from tests.oracles import assert_matches_quadrature, double, limit, randn

pytestmark = pytest.mark.slow

PRIOR = td.Normal(torch.zeros(2).double(), 1.0)
AXES = [torch.linspace(-4, 4, 641, dtype=torch.float64)] * 2
TIMES = torch.linspace(0, 3, 5, dtype=torch.float64)
INDEX = torch.arange(5).repeat(4)[:-1]  # the output of each datum
REPLICATES = decay(TRUTH, TIMES)[0, INDEX] + 2 * randn(19)
REPLICATES[3] = torch.nan
SHARED = 1 + 0.5 * randn(30)
LAGS = (torch.arange(12)[:, None] - torch.arange(12)).abs().double()
SERIES = 1 + torch.linalg.cholesky(0.6**LAGS) @ randn(12)


def matches(posterior, log_likelihood):
    def log_density(x):
        return double(log_likelihood(x)) - x.square().sum(-1) / 2

    assert posterior.diagnostics.verdict == "approximate"
    assert_matches_quadrature(posterior, AXES, log_density)


def replicated(forward=lambda x: decay(x, TIMES)):
    noise = tl.ObservationModel(lambda g: td.StudentT(4.0, g[..., INDEX], 2.0), outputs=5)
    return tl.InverseProblem(forward, PRIOR, noise, REPLICATES)


def of_replicates(x):
    return np.nansum(stats.t.logpdf(REPLICATES, 4, decay(x, TIMES)[:, INDEX], 2), axis=1)


def spread_model(x):
    return {"total": x.sum(), "sd": np.exp(x[1]), "mean": x[0]}


def with_spread(forward):
    noise = tl.ObservationModel(lambda g: td.Normal(g[..., :1], g[..., 1:2]), outputs=["mean", "sd", "total"])
    return tl.InverseProblem(forward, PRIOR, noise, {"y": SHARED})


@pytest.fixture(scope="module")
def solved():
    return tl.solve(with_spread(tl.Simulator(spread_model)), budget=120, seed=0)


def test_replicates_agree_with_quadrature():
    matches(tl.solve(replicated(), budget=150, seed=0), of_replicates)


def test_the_stages_agree_with_quadrature_for_replicates():
    problem = replicated()
    runs = tl.calibrate(problem, ensemble_size=40, seed=0)
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, runs, alpha="auto"), "auto").fit(runs)
    posterior = tl.sample(likelihood, seed=0)
    assert_matches_quadrature(posterior, AXES, lambda x: double(of_replicates(x)) - x.square().sum(-1) / 2)


def test_a_shared_sd_agrees_with_quadrature(solved):
    matches(solved, lambda x: stats.norm.logpdf(SHARED, x[:, :1], x[:, 1:].exp()).sum(1))


def test_a_covariance_from_the_model_agrees_with_quadrature():
    def series(g):
        return td.MultivariateNormal(g[..., :1].expand(*g.shape[:-1], 12), g[..., 1:, None] ** LAGS)

    def given_the_last(x):
        errors = SERIES - x[:, :1]
        rho = x[:, 1:].sigmoid()
        later = stats.norm.logpdf(errors[:, 1:], rho * errors[:, :-1], (1 - rho**2).sqrt())
        return stats.norm.logpdf(errors[:, 0]) + later.sum(1)

    model = tl.Simulator(lambda x: [x[0], 1 / (1 + np.exp(-x[1]))])
    problem = tl.InverseProblem(model, PRIOR, tl.ObservationModel(series, outputs=2), SERIES)
    matches(tl.solve(problem, budget=150, seed=0), given_the_last)


def test_predict_gives_the_outputs_and_with_noise_the_data(solved):
    x = solved.samples
    true = torch.stack([x[:, 0], x[:, 1].exp(), x.sum(1)], dim=1)
    assert ((solved.predict(seed=0) - true).std(0) < 0.1 * true.std(0)).all()
    errors = (solved.predict(noise=True, seed=0) - true[:, :1]) / true[:, 1:2]
    assert errors.shape == (1000, 30) and abs(errors.var() - 1) < limit(1) * (2 / errors.numel()) ** 0.5
    assert solved.predict(outputs="sd").shape == solved.predict(noise=True, outputs="y[29]").shape == (1000, 1)


def test_such_a_posterior_is_wherever_users_look(solved, tmp_path):
    assert "Forecasts:\ntotal" in solved.summary()
    groups = solved.to_arviz()
    assert groups.log_likelihood["y"].shape[2:] == groups.posterior_predictive["y"].shape[2:] == (30,)
    assert groups.observed_data["output"].values[-1] == "y[29]" and groups.predictions["output"].values == ["total"]
    table = tl.analysis.residuals(solved)
    assert abs(table["datum"]["mean"] - SHARED.mean()) < 1e-6 and len(table) == 2
    assert tl.plot.fit(solved).axes and tl.plot.predictions(solved).axes
    with pytest.raises(ValueError, match="not one for each datum"):
        tl.plot.predictions(solved, noise=True)
    tl.report(solved, tmp_path / "report.html")

    tl.save(solved, path := tmp_path / "posterior")
    bare = tl.load(path)
    assert bare.summary() == solved.summary() and torch.equal(bare.predict(seed=0), solved.predict(seed=0))
    whole = tl.load(path, problem=with_spread(None))
    assert torch.allclose(whole.predict(noise=True, seed=0), solved.predict(noise=True, seed=0))
    reduced = solved.reduction(solved.samples[:3])
    assert torch.allclose(whole.likelihood(reduced), solved.likelihood(reduced))


def test_ask_and_tell_with_a_checkpoint_give_the_result_of_solve(tmp_path):
    options = {"budget": 50, "num_samples": 100, "seed": 0}
    expected = tl.solve(with_spread(tl.Simulator(spread_model)), **options)
    for batches in 5, 1000:
        with tl.Inversion(with_spread(None), checkpoint=tmp_path, **options) as inversion:
            while not inversion.done and (batches := batches - 1):
                ids, x = inversion.ask()
                inversion.tell(ids, [spread_model(row) for row in x.numpy()])
            found = inversion.posterior() if inversion.done else None
    assert torch.equal(found.samples, expected.samples)
