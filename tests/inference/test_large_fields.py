from dataclasses import replace

import pytest
import torch

import torchlis as tl
from benchmarks.problems import exact_moments, without_gradients
from tests.oracles import limit, moment_ess


@pytest.fixture(scope="module")
def solved():
    problem = tl.examples.blur(side=100, sensors=5, nonlinearity=0)
    return problem, tl.solve(problem, budget=300, seed=0)


def test_a_linear_field_has_the_moments_of_the_woodbury_identity(solved):
    problem, posterior = solved
    truth, error = exact_moments(problem), limit(2 * problem.input_dim) / moment_ess(posterior, 100) ** 0.5
    assert posterior.diagnostics.verdict == "approximate"
    assert ((posterior.mean - truth.mean) / truth.sd).abs().max() < error
    assert (posterior.std / truth.sd).log().abs().max() < error / 2**0.5


def test_draws_are_lifted_on_demand_and_always_the_same(solved, tmp_path):
    tl.save(solved[1], tmp_path / "posterior")
    posterior = tl.load(tmp_path / "posterior")
    assert len(posterior.summary().splitlines()) < 25 and "samples" not in vars(posterior)
    posterior.reduction.input.basis.data.zero_()
    assert torch.equal(posterior.samples, torch.cat(list(solved[1].iter_samples())))
    assert torch.allclose(posterior.mean, posterior.samples.mean(0))
    assert torch.allclose(posterior.std, posterior.samples.std(0))


def test_what_cannot_fit_is_refused_with_its_size(solved, tmp_path, monkeypatch):
    tl.save(solved[1], tmp_path / "posterior")
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 5e7}))
    with pytest.raises(MemoryError, match=r"1,000 samples of 10,000 parameters would take 0\.08 GB.*iter_samples"):
        tl.load(tmp_path / "posterior").samples  # noqa: B018
    with pytest.raises(MemoryError, match="Lower the budget"):
        tl.solve(solved[0], budget=10_000)


def test_without_gradients_the_verdict_claims_no_more_than_the_runs_span(solved):
    with pytest.warns(UserWarning, match="only the directions that they span"):
        posterior = tl.solve(without_gradients(solved[0]), budget=60, num_samples=100, seed=0)
    assert posterior.diagnostics.verdict == "unreliable"


def test_a_few_parameters_and_the_whitened_draws_agree_with_the_lifted_samples(solved):
    draws, index = replace(solved[1].draws), torch.tensor([0, 7, 9999])
    columns, z = draws.columns(index), torch.cat(list(draws.whitened()))
    assert draws.basis is not None and "moments" not in vars(draws)
    torch.testing.assert_close(columns, solved[1].samples[:, index])
    torch.testing.assert_close(z, solved[0].whitened.prior(solved[1].samples))
