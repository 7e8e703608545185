import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

import torchlis as tl
from benchmarks.catalog import jobs, peers
from benchmarks.catalog.case import Case, Gaussian
from benchmarks.catalog.normal_scores import NormalScores
from benchmarks.catalog.score import roughen
from benchmarks.paper.__main__ import EXPERIMENTS, main
from benchmarks.paper.hellinger import hellinger_error
from tests.oracles import assert_drawn_from, double, limit, or_skip
from torchlis.conventions.seeds import make_generator, normal


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_of_the_papers_figures_is_drawn_in_quick_mode(name, tmp_path, capsys):
    main([name, "--quick", "--out", str(tmp_path)])
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
    assert "nan" not in capsys.readouterr().out


@pytest.mark.slow
def test_the_figures_hellinger_distance_is_that_from_mcmc():
    problem = tl.examples.linear_exponential(input_dim=30)
    reduction = tl.reduce(problem, tl.calibrate(problem, seed=0), input_dim=18, output_dim=18)
    likelihood = tl.ReducedLikelihood(problem, reduction, complement_samples=1)
    likelihood.complement = normal(make_generator(0, "hellinger"), 30)[None]
    posterior = tl.sample(likelihood, num_samples=2000, sampler="hmc", seed=0)
    log_true = -0.5 * (problem.forward(posterior.samples) - problem.observation).square().sum(1)
    value, error = tl.metrics.squared_hellinger(log_true, likelihood(reduction(posterior.samples)))
    error *= (1 + 2000 / posterior.diagnostics.ess) ** 0.5
    assert hellinger_error(problem, 2000, 10, 0, reduction) == pytest.approx(value, abs=limit(1) * error)


MATRIX, DATA = np.array([[1.0, 2.0], [0.0, 1.0], [3.0, -1.0]]), np.array([1.0, -0.5, 2.0])
LINEAR = Case(["a", "b"], Gaussian(np.zeros(2), np.eye(2)), lambda x: MATRIX @ x, DATA, 0, None, np.ones(3))
COVARIANCE = np.linalg.inv(np.eye(2) + MATRIX.T @ MATRIX)
POSTERIOR = torch.distributions.MultivariateNormal(double(COVARIANCE @ MATRIX.T @ DATA), double(COVARIANCE))


def test_esmda_is_right_on_a_linear_problem():
    draws = peers.esmda(NormalScores(LINEAR), 4000, 4, 1e-3, "none", 1.0, 0)
    assert_drawn_from(double(draws), POSTERIOR, 4000 / 5)  # each of the four gains adds its own sampling error


def test_gauss_newton_is_right_on_a_linear_problem_that_prints_few_digits_and_loses_runs():
    assert_drawn_from(double(peers.gauss_newton(roughen(LINEAR, 5, 0.1), 100, 0.3, 0)), POSTERIOR, jobs.DRAWS)


def test_a_peers_best_setting_has_the_least_median_and_a_seed_with_no_result_counts_against_it():
    results = [{"a": [0.1, 1], "b": [0.3, 2]}, {"b": [0.4, 3], "c": [0.2, 5]}, {"b": [9, 4], "c": [0.5, 6]}]
    assert peers.best(results) == (0.4, 3)


def redraw_case(seed):
    """KL(posterior ‖ reduced posterior) at r = 32 from 14 levels of 50 noisy runs, on Darcy linearised at its mode."""
    noisy = tl.examples.darcy(noisy=True, seed=seed)
    model, mode = noisy.forward.model, torch.zeros(64, dtype=torch.float64)
    for _ in range(30):  # damped Gauss–Newton
        slope = jacobian(model, mode)
        scaled, residual = slope / noisy.noise.stddev[:, None], (noisy.observation - model(mode)) / noisy.noise.stddev
        mode = mode + 0.5 * torch.linalg.solve(scaled.T @ scaled + torch.eye(64), scaled.T @ residual - mode)
    linear = tl.InverseProblem(
        lambda x: model(mode) + (x - mode) @ slope.T, noisy.prior, noisy.noise, noisy.observation
    )
    levels, results = [0.001, 0.01, 0.03, *(tenth / 10 for tenth in range(1, 11))], {}
    for method, recipe in ("redraw", {}), ("etki", {"quadrature": "equal", "ridge": "nugget", "pool": False}):
        runs = tl.calibrate(noisy, ensemble_size=50, method=method, alphas=levels, schedule="fixed", seed=seed)
        reduction = tl.reduce(noisy, runs, input_dim=32, output_dim=49, **recipe)
        posteriors = tl.metrics.linear_posterior(linear), tl.metrics.linear_posterior(linear, reduction)
        results[method] = float(tl.metrics.gaussian_kl(*posteriors))
    return results


@pytest.mark.slow
def test_redraw_loses_a_fifth_of_what_the_papers_recipe_does():
    divergences = redraw_case(seed=7)
    assert divergences["redraw"] < divergences["etki"] / 5


@pytest.mark.slow
def test_the_coompana_sounding_is_solved_without_gradients():
    problem, posterior, result = or_skip(jobs.solve_job, jobs.Job("coompana", 3000), 7)
    misfits = jobs.squared_residuals(problem, problem.forward(posterior.samples[:200])).mean(1).sqrt()
    assert result["error"] <= 0.2 and result["spread"] <= 0.15 and misfits.median() <= 1.15
    assert result["passed"]
    assert posterior.mean.argmin() in (13, 14, 15)  # from 172 to 279 m
