import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from benchmarks.catalog.jobs import Job, trial
from benchmarks.problems import exact_moments, reference, two_modes, without_gradients
from tests.oracles import Linear, assert_drawn_from, assert_matches_quadrature, moment_ess, or_skip, randn

TIMES = np.linspace(0.5, 12, 16)


def dose(x):
    """A drug that is absorbed and cleared, at the rates 10^x."""
    absorbed, cleared = 10.0 ** x[..., :1], 10.0 ** x[..., 1:]
    return 20 * (1 - np.exp(-absorbed * TIMES)) * np.exp(-cleared * TIMES)


ROUGHENINGS = {
    "smooth": lambda y: y,
    "four digits": lambda y: np.array([float(f"{value:.4g}") for value in y]),
    "a loose solver": lambda y: y + 0.002 * np.random.randn(len(y)),
    "lost runs": lambda y: y * (np.nan if np.random.rand() < 0.2 else 1),
}


@pytest.mark.parametrize("roughening", ROUGHENINGS)
@pytest.mark.filterwarnings("ignore:.* model runs failed")
def test_a_posterior_a_thousandth_as_wide_as_the_prior_is_found(roughening):
    truth, prior = np.array([-0.2, -0.9]), stats.uniform([-6, -6], 9)
    data, model = dose(truth) + 0.1 * randn(16).numpy(), tl.Simulator(lambda x: ROUGHENINGS[roughening](dose(x)))
    posterior = tl.solve(tl.InverseProblem(model, prior, Normal(0.0, 0.1), data), budget=200, seed=0)
    assert posterior.diagnostics.verdict == "approximate"
    axes = [torch.linspace(middle - 0.05, middle + 0.05, 401, dtype=torch.float64) for middle in truth]
    assert_matches_quadrature(posterior, axes, lambda x: torch.tensor(-50 * ((data - dose(x.numpy())) ** 2).sum(1)))


def grouped():
    """Of 2,000 independent parameters, only two small groups matter."""
    matrix = randn(12, 2000) * 1e-4
    matrix[:, 300:312], matrix[:, 1500:1508] = randn(12, 12, seed=1), 3 * randn(12, 8, seed=2)
    data = matrix @ randn(2000, seed=3) + randn(12, seed=4)
    model = tl.Simulator(lambda x: x @ matrix.numpy().T, batched=True)
    return matrix, data, tl.InverseProblem(model, Normal(torch.zeros(2000).double(), 1.0), Normal(0.0, 1.0), data)


def test_the_few_groups_that_matter_among_thousands_are_found():
    matrix, data, problem = grouped()
    posterior, index = tl.solve(problem, budget=300, seed=0), [*range(300, 312), *range(1500, 1508)]
    assert posterior.diagnostics.verdict == "approximate"
    gaussian = Linear(matrix[:, index], torch.zeros(20).double(), torch.eye(20).double(), torch.eye(12).double(), data)
    assert_drawn_from(posterior.samples[:, index], gaussian.posterior(), moment_ess(posterior, 100))


def test_what_was_never_probed_keeps_the_priors_spread_and_fails_the_verdict():
    matrix, data = randn(5, 1000), 30 * randn(5, seed=1)
    model = tl.Simulator(lambda x: x @ matrix.numpy().T, batched=True)
    problem = tl.InverseProblem(model, Normal(torch.zeros(1000).double(), 1.0), Normal(0.0, 0.1), data)
    with pytest.warns(UserWarning, match="only the directions that they span"):
        posterior = tl.solve(problem, budget=60, seed=0)
    assert posterior.std.square().mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("dense", [False, True], ids=["FieldPrior", "dense covariance"])
def test_a_field_is_found_from_fewer_runs_than_parameters_and_a_larger_budget_goes_on(dense, tmp_path):
    problem = tl.examples.blur(side=30, sensors=5, nonlinearity=0)
    truth, root, blind = (
        exact_moments(problem),
        problem.whitened.prior.inv(torch.eye(900)),
        without_gradients(problem),
    )
    if dense:
        prior = MultivariateNormal(torch.zeros(900).double(), root.T @ root)
        blind = tl.InverseProblem(blind.forward, prior, problem.noise, problem.observation)
    with pytest.warns(UserWarning, match="Raise the budget"):
        tl.solve(blind, budget=30, checkpoint=tmp_path, seed=0)
    posterior = tl.solve(blind, budget=200, checkpoint=tmp_path, seed=0)
    assert posterior.diagnostics.verdict == "approximate"
    assert not (posterior.runs.alphas[30:] == 0).any()
    assert max(truth.gaps(posterior.mean, posterior.std)) < 3 / moment_ess(posterior, 100) ** 0.5


def test_a_second_valley_is_explored_or_named():
    problem = without_gradients(two_modes(seed=1))
    with pytest.warns(UserWarning, match="a second valley"):
        tl.solve(problem, budget=60, num_samples=200, seed=1)
    posterior = tl.solve(problem, budget=300, seed=1)
    assert max(reference("two-modes", 1).errors(posterior.samples)) < 3 / moment_ess(posterior) ** 0.5


def test_an_ensemble_that_has_arrived_is_not_tempered_again():
    problem = tl.InverseProblem(
        lambda x: 3 * x + torch.randn_like(x), Normal(torch.zeros(2), 1.0), Normal(0.0, 1.0), [1, 2], stochastic=True
    )
    with warnings.catch_warnings(action="ignore"):
        first = tl.solve(problem, budget=40, num_samples=20, seed=0).runs
        second = tl.solve(problem, budget=60, num_samples=20, runs=first, emulator=tl.GPEmulator(steps=2), seed=0).runs
    assert not (second.alphas[len(first) :] < 1).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "target"),
    [(Job("bruno", 750), 0.06), (Job("lynx_hare", 400, rough=True), 0.10), (Job("crosshole", 300, rough=True), 0.15)],
    ids=str,
)
@pytest.mark.long
def test_published_problems_are_within_twice_their_target_on_a_seed_outside_the_benchmark(job, target):
    result = or_skip(trial, job, 11)
    assert result["worst"] < 2 * target and result["passed"]
