import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as td

import torchlis as tl
from tests.noise_cases import CASES, decay, quadrature
from tests.oracles import assert_drawn_from, correlated, covariance, double, limit, moment_ess, randn
from torchlis.mcmc.bridge import log_integral

slow, CASE = pytest.mark.slow, correlated()
MARGINAL = td.MultivariateNormal(CASE.matrix @ CASE.mean, CASE.matrix @ CASE.prior @ CASE.matrix.T + CASE.noise)


def assert_covers(evidence, value):
    assert abs(evidence.estimate - value) < limit(1) * evidence.error < 0.3


@given(st.integers(1, 30), st.floats(-6, 3))
def test_the_bridge_finds_a_gaussians_volume_at_any_scale(dim, log_scale):
    gaussian = td.MultivariateNormal(randn(dim), covariance(dim, 0) * 100**log_scale)
    draws = gaussian.mean + randn(1000, dim, seed=1) @ gaussian.scale_tril.T
    assert_covers(log_integral(lambda x: gaussian.log_prob(x) + 7, draws, 1000, torch.Generator().manual_seed(0)), 7)


def test_the_bridges_error_is_that_of_repeated_estimates():
    law, scores = td.Gumbel(torch.zeros(4).double(), 1.0), []
    for seed in range(100):
        draws = law.icdf(torch.special.ndtr(randn(1000, 4, seed=seed)))
        found = log_integral(lambda x: law.log_prob(x).sum(1), draws, 1000, torch.Generator().manual_seed(1000 + seed))
        scores.append(found.estimate / found.error)
    assert abs(np.mean(scores)) < limit(2) / 10 and abs(np.std(scores) - 1) < limit(2) / 200**0.5


def test_the_evidence_of_a_linear_model_has_its_closed_form():
    posterior = tl.solve(CASE.problem(), budget=100, seed=0)
    assert_covers(posterior.log_evidence, float(MARGINAL.log_prob(CASE.data)))
    assert f"Log evidence: {posterior.log_evidence.estimate:.3f}" in posterior.summary()


@slow
@pytest.mark.parametrize("budget", [None, 5000], ids=["gradients", "weights"])
def test_exact_sampling_gives_the_evidence(budget):
    posterior = tl.solve(CASE.problem(), exact=True, budget=budget, seed=0)
    assert_covers(posterior.log_evidence, float(MARGINAL.log_prob(CASE.data)))


@slow
@pytest.mark.parametrize("name", ["unknown sd", "outliers", "counts", "correlated with gaps"])
def test_the_evidence_under_an_observation_model_is_that_of_quadrature(name):
    assert_covers(tl.solve(CASES[name].problem(), budget=200, seed=0).log_evidence, quadrature(name).log_evidence)


@slow
def test_a_prior_that_is_known_by_its_density_is_normalised():
    means, sds = np.array([-1.0, 2.0]), np.array([0.5, 1.0])
    prior = td.MixtureSameFamily(td.Categorical(double([0.3, 0.7])), td.Normal(double(means), double(sds)))
    posterior = tl.solve(tl.InverseProblem(lambda x: 3 * x, prior, td.Normal(0.0, 2.0), [1.0]), budget=60, seed=0)
    parts = stats.norm.logpdf(1, 3 * means, np.hypot(3 * sds, 2))
    assert_covers(posterior.log_evidence, special.logsumexp(parts, b=[0.3, 0.7]))


@slow
def test_an_unreliable_posterior_has_no_evidence():
    problem = tl.InverseProblem(decay, td.Normal(torch.zeros(2).double(), 1.0), td.Normal(0.0, 0.01), 5 * randn(24))
    with pytest.warns(UserWarning, match="unreliable"):
        assert np.isnan(tl.solve(problem, budget=60, seed=0).log_evidence).all()


def test_old_runs_serve_more_data_other_noise_and_another_prior():
    early = CASE._replace(data=CASE.data.where(torch.arange(5) < 2, torch.nan))
    runs = tl.solve(early.problem(), budget=100, num_samples=100, seed=0).runs
    new = CASE._replace(noise=CASE.noise / 4, mean=CASE.mean + 1)
    posterior = tl.solve(new.problem(), runs=runs, budget=20, seed=0)
    assert posterior.diagnostics.verdict == "approximate" and posterior.diagnostics.model_runs <= 20
    assert_drawn_from(posterior.samples, new.posterior(), moment_ess(posterior))


@slow
def test_old_runs_that_a_narrower_prior_rules_out_are_left_out():
    def posed(low):
        prior = td.Uniform(double([low, -3]), double([3, 3]))
        return tl.InverseProblem(lambda x: x, prior, td.Normal(0.0, 0.5), [0.0, 0.0])

    runs = tl.solve(posed(-3), budget=150, seed=0).runs
    with pytest.warns(UserWarning, match=f"{int((runs.inputs[:, 0] < 0).sum())} of the {len(runs)} given runs"):
        posterior = tl.solve(posed(0), runs=runs, budget=60, seed=0)
    law = stats.halfnorm(scale=0.5)
    assert abs(posterior.mean[0] - law.mean()) < limit(1) * law.std() / posterior.diagnostics.ess**0.5
