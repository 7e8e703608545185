import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from tests.inference.test_solve_priors import mixture
from tests.oracles import assert_drawn_from, borehole, correlated


def check(likelihood, gaussian, **options):
    posterior = tl.sample(likelihood, seed=0, **options)
    assert posterior.diagnostics.verdict == "unchecked"
    assert_drawn_from(posterior.samples, gaussian, posterior.diagnostics.ess)
    return posterior


@pytest.mark.parametrize("sampler", ["nuts", "hmc"])
@pytest.mark.parametrize(("make", "rank"), [(correlated, 3), (borehole, 8)])
def test_a_reduction_at_the_models_rank_leaves_the_posterior_unchanged(make, rank, sampler):
    case = make()
    reduction = tl.reduce(case.problem(), case.runs([0.5], 40), input_dim=rank, output_dim=rank)
    posterior = check(tl.ReducedLikelihood(case.problem(), reduction), case.posterior(), sampler=sampler)
    assert posterior.diagnostics.model_gradients > 0


def conditioned(case, reduction):
    """The reduced posterior by Gaussian conditioning: only x_r sees the data, and the rest acts as noise."""
    u, v = reduction.input.basis.detach(), reduction.output.basis.detach()
    seen, root = v.T @ case.whitened(0)[0], torch.linalg.cholesky(case.prior)
    gain = u @ u.T @ seen.T @ (seen @ seen.T + torch.eye(len(seen))).inverse()
    residual = (reduction.output(case.data) - reduction.output(case.forward(case.mean))).detach()
    spread = root @ (torch.eye(len(u)) - gain @ seen @ u @ u.T) @ root.T
    return MultivariateNormal(case.mean + root @ gain @ residual, (spread + spread.T) / 2)


def test_many_draws_of_the_discarded_directions_give_the_exact_reduced_posterior():
    case = correlated()
    reduction = tl.reduce(case.problem(), case.runs([0.5], 40), input_dim=2, output_dim=2)
    gaussian = conditioned(case, reduction)
    assert tl.metrics.gaussian_kl(gaussian, tl.metrics.linear_posterior(case.problem(), reduction)) < 1e-10
    check(tl.ReducedLikelihood(case.problem(), reduction, complement_samples=500), gaussian, sampler="hmc")


@pytest.mark.parametrize(
    "emulator", [tl.GPEmulator(steps=10), tl.NeuralEmulator(steps=20, width=8)], ids=["gp", "neural"]
)
def test_the_stages_with_an_emulator_give_the_linear_posterior(emulator):
    case = correlated()
    problem = case.problem(tl.Simulator(lambda x: case.matrix.numpy() @ x))
    runs = tl.calibrate(problem, ensemble_size=12, seed=0)
    reduction = tl.reduce(problem, runs, input_dim=3, output_dim=3)
    posterior = check(tl.ReducedLikelihood(problem, reduction, emulator).fit(runs), case.posterior())
    assert posterior.runs is runs and posterior.diagnostics.model_runs == 0


def test_a_mixture_prior_has_no_lift():
    problem = tl.InverseProblem(torch.sin, mixture([-1.0, 1.0], 0.3), Normal(0.0, 1.0), [0.0])
    with pytest.raises(ValueError, match="no conditional"):
        tl.reduce(problem, tl.calibrate(problem, alphas=[0], seed=0)).lift([0.0])


def test_the_summary_and_arviz_show_named_parameters_and_separate_chains():
    import arviz

    prior = {"a\nb": Normal(0.0, 1.0), "field": Normal(torch.zeros(3, 4), 1.0)}
    problem = tl.InverseProblem(lambda x: x[:, :2], prior, Normal(0.0, 1.0), [1.0, 2.0])
    reduction = tl.reduce(problem, tl.calibrate(problem, alphas=[0], seed=0))
    posterior = tl.sample(tl.ReducedLikelihood(problem, reduction), sampler="hmc", seed=0)
    lines, data = posterior.summary(rows=2).splitlines(), posterior.to_arviz()
    assert lines[0] == "Verdict: unchecked" and lines[-1] == "... and 11 more"
    assert lines[-3].split()[:2] == [r"'a\nb'", f"{posterior.mean[0]:.5g}"]
    assert data.posterior["field"].shape == (4, 250, 3, 4)
    assert torch.equal(torch.from_numpy(data.posterior["a\nb"].values[0, 150:200]), posterior.samples[3::20, 0])
    assert arviz.rhat(data)["field"].max() < 1.05


@pytest.mark.parametrize("sampler", ["nuts", "hmc"])
def test_the_prior_has_its_full_weight_beside_weak_data(sampler):
    case = correlated()
    case = case._replace(noise=100 * case.noise)
    reduction = tl.reduce(case.problem(), case.runs([0.5], 40), input_dim=3, output_dim=3)
    check(tl.ReducedLikelihood(case.problem(), reduction), case.posterior(), sampler=sampler)
