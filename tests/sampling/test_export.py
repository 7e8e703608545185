"""What ArviZ and the user find in a posterior, by name."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import HalfNormal, MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import correlated, double, limit, randn
from torchlis.conventions.libraries import load_arviz
from torchlis.sampling.export import _rows_by_chain

NAMES = ["flow (m3/s)", "flow (m3∕s)", "", ".", "chain", "chain_", "grid_dim_0", "a\0b", "\udc80"]


@pytest.fixture(scope="module")
def posterior():
    prior = {name: Normal(double(10 * place), 1.0) for place, name in enumerate(NAMES)}
    prior["grid"] = Normal(torch.arange(6.0).double().reshape(2, 3), 0.01)
    noise = tl.ObservationModel(lambda outputs, sd: Normal(outputs, sd), {"sd": HalfNormal(double(1))})
    data = dict(zip(NAMES, randn(len(NAMES)).tolist(), strict=True))
    problem = tl.InverseProblem(lambda x: x[:, :1].expand(-1, len(NAMES)), prior, noise, data)
    return tl.solve(problem, budget=100, num_samples=200, seed=0)


def test_a_name_gives_its_draws_in_its_own_shape(posterior):
    assert torch.equal(posterior["chain"], posterior.samples[:, 4])
    assert torch.equal(posterior["grid"], posterior.samples[:, -6:].reshape(200, 2, 3))
    with pytest.raises(KeyError, match="Did you mean 'grid'"):
        posterior["gird"]
    with pytest.raises(KeyError, match=r"posterior\.unknowns"):
        posterior["sd"]
    with pytest.raises(TypeError, match="index its samples"):
        posterior[0]


def test_any_name_is_written_to_netcdf_and_keeps_its_draws(posterior, tmp_path):
    posterior.to_arviz().to_netcdf(str(tmp_path / "chains.nc"))
    chains = load_arviz().from_netcdf(tmp_path / "chains.nc").posterior
    means = [float(values.mean()) for values in chains.data_vars.values()]
    assert means[: len(NAMES)] == pytest.approx(posterior.mean[: len(NAMES)].tolist()) and len(means) == len(NAMES) + 2


def test_the_log_likelihood_has_each_draws_own_unknowns(posterior):
    data = posterior.to_arviz()
    mean, std = (data.posterior[name].values[..., None] for name in ("flow (m3∕s)", "sd"))
    expected = stats.norm.logpdf(posterior.problem.observation, mean, std)
    assert np.allclose(data.log_likelihood["y"].values, expected, atol=1e-3)


@pytest.mark.slow
def test_the_log_likelihood_gives_the_closed_form_of_leaving_one_out_with_correlated_noise():
    case = correlated(inputs=2, outputs=12, rank=1)
    noise = MultivariateNormal(offset := randn(12, seed=9), case.noise)
    problem = tl.InverseProblem(case.forward, MultivariateNormal(case.mean, case.prior), noise, case.data + offset)
    posterior = tl.solve(problem, budget=40, num_samples=4000, seed=0)
    data = posterior.to_arviz()
    assert np.array_equal(data.observed_data["y"].values, problem.observation)
    mean, joint = case.forward(case.mean), case.matrix @ case.prior @ case.matrix.T + case.noise

    def evidence(rows):
        return float(MultivariateNormal(mean[rows], joint[rows][:, rows]).log_prob(case.data[rows]))

    expected = [evidence(slice(None)) - evidence(torch.arange(12) != row) for row in range(12)]
    weights = np.exp(-data.log_likelihood["y"].values.reshape(-1, 12))
    errors = weights.std(0) / weights.mean(0) / posterior.diagnostics.ess**0.5
    found = load_arviz().loo(data, pointwise=True)
    found = found.loo_i if hasattr(found, "loo_i") else found.elpd_i  # in ArviZ 0 and 1
    assert (abs(found.values - expected) < limit(12) * errors).all()


def test_the_exported_chains_pass_r_hat_if_they_have_mixed_and_fail_if_not():
    order, r_hat = _rows_by_chain(1000, 20), load_arviz().rhat
    assert sum(r_hat(draws[order].numpy()) > 1.01 for draws in randn(100, 1000)) <= 2  # 20 × 50 fail a tenth or more
    assert r_hat((randn(1000) + randn(20, seed=1).repeat(50))[order].numpy()) > 1.01
