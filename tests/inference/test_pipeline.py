"""`solve` is the public stages in a loop."""

import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import assert_drawn_from, correlated, limit, moment_ess, randn
from torchlis.conventions.contexts import quiet_imports


def curved(dim=30, outputs=8):
    """A black box whose outputs bend along three directions of its inputs."""
    inner, outer = randn(dim, 3, seed=1) / dim**0.5, randn(3, outputs, seed=2)

    def model(x):
        seen = x.detach() @ inner
        return (seen + 0.3 * seen.roll(1, 1).square()) @ outer

    data = model(randn(1, dim, seed=3))[0] + 0.2 * randn(outputs, seed=4)
    return tl.InverseProblem(model, Normal(torch.zeros(dim).double(), 1.0), Normal(0.0, 0.2), data)


def assert_agree(first, second):
    error = limit(2 * len(first.mean)) * (1 / moment_ess(first) + 1 / moment_ess(second)) ** 0.5
    assert ((first.mean - second.mean) / first.std).abs().max() < error
    assert (first.std / second.std).log().abs().max() < error / 2**0.5


@pytest.fixture(scope="module")
def solved():
    return tl.solve(curved(), budget=600, num_samples=2000, seed=0)


def test_a_plain_solve_gives_stiefel_bases_that_riemannian_adam_has_tried_to_improve(monkeypatch):
    with quiet_imports():
        import geoopt

    steps = []
    step = geoopt.optim.RiemannianAdam.step
    monkeypatch.setattr(geoopt.optim.RiemannianAdam, "step", lambda *given: steps.append(1) or step(*given))
    posterior = tl.solve(curved(10), budget=150, seed=0)
    assert steps and isinstance(posterior.likelihood, tl.ReducedLikelihood)
    for side in posterior.reduction.input, posterior.reduction.output:
        assert isinstance(side.basis.manifold, geoopt.Stiefel)
    assert "at α = " in posterior.summary()


@pytest.mark.slow
def test_the_samplers_and_the_kept_likelihood_agree(solved):
    assert_agree(solved, tl.sample(solved.likelihood, num_samples=2000, seed=1))
    assert_agree(solved, tl.solve(curved(), budget=600, num_samples=2000, sampler="nuts", seed=0))


def test_the_kept_likelihood_is_saved_and_trains(tmp_path):
    case = correlated()
    posterior = tl.solve(case.problem(lambda x: case.forward(x.detach())), budget=100, seed=0)
    tl.save(posterior, tmp_path / "posterior")
    tl.save(posterior.likelihood, tmp_path / "likelihood")
    for likelihood in tl.load(tmp_path / "posterior").likelihood, tl.load(tmp_path / "likelihood"):
        again = tl.sample(likelihood, sampler="auto", seed=1)
        assert_drawn_from(again.samples, case.posterior(), moment_ess(again))
    x = case.mean.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([x], line_search_fn="strong_wolfe", max_iter=200)

    def loss():
        optimizer.zero_grad()
        value = -likelihood(likelihood.reduction(x)) - posterior.problem.prior.log_prob(x)
        value.backward()
        return value

    optimizer.step(loss)
    assert torch.allclose(x, case.posterior().mean, atol=1e-3)
    assert likelihood.reduction.input.basis.grad.abs().sum() > 0


@pytest.mark.parametrize("gradients", ["auto", "linearized"])
def test_alpha_auto_reports_its_choice_and_finds_the_informed_inputs(gradients):
    case = correlated(inputs=12, outputs=8)
    problem, runs = case.problem(), case.runs([0.0, 0.5, 1.0], 40)
    reduction = tl.reduce(problem, runs, alpha="auto", gradients=gradients)
    assert reduction.alpha in (0.0, 0.5, 1.0, (0.0, 1.0)) and reduction.input.dim == 3
    assert tl.metrics.gaussian_kl(case.posterior(), tl.metrics.linear_posterior(problem, reduction)) < 1e-3


def test_the_surrogate_gives_the_outputs_in_the_users_units():
    case = correlated()
    likelihood = tl.solve(case.problem(), budget=100, seed=0).likelihood
    x = case.posterior().mean + 0.1 * randn(5, 6)
    assert torch.allclose(likelihood.surrogate().outputs(likelihood.reduction(x)), case.forward(x), atol=1e-4)
