import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from tests.inference.test_solve_priors import CASES
from tests.oracles import Counted, Linear, assert_drawn_from, assert_matches_quadrature, correlated, double, randn
from torchlis.conventions.seeds import make_generator, normal
from torchlis.mcmc.importance import smooth_weights

ROUTES = ["gradients", "emulator"]


def ten_directions(dim):
    """Ten mildly nonlinear observations of ten random directions."""
    axes = torch.linalg.qr(normal(make_generator(0, "axes"), dim, 10)).Q
    prior, data = Normal(torch.zeros(dim, dtype=torch.float64), 1.0), torch.linspace(-1, 1, 10)
    return tl.InverseProblem(lambda x: (inner := x @ axes) + 0.3 * inner.sin(), prior, Normal(0.0, 0.2), data)


def along(route, model):
    return model if route == "gradients" else lambda x: model(x.detach())


def solve(problem, **options):
    return tl.solve(problem, **{"exact": True, "budget": 500_000, "min_ess": 1000, "seed": 0, **options})


class Biased(nn.Module):
    """A straight line through the runs, moved by one noise sd."""

    def fit(self, inputs, outputs, *, weights=None):
        self.slope = torch.linalg.lstsq(nn.functional.pad(inputs, (1, 0), value=1), outputs).solution

    def forward(self, inputs):
        return self.slope[0] + inputs @ self.slope[1:] + 1


@pytest.mark.parametrize("route", ROUTES)
def test_a_linear_posterior_is_exact_and_every_call_is_counted(route):
    case = correlated()
    model = Counted(along(route, case.forward))
    posterior = solve(case.problem(model))
    facts = posterior.diagnostics
    assert (facts.verdict, facts.model_runs, facts.model_gradients > 0) == ("exact", model.rows, route == "gradients")
    assert facts.ess >= 1000 and facts.r_hat <= 1.01 and posterior.reduction.input.dim == 3
    assert_drawn_from(posterior.samples, case.posterior(), 1 / (1 / facts.ess + 1 / 1000))


def test_a_poor_emulator_and_reduction_cost_runs_and_not_correctness():
    case = correlated(inputs=3, outputs=3, rank=3)
    poor = tl.reduce(case.problem(), case.runs([0.0], 20), input_dim=2, output_dim=2)
    posterior = solve(case.problem(), reduction=poor, emulator=Biased())
    assert posterior.diagnostics.verdict == "exact"
    assert_drawn_from(posterior.samples, case.posterior(), 1 / (1 / posterior.diagnostics.ess + 1 / 1000))


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["uniform, against its bound", "mixture of pairs", "two modes from the model"])
def test_it_agrees_with_quadrature(name, route):
    prior, axes, model, sd, data = CASES[name]
    posterior = solve(
        tl.InverseProblem(along(route, model), prior, Normal(0.0, sd), data), num_samples=2000, min_ess=300
    )

    def log_density(x):
        return prior.log_prob(x.squeeze(1)) - 0.5 * ((double(data) - model(x)) / sd).square().sum(1)

    assert posterior.diagnostics.verdict == "exact"
    assert_matches_quadrature(posterior, axes, log_density, 1 / (1 / posterior.diagnostics.ess + 1 / 2000))


def test_in_many_dimensions_the_subspace_is_found_and_the_rest_keeps_its_prior():
    matrix, identity = randn(3, 400) / 4, torch.eye(400).double()
    case = Linear(matrix, identity[0] * 0, identity, identity[:3, :3], double([4, -6, 2]))
    posterior, gaussian = solve(case.problem()), case.posterior()
    seen = torch.cat([matrix, identity[:3]])
    assert posterior.reduction.input.dim == 3
    assert_drawn_from(
        posterior.samples @ seen.T,
        MultivariateNormal(seen @ gaussian.mean, seen @ gaussian.covariance_matrix @ seen.T),
        500,
    )


@pytest.mark.parametrize(("route", "budget"), [("gradients", 50_000), ("emulator", 300), ("emulator", 1501)])
def test_a_run_that_the_budget_cuts_short_is_not_called_exact(route, budget):
    problem = ten_directions(12)
    model = Counted(along(route, problem.forward))
    with pytest.warns(UserWarning, match="below min_ess=100000"):
        posterior = solve(
            tl.InverseProblem(model, problem.prior, problem.noise, problem.observation), budget=budget, min_ess=100_000
        )
    assert posterior.diagnostics.verdict == "unreliable" and posterior.samples.shape == (1000, 12)
    assert model.rows + posterior.diagnostics.model_gradients <= budget


@pytest.mark.parametrize("roughest", [0.6, 0.0], ids=["good emulator", "poor emulator"])
def test_costly_trajectories_give_way_to_an_emulator_only_if_it_is_good(roughest, monkeypatch):
    monkeypatch.setattr("torchlis.jobs.exact._COSTLY", 0)
    monkeypatch.setattr("torchlis.jobs.exact._ROUGHEST", roughest)
    case = correlated()
    posterior = solve(case.problem())
    assert posterior.diagnostics.verdict == "exact" and (posterior.likelihood is not None) == bool(roughest)
    assert_drawn_from(posterior.samples, case.posterior(), 1 / (1 / posterior.diagnostics.ess + 1 / 1000))


def test_an_emulator_that_misses_a_mode_of_the_annealed_chains_is_not_used(monkeypatch):
    def blind_to_one_side(surrogate):
        return lambda x: surrogate.log_likelihood(x) - 100 * x[:, 0].relu().square()

    monkeypatch.setattr("torchlis.jobs.exact._COSTLY", 0)
    monkeypatch.setattr("torchlis.jobs.exact._MOST_DOUBLINGS", 0)
    monkeypatch.setattr("torchlis.likelihood.emulated.EmulatedModel.log_density", blind_to_one_side)
    problem = tl.InverseProblem(torch.square, Normal(0.0, 1.0), Normal(0.0, 0.3), [1.5])
    posterior = solve(problem, min_ess=300)
    assert posterior.likelihood is None
    assert (posterior.samples > 0).double().mean() == pytest.approx(0.5, abs=3.3 * 0.5 * (1 / 300 + 1 / 1000) ** 0.5)


def test_delayed_acceptance_fills_the_waves_and_lengthens_its_chains_to_suit():
    case, sizes = correlated(2, 2, 2), []
    problem = case.problem(lambda x: sizes.append(len(x)) or case.forward(x.detach()))
    posterior = solve(problem, emulator=Biased(), min_ess=100, workers=11)
    assert set(sizes[-40:]) == {11} and posterior.diagnostics.verdict == "exact"
    assert posterior.diagnostics.ess >= 25 * 11


def test_the_seed_fixes_the_samples():
    state, samples = (
        torch.get_rng_state(),
        [solve(correlated(2, 2, 2).problem(), min_ess=100).samples for _ in range(2)],
    )
    assert torch.equal(*samples) and torch.equal(state, torch.get_rng_state())


def test_weights_are_trusted_only_if_nearly_even():
    assert smooth_weights(0.2 * randn(4000)).efficiency == pytest.approx(
        torch.e**-0.04, abs=3.3 * 0.04 * (2 / 4000) ** 0.5
    )
    assert smooth_weights(2 * randn(4000)).efficiency == 0


def test_a_stochastic_model_is_refused_with_the_cause():
    with pytest.raises(ValueError, match="is stochastic"):
        solve(correlated().problem(stochastic=True))


def curved(x):
    return torch.stack([x[:, 0] + 0.4 * x[:, 1] ** 2, x[:, 1].tanh() + 0.3 * x[:, 0]], dim=1)


def calibration_p_value(route, spoiled, exact, repeats=30):
    """Simulation-based calibration: the truth's rank among posterior draws is uniform over simulated data sets.

    The ranks are those of both parameters and of the misfit, and are tested by their normal scores' mean and spread.
    """
    ranks = []
    for seed, (truth, noise) in enumerate(randn(repeats, 2, 1, 2, seed=11)):
        data = curved(truth) + 0.3 * noise
        problem = tl.InverseProblem(along(route, curved), Normal(0 * truth[0], 1.0), Normal(0.0, 0.3), data[0])
        options = {"budget": 50_000 if route == "gradients" else 4000} if exact else {"budget": 60}
        if spoiled:
            options["reduction"] = tl.Reduction(tl.Subspace(2, 1, seed=seed), tl.Subspace(2, 1, seed=seed + 100))
            options["emulator"] = Biased() if route == "emulator" else None
        x = torch.cat(
            [truth, tl.solve(problem, exact=exact, min_ess=100, num_samples=199, seed=seed, **options).samples]
        )
        values = torch.cat([x, (curved(x) - data).square().sum(1, keepdim=True)], dim=1)
        ranks.append(((values[1:] < values[0]).sum(0) + 0.5) / 200)
    scores = torch.special.ndtri(torch.stack(ranks).double())
    spreads = stats.chi2.cdf(scores.square().sum(0), repeats)
    tails = [*stats.norm.sf(scores.sum(0).abs() / repeats**0.5), *spreads, *(1 - spreads)]
    return 12 * min(tails)  # six two-sided tests


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is unreliable")  # a chain that is cut short is still calibrated
@pytest.mark.parametrize("spoiled", [False, True], ids=["good", "spoiled"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.long
def test_simulation_based_calibration_passes(route, spoiled, monkeypatch):
    monkeypatch.setattr("torchlis.mcmc.chains.MOST_R_HAT", 1.1)  # shorter chains, which can only hurt
    assert calibration_p_value(route, spoiled, exact=True) > 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
@pytest.mark.long
def test_simulation_based_calibration_fails_without_the_correction():
    assert calibration_p_value("emulator", spoiled=True, exact=False) < 0.001
