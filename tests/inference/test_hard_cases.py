import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from benchmarks.fresh import reference
from benchmarks.fresh.modes import ModalProblem
from benchmarks.fresh.problems import FULL, FreshProblem
from tests.oracles import double, randn
from torchlis.assessment.coverage import Coverage, mass_shift
from torchlis.design.landscape import Landscape
from torchlis.design.remote import Valley, look_afar
from torchlis.design.reserve import Reserve
from torchlis.design.state import State
from torchlis.mcmc.population import Population
from torchlis.mcmc.samplers import draw
from torchlis.runs.ledger import Ledger
from torchlis.runs.runner import Runner
from torchlis.runs.table import RunTable
from torchlis.sampling.modes import Mode, confine, mix
from torchlis.sampling.target import Target
from torchlis.surrogate.approximation import Basin
from torchlis.surrogate.basins import Basins
from torchlis.surrogate.replicates import excess_noise

MASS_ERROR = 0.03  # three standard errors of a mass whose two evidences are each good to 2%, and a draw or two


def cubic(x):
    return x**3 - 2 * x


def three_modes():
    """x₀³ − 2 x₀ = 0.3 has three roots, with unlike slopes and prior densities. x₁ is seen directly."""
    model = tl.Simulator(lambda x: np.stack([cubic(x[:, 0]), x[:, 1]], 1), batched=True)
    return tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.03), [0.3, 0.5])


@pytest.fixture(scope="module")
def modal():
    return tl.solve(three_modes(), budget=200, seed=0)


def test_separated_modes_get_the_masses_and_the_evidence_of_a_quadrature(modal):
    grid, edges = np.linspace(-3, 3, 60_001), [-3, -0.8, 0.8, 3]
    density = stats.norm.pdf(grid) * stats.norm.pdf(0.3, cubic(grid), 0.03)
    masses = np.histogram(grid, edges, weights=density)[0] / density.sum()
    assert np.histogram(modal.samples[:, 0], edges)[0] / 1000 == pytest.approx(masses, abs=MASS_ERROR)
    facts, (estimate, error) = modal.diagnostics, modal.log_evidence
    assert (facts.verdict, facts.modes) == ("approximate", 3) and "3 modes found" in str(modal.summary())
    evidence = integrate.trapezoid(density, grid) * stats.norm.pdf(0.5, 0, np.hypot(1, 0.03))
    assert estimate == pytest.approx(np.log(evidence), abs=3.3 * error)


def test_an_emulator_that_is_off_in_one_mode_shifts_the_masses_as_bayes_rule_says(modal):
    target = Target(modal.likelihood, torch.Generator().manual_seed(0))
    chains, modes, _ = target.sample(200, "hmc", False)
    states = target.lift(chains.rows(200))
    outputs, is_middle = modal.problem.forward(states), states[:, 0].abs() < 0.8
    assert mass_shift(target, modes, states, tl.Runs(states, outputs)) < 0.01
    # Each squared residual grows by 2 in the middle mode, so the model has it 1 / e times as likely.
    outputs[is_middle, 1] = 0.5 + ((outputs[is_middle, 1] - 0.5).square() + 2 * 0.03**2).sqrt()
    mass = max(mode.mass for mode in modes)
    shift = mass - mass / (mass + (1 - mass) * np.e)
    assert mass_shift(target, modes, states, tl.Runs(states, outputs)) == pytest.approx(shift, abs=0.01)


@pytest.mark.slow
@pytest.mark.long
def test_nearly_every_kind_of_fold_gets_its_masses():
    """Where the landscape is blurred, all the starts can fall into one mode by chance."""
    right = 0
    for seed in range(2000, 2007):
        case = ModalProblem(seed)
        posterior = tl.solve(case.pose(), budget=100 * case.dim, num_samples=4000, seed=seed)
        right += case.shares(posterior.samples.numpy()) == pytest.approx(case.masses, abs=0.08)
    assert right >= 6


def test_the_landscape_finds_a_fold_among_many_directions_and_has_the_slopes_of_its_predictions():
    axis = torch.nn.functional.normalize(randn(8, seed=1), dim=0)
    near = axis + 0.01 * randn(20, 8, seed=2), -0.3 * axis + 0.01 * randn(20, 8, seed=3)
    points = torch.cat([randn(40, 8), *near])
    residuals = 20 * torch.cat([(points @ axis)[:, None] ** 2 - 1, points - (points @ axis)[:, None] * axis], dim=1)
    landscape = Landscape(points, residuals, torch.arange(80) < 40, None)
    floors, _ = landscape.valleys(randn(30, 8, seed=4), axis[None], 1.0, 4)
    assert len(floors) == 1 and (floors[0] + axis).norm() < 0.1
    point, steps = randn(1, 8, seed=5), 1e-4 * torch.eye(8).double()
    differences = (landscape.predict(point + steps) - landscape.predict(point - steps)) / 2e-4
    assert torch.allclose(landscape.slopes(point)[0], differences, atol=1e-2)


def test_a_job_that_stops_before_it_has_looked_for_more_modes_says_so():
    model = tl.Simulator(lambda x: np.sin(3 * x), batched=True)
    problem = tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.02), [0.5, -0.3])
    with pytest.warns(UserWarning, match="had no runs .* Raise the budget to about [0-9]+"):
        tl.solve(problem, budget=120, num_samples=100, seed=0)


def noisy(sd):
    prior = Normal(torch.zeros(2).double(), 1.0)
    return tl.InverseProblem(
        lambda x: 3 * x.repeat(1, 4) + sd * torch.randn(len(x), 8), prior, Normal(0.0, 1.0), [1, 2] * 4, stochastic=True
    )


@pytest.mark.parametrize(("sd", "excess"), [(1, 0), (2, 3)])
def test_repeated_runs_show_the_noise_beyond_that_declared(sd, excess):
    torch.manual_seed(0)
    problem, inputs, pairs = noisy(sd), randn(400, 2).repeat_interleave(2, 0), 400
    found = excess_noise(RunTable(problem, tl.Runs(inputs, problem.forward(inputs))), torch.eye(8).double())
    assert found.tolist() == pytest.approx([excess] * 8, abs=excess and 4.5 * sd**2 * (2 / pairs) ** 0.5)


def test_one_wild_run_does_not_hide_that_all_are_noisier_than_declared():
    torch.manual_seed(0)
    problem, inputs, pairs = noisy(2), randn(400, 2).repeat_interleave(2, 0), 400
    outputs = problem.forward(inputs)
    outputs[0, 0] += 300
    found = excess_noise(RunTable(problem, tl.Runs(inputs, outputs)), torch.eye(8).double())
    assert found[1:].tolist() == pytest.approx([3] * 7, abs=4.5 * 4 * (2 / pairs) ** 0.5)


@pytest.mark.slow
def test_runs_that_are_noisier_than_the_data_do_not_widen_the_posterior():
    posterior = tl.solve(noisy(2), budget=1500, seed=0)
    # Counting their noise would double the sd. What is left is the margin on its estimate, from about 80 pairs.
    assert (posterior.std * 37**0.5).tolist() == pytest.approx([1, 1], abs=0.3)


def test_the_references_sampler_gives_a_gaussian_posterior():
    slope, data = double([[3, 1], [0, 5]]).numpy(), np.array([1.0, -2.0])
    covariance = np.linalg.inv(slope.T @ slope + np.eye(2))
    found = reference.moments(lambda z: -((z @ slope.T - data) ** 2).sum(1) / 2, np.array, 2, np.random.default_rng(0))
    sd, error = covariance.diagonal() ** 0.5, 3.3 / 4000**0.5
    assert np.abs((found["mean"] - covariance @ slope.T @ data) / sd).max() < error
    assert found["sd"] == pytest.approx(sd, rel=error)


@pytest.mark.parametrize("seed", range(14000, 14014))
def test_a_fresh_problem_has_the_density_that_its_reference_samples(seed):
    case = FreshProblem(seed, FULL)
    whitened = case.pose().whitened
    states = 0.3 * randn(5, whitened.input_dim + whitened.observations.unknowns.dim)
    z, u = whitened.split(states)
    x = whitened.to_user(z).numpy()
    ours = whitened.observations.log_prob(double(np.hstack([case.outputs(x), case.forecasts(x)])), u)
    assert ours.diff().tolist() == pytest.approx(np.diff(case.log_likelihood(states.numpy())), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("sign", ["height", "distance", None])
def test_chains_keep_out_of_a_mode_that_is_far_better_than_any_run_or_far_from_all(sign, monkeypatch):
    problem = tl.InverseProblem(lambda x: x.detach(), Normal(double([0]), 1.0), Normal(0.0, 0.01), [0.0])
    likelihood = tl.solve(problem, budget=40, num_samples=20, seed=0).likelihood
    target, peak = Target(likelihood, torch.Generator().manual_seed(0)), likelihood.fitted.peak
    true, sd = target.log_likelihood, likelihood.fitted.cover[1].sqrt().item()
    target.log_likelihood = lambda x: true(x).logaddexp(peak + 20 - ((x[:, 0] - 2 * sd) / 0.01) ** 2 / 2)
    if sign != "height":
        likelihood.fitted = likelihood.fitted._replace(peak=np.inf)
    if sign != "distance":
        monkeypatch.setattr("torchlis.sampling.target._SCATTER", np.inf)
    assert target.find_modes()[0].population.position.mean().item() == pytest.approx(0 if sign else 2 * sd, abs=0.01)


@pytest.mark.parametrize(("model", "has_mirror"), [(np.square, True), (np.exp, False)])
def test_runs_after_the_search_find_a_mirror_image_and_none_is_made_without_a_valley(model, has_mirror):
    def forward(x):
        return np.stack([model(x[:, 0]), x[:, 1]], 1)

    prior = Normal(torch.zeros(2).double(), 1.0)
    problem = tl.InverseProblem(tl.Simulator(forward, batched=True), prior, Normal(0.0, 0.05), [1.0, 0.0])
    found = 0
    for seed in range(5):
        runner = Runner(problem, torch.Generator().manual_seed(seed))
        runner.run(randn(12, 2, seed=seed), 0.0)
        runner.run(double([has_mirror, 0]) + 0.03 * randn(20, 2, seed=seed + 9), 1.0)
        ledger = Ledger(runner.table)
        basins = [Basin.at(ledger, int(ledger.costs(1.0).argmin()))]
        state = State(Reserve(100, 2, 0, 0), ledger, basins=basins, coverage=Coverage(unseen=1.0), error=0.0)
        state = runner.serve(look_afar(runner, state, 6))
        is_near = (runner.runs.inputs[-1] - double([-1, 0])).norm() < 0.2
        found += bool(is_near and state.error == np.inf) if has_mirror else runner.count == 32
    assert found >= 4


def test_modes_that_chains_could_pass_between_are_kept_apart_and_get_their_masses():
    def density(x):
        return (-((x[:, 0] - 2.5) ** 2) / 2 + np.log(3)).logaddexp(-((x[:, 0] + 2.5) ** 2) / 2)

    generator = torch.Generator().manual_seed(0)
    basins = Basins(double([[-2.5], [2.5]]), torch.ones(2, 1, 1).double())
    modes = [Mode(Population(density, basins.means[k] + 0.5 * randn(128, 1), generator), [k]) for k in range(2)]
    modes = confine(basins, modes)
    parts = [draw(mode.population, 2000, "hmc", False) for mode in modes]
    assert parts[0].draws.max() < 0 < parts[1].draws.min() and not any(chains.faults("") for chains in parts)
    positive = (3 * stats.norm.cdf(2.5) + stats.norm.cdf(-2.5)) / 4
    assert mix(modes, parts, generator).modes[1].mass == pytest.approx(positive, abs=MASS_ERROR)


def test_a_batch_with_a_singular_covariance_takes_two_calls_and_loses_only_that_row():
    calls = []

    def observe(outputs):
        calls.append(len(outputs))
        return MultivariateNormal(outputs, torch.eye(2) + outputs[..., :1, None] * (1 - torch.eye(2)))

    problem = tl.InverseProblem(torch.tanh, Normal(torch.zeros(2).double(), 1.0), tl.ObservationModel(observe), [0, 0])
    observations = problem.whitened.observations
    outputs = double([[0.5, 0.1]] * 30 + [[1.5, 0.0]])
    calls.clear()
    values = observations.log_prob(outputs)
    true = stats.multivariate_normal([0.5, 0.1], [[1, 0.5], [0.5, 1]]).logpdf([0, 0])
    assert len(calls) == 2 and values.tolist() == pytest.approx([true] * 30 + [-np.inf])


@pytest.mark.parametrize("mass", [0.001, 0.05, 0.5])
def test_an_unvisited_valley_gives_the_error_of_leaving_out_its_mode(mass):
    draws = randn(20_000, 1)
    whole = draws + 200.0 * (torch.arange(20_000)[:, None] < mass * 20_000)
    true = max(reference.errors(draws.numpy(), whole.mean(0).numpy(), whole.std(0).numpy()))
    valley = Valley(double([[200]]), 2 * np.log((1 - mass) / mass), True)
    assert valley.error(valley.floor, draws) == pytest.approx(true, rel=0.02)


@pytest.mark.slow
def test_exact_draws_count_their_modes_and_own_up_to_a_search_that_was_cut_short():
    facts = tl.solve(three_modes(), exact=True, budget=5000, min_ess=100, num_samples=100, seed=0).diagnostics
    assert (facts.verdict, facts.modes) == ("exact", 3) and facts.starts >= 3
    model = tl.Simulator(lambda x: np.sin(3 * x), batched=True)
    problem = tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.02), [0.5, -0.3])
    with pytest.warns(UserWarning, match="had no runs .* Solve without exact=True"):
        tl.solve(problem, exact=True, budget=400, min_ess=100, num_samples=100, seed=0)
