"""What an assessment measures, for emulators whose faults are known."""

import math
from dataclasses import replace
from itertools import product
from statistics import median

import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import HalfNormal, Normal, StudentT

import torchlis as tl
from tests.oracles import double, randn
from torchlis.assessment.assessment import assess
from torchlis.assessment.coverage import Coverage
from torchlis.assessment.errors import Background
from torchlis.assessment.tails import Tails
from torchlis.design.reserve import Reserve
from torchlis.design.state import State
from torchlis.jobs.rounds import Rounds
from torchlis.runs.ledger import Ledger
from torchlis.runs.runner import Runner
from torchlis.runs.table import RunTable
from torchlis.sampling.target import Target
from torchlis.surrogate.approximation import Basin

SD = 10**-0.5  # of the posterior, for y = 3 x with a unit prior and unit noise
GAIN = 3 * SD  # the shift in its sd for an error of 1 in an output


class LeastSquares(nn.Module):
    def fit(self, inputs, outputs, *, weights=None):
        self.slope = torch.linalg.lstsq(nn.functional.pad(inputs, (1, 0), value=1), outputs).solution

    def forward(self, inputs):
        return self.slope[0] + inputs @ self.slope[1:]


def triple(x):
    return 3 * x


def emulated(data, noise=None, model=triple, dim=4, kept=None, **options):
    """The likelihood of a linear model, which its emulator has learned exactly."""
    problem = tl.InverseProblem(
        model, Normal(torch.zeros(dim).double(), 1.0), noise or Normal(0.0, 1.0), data, **options
    )
    runs = tl.Runs(randn(40, dim), model(randn(40, dim)), alphas=0.0)
    sizes = {"input_dim": kept or dim, "output_dim": min(len(data), dim)}
    reduction = tl.reduce(problem, runs, gradients="linearized", **sizes)
    return tl.ReducedLikelihood(problem, reduction, LeastSquares()).fit(runs)


def assessed(likelihood, model, count=400, earlier=None, **background):
    """By runs of another model, which is the true one."""
    target = Target(likelihood, torch.Generator().manual_seed(0))
    sampled = target.sample(400, "hmc", False)
    positions = sampled.chains.rows(400)
    states = target.lift(positions[:count])
    x = target.problem.to_user(target.problem.split(states)[0])
    fresh = tl.Runs(x, model(x))
    runs = fresh if earlier is None else earlier + fresh
    return assess(target, sampled.modes, positions, states, fresh, Background(100, runs=runs, **background), Coverage())


@pytest.mark.parametrize(
    ("ratio", "usual", "is_wrong"), [(-30, 0, True), (0, 0, False), (-3, 2, False), (math.nan, 0, False)]
)
def test_a_run_in_a_tail_that_the_model_rejects_gives_the_error_of_the_sd(ratio, usual, is_wrong):
    draws = torch.cat([randn(980, 1), 20 + randn(20, 1, seed=1)])
    tails = Tails.of(draws, 3)
    assert len(tails.rows) == 1 and (tails.groups == 0).nonzero()[:, 0].tolist() == list(range(980, 1000))
    true = (draws.std() / draws[:980].std()).log().item()
    assert tails.error(double([ratio]), usual * double([-1, 0, 1])) == pytest.approx(true * is_wrong, abs=0.01)


def test_a_gaussian_in_many_dimensions_has_no_tail_that_is_worth_a_run():
    assert not len(Tails.of(randn(800, 10), 3).rows)


def test_the_check_fails_a_tail_that_only_the_emulator_has():
    def walled(x):
        return x + 100 * (x > 8)

    prior = stats.lognorm(1.0)
    problems = [tl.InverseProblem(tl.Simulator(model), prior, Normal(0.0, 30.0), [1.0]) for model in (abs, walled)]
    likelihood = tl.solve(problems[0], budget=60, seed=0).likelihood
    grid = torch.linspace(0.001, 200, 200_000).double()
    weights = double(prior.pdf(grid)) * Normal(walled(grid), 30.0).log_prob(double(1.0)).exp()
    true = abs(math.log(prior.std() / grid.cov(correction=0, aweights=weights).sqrt()))
    found = []
    for problem, seed in product(problems, range(3)):
        runner = Runner(problem, torch.Generator().manual_seed(seed))
        check = Rounds(runner, None, None, False, False).check(State(Reserve(8, 1, 0, 0)), likelihood, 1000, "hmc", 8)
        found.append(runner.serve(check).assessment.errors.tails)
    assert max(found[:3]) < 0.05 and 0.5 < median(found[3:]) / true < 1.5


@pytest.fixture(scope="module")
def exact():
    return emulated([1.0, 0, -1, 2])


def test_an_exact_emulator_has_no_error(exact):
    found = assessed(exact, triple)
    assert found.errors.total < 1e-6 and found.excess < 1 and found.overlooked == torch.inf


@pytest.mark.parametrize("count", [8, 400])
def test_a_bias_gives_its_shift_at_the_upper_limit_for_so_many_runs(exact, count):
    margin = ((count - 1) / stats.chi2.ppf(0.05, count - 1)) ** 0.5
    errors = assessed(exact, lambda x: 3 * x + 0.2, count).errors
    # Equal steps have no scatter, so the factor that turns a median into an sd remains.
    assert errors.displacement == pytest.approx(margin * 1.48 * 0.2 * GAIN, rel=3.3 / 400**0.5)
    assert errors.likelihood == pytest.approx(margin * 0.2 * GAIN / 2, rel=3.3 / (2 * count) ** 0.5)


def test_if_the_runs_may_have_missed_a_direction_the_likelihoods_error_is_not_averaged(exact):
    errors = assessed(exact, lambda x: 3 * x + 0.2, sees_all=False).errors
    assert errors.likelihood == pytest.approx(0.2 * GAIN * 2, rel=3.3 / 800**0.5)


def test_the_last_rounds_move_counts_unless_the_model_now_agrees(exact):
    mean = 0.3 * double([1, 0, -1, 2]) + 0.4 * SD
    assert assessed(exact, lambda x: 3 * x + 0.2, mean=mean).errors.movement == pytest.approx(0.6, abs=3.3 * 1.5 / 40)
    assert assessed(exact, triple, mean=mean).errors.movement < 1e-5


def test_noisy_runs_leave_the_error_of_a_regression_and_a_move_counts_in_full():
    likelihood = emulated([1.0, 0, -1, 2], stochastic=True)
    mean = 0.3 * double([1, 0, -1, 2]) + 0.4 * SD
    errors = assessed(likelihood, lambda x: 3 * x + randn(*x.shape, seed=1), mean=mean).errors
    assert errors.scatter == (4 / 100) ** 0.5 and errors.movement == pytest.approx(0.6, abs=3.3 * 1.5 / 40)


def test_errors_that_an_unprobed_parameter_could_cause_are_put_down_to_it():
    likelihood = emulated([1.0], model=lambda x: 3 * x[:, :1], dim=2, kept=1)
    probes = double([[0.3, 0], [0.31, 0]])
    linear = Basin.at(Ledger(RunTable(likelihood.problem, tl.Runs(probes, 3 * probes[:, :1]))), 0).linear
    errors = assessed(likelihood, lambda x: 3 * x[:, :1] + 0.5 * x[:, 1:], sees_all=False, linear=linear).errors
    assert errors.unprobed == pytest.approx(0.5 / 2**0.5, rel=3.3 / 400**0.5)  # of one parameter in two


def test_a_parameter_that_many_draws_have_varied_no_longer_counts_as_unprobed():
    likelihood = emulated([1.0], model=lambda x: 3 * x[:, :1], dim=2, kept=1)
    probes = double([[0.3, 0], [0.31, 0]])
    linear = Basin.at(Ledger(RunTable(likelihood.problem, tl.Runs(probes, 3 * probes[:, :1]))), 0).linear
    errors = assessed(likelihood, lambda x: 3 * x[:, :1] + 0.5 * x[:, :1] ** 2, linear=linear, draws=1000).errors
    assert errors.unprobed < errors.displacement / 10  # the model does not depend on the second parameter at all


def test_failures_on_one_side_cluster_and_those_at_random_do_not(exact):
    sided = assessed(exact, lambda x: (3 * x).where(x[:, :1] < 0.3, torch.nan))
    random = assessed(exact, lambda x: (3 * x).where(randn(len(x), 1, seed=5) < 0, torch.nan))
    assert sided.failures_cluster and not random.failures_cluster
    assert sided.failed == pytest.approx(200, abs=33)


def test_the_misfit_is_that_of_the_models_own_outputs(exact):
    assert assessed(exact, lambda x: 3 * x + 10).fit == pytest.approx(10, abs=0.5)


def test_heavy_tails_do_not_hide_a_misfit():
    noise = tl.ObservationModel(lambda g: StudentT(1.0, g, 1.0))
    data = 100 * double([1, -1] * 10)
    likelihood = emulated(data, noise, lambda x: 0.1 * x.repeat(1, 20), dim=1)
    # Under Cauchy noise, a residual r is less likely than a usual one by ln(1 + r²) − ln 4.
    expected = (1 + 2 * math.log(1e4 / 4)) ** 0.5
    assert assessed(likelihood, lambda x: 0.1 * x.repeat(1, 20), 20).fit == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("wobble", [0, 1])
def test_unknown_noise_shows_smooth_residuals_and_the_errors_that_move_it(wobble):
    noise = tl.ObservationModel(lambda g, sd: Normal(g, sd), {"sd": HalfNormal(1.0)})
    likelihood = emulated(0.1 * randn(100), noise, lambda x: x.repeat(1, 100), dim=1)
    found = assessed(likelihood, lambda x: x + wobble * torch.linspace(0, 12.6, 100).sin(), 30)
    assert (found.persistence > 4) == (found.errors.unknowns > 1) == wobble


def test_a_good_run_where_the_emulator_has_no_mass_is_noticed():
    likelihood = emulated([1.0], Normal(0.0, 0.05), lambda x: 2 * x - 1, dim=1)  # the tangent of x² at 1
    earlier = tl.Runs(double([[1.0], [-1.05]]), double([[1.0], [1.05**2]]))
    cost = 1.05**2 + ((1.05**2 - 1) / 0.05) ** 2 - 1
    assert assessed(likelihood, torch.square, 8, earlier).overlooked == pytest.approx(cost, abs=0.01)


def test_the_check_is_told_all_that_the_rounds_and_the_search_have_left(exact):
    problem = tl.InverseProblem(lambda x: 3 * x + 0.2, exact.problem.prior, exact.problem.noise, [1.0, 0, -1, 2])
    runner = Runner(problem, torch.Generator().manual_seed(0))
    runner.run(0.01 * torch.eye(3, 4).double(), 1.0)
    rounds = Rounds(runner, None, None, False, False)
    state = State(Reserve(0, 4, 0, 0), coverage=Coverage(starts=3, unexplored=True), mean=torch.ones(4).double())
    probed = replace(state, basin=Basin.at(Ledger(runner.table), 0))
    found = runner.serve(rounds.check(probed, exact, 200, "hmc", 20)).assessment
    assert found.errors.movement > 1 and found.errors.unprobed > 0 and found.coverage.unexplored
