"""All that a job knows is in its runs: the loop of the docs, and plain arrays, give what `solve` gives."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchlis as tl
from benchmarks.problems import exact_moments, without_gradients
from tests.inference.test_search import ROUGHENINGS, dose
from tests.noise_cases import CASES
from tests.oracles import assert_matches_quadrature, limit, moment_ess, randn
from tests.test_package import ROOT, code_of

DOSES = dose(np.array([-0.2, -0.9])) + 0.1 * randn(16).numpy()


def by_hand(problem, budget):
    code, names = next(code for code in code_of(ROOT / "docs" / "method.md") if "def solve_by_hand" in code), {}
    exec(code.partition("\nposterior =")[0], names)
    return names["solve_by_hand"](problem, budget, seed=0)


def from_plain_arrays(problem, budget):
    runs = tl.solve(problem, budget=budget, seed=0).runs
    order = np.random.default_rng(0).permutation(len(runs))
    return tl.solve(problem, runs=tl.Runs(runs.inputs.numpy()[order], runs.outputs.numpy()[order]), budget=0, seed=1)


ways = pytest.mark.parametrize("way", [by_hand, from_plain_arrays])


@pytest.mark.slow
@ways
def test_a_wide_prior_and_rounded_outputs_give_the_posterior_of_quadrature(way):
    model = tl.Simulator(lambda x: ROUGHENINGS["four digits"](dose(x)))
    posterior = way(tl.InverseProblem(model, stats.uniform([-6, -6], 9), Normal(0.0, 0.1), DOSES), 300)
    axes = [torch.linspace(middle - 0.05, middle + 0.05, 401, dtype=torch.float64) for middle in (-0.2, -0.9)]
    assert_matches_quadrature(posterior, axes, lambda x: torch.tensor(-50 * ((DOSES - dose(x.numpy())) ** 2).sum(1)))


@pytest.mark.slow
@ways
@pytest.mark.long
def test_three_modes_get_the_masses_of_quadrature(way):
    model = tl.Simulator(lambda x: np.array([x[0] ** 3 - 2 * x[0], x[1]]))
    posterior = way(tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.03), [0.3, 0.5]), 200)
    grid, edges = np.linspace(-3, 3, 60001), [-3, -0.8, 0.8, 3]
    density = np.exp(-(grid**2) / 2 - ((grid**3 - 2 * grid - 0.3) / 0.03) ** 2 / 2)
    masses = np.histogram(grid, edges, weights=density)[0] / density.sum()
    shares = np.histogram(posterior.samples[:, 0], edges)[0] / 1000
    assert (abs(shares - masses) < limit(3) * (masses * (1 - masses) / 1000) ** 0.5).all()


@pytest.mark.slow
@ways
@pytest.mark.long
def test_unknown_noise_gives_the_posterior_of_exact_sampling(way):
    problem = CASES["unknown sd"].problem()
    found, truth = way(without_gradients(problem), 150), tl.solve(problem, exact=True, seed=0)
    ours, theirs = (torch.column_stack([each.samples, *each.unknowns.values()]) for each in (found, truth))
    error = limit(6) * (1 / moment_ess(found) + 1 / moment_ess(truth)) ** 0.5
    assert ((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).abs().max() < error
    assert (ours.std(0) / theirs.std(0)).log().abs().max() < error


@pytest.mark.slow
@ways
def test_a_field_with_fewer_runs_than_cells_gets_its_closed_form(way):
    problem = tl.examples.blur(side=24, sensors=4, nonlinearity=0)
    posterior = way(without_gradients(problem), 250)
    assert max(exact_moments(problem).gaps(posterior.mean, posterior.std)) < 2 / moment_ess(posterior, 50) ** 0.5


def test_a_generous_budget_is_not_spent():
    times = np.linspace(0, 4, 12)
    model = tl.Simulator(lambda x: (2 + 0.5 * x[0]) * np.exp(-np.exp(0.5 * x[1] - 0.7) * times))
    data = model(np.array([[0.4, -0.3]]))[0] + 0.05 * randn(12)
    problem = tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.05), data)
    facts = tl.solve(problem, budget=30_000, seed=0).diagnostics
    assert facts.verdict == "approximate" and facts.model_runs < 600
