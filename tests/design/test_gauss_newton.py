import zlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as td

import torchlis as tl
from tests.oracles import Counted, assert_drawn_from, correlated, covariance, double, limit, randn
from torchlis.design.descents import Descents
from torchlis.priors.whitening import linear_part
from torchlis.runs.runner import Runner


def blind(problem):
    model = Counted(lambda x: problem.forward(x.detach()))
    return tl.InverseProblem(model, problem.prior, problem.noise, problem.observation)


def divergence(problem, reduction):
    return float(tl.metrics.gaussian_kl(*(tl.metrics.linear_posterior(problem, r) for r in (None, reduction))))


@pytest.mark.parametrize("slopes", ["probes", "autograd"])
def test_the_draws_at_each_level_are_those_of_a_linear_tempered_posterior(slopes):
    case = correlated()
    problem = blind(case.problem()) if slopes == "probes" else case.problem()
    runs = tl.calibrate(problem, method="gauss-newton", alphas=[0.01, 1], ensemble_size=500, seed=0)
    assert runs.designed.any() and runs.levels[0] == 0
    for level in 0.01, 1:
        assert_drawn_from(runs.select(alpha=level).inputs[-500:], case.posterior(level), 500)


@pytest.mark.parametrize("alpha", [0, 1, "all"])
def test_designed_runs_give_the_subspaces_of_a_linear_model(alpha):
    problem = correlated(inputs=12, outputs=8, rank=3).problem()
    runs = tl.calibrate(blind(problem), method="gauss-newton", budget=60, seed=0)
    assert (
        divergence(problem, tl.reduce(problem, runs, input_dim=3, output_dim=8, alpha=alpha, gradients="linearized"))
        < 1e-6
    )


def test_with_fewer_runs_than_parameters_they_give_far_better_subspaces_than_an_ensemble():
    problem = tl.examples.blur(side=24, sensors=4, nonlinearity=0)
    losses = [
        divergence(problem, tl.reduce(problem, runs, input_dim=16, output_dim=16, gradients="linearized"))
        for runs in (tl.calibrate(blind(problem), method=m, budget=150, seed=0) for m in ("gauss-newton", "redraw"))
    ]
    assert losses[0] < losses[1] / 10


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from(["gauss-newton", "etki", "auto"]), st.integers(36, 150), st.integers(1, 30), st.booleans())
def test_the_budget_is_a_hard_cap_and_no_run_is_made_twice(method, budget, dim, detached):
    def forward(x):
        if x.requires_grad:
            x.register_hook(lambda gradient: pulled.append(len(gradient)))
        return ((x.detach() if detached else x) @ randn(dim, 3)).sinh()

    model, pulled = Counted(forward), []
    problem = tl.InverseProblem(
        model, td.Normal(torch.zeros(dim).double(), dim**-0.5), td.Normal(0.0, 0.05), [2, 0, -1]
    )
    runs = tl.calibrate(problem, method=method, budget=budget, seed=0)
    assert model.rows + sum(pulled) <= budget and runs.levels[-1] == 1
    assert len(runs.inputs.unique(dim=0)) == len(runs)


@pytest.mark.parametrize(
    ("options", "stochastic", "words"),
    [({"budget": 10}, False, "budget=10 is too small"), ({}, True, "the model is stochastic")],
)
def test_what_cannot_work_is_refused_before_any_run(options, stochastic, words):
    model = Counted(correlated().forward)
    with pytest.raises(ValueError, match=words):
        tl.calibrate(correlated().problem(model, stochastic=stochastic), method="gauss-newton", **options)
    assert model.rows == 0


def test_an_outage_ends_the_search_with_most_of_its_budget_unspent():
    case = correlated()
    model = Counted(lambda x: case.forward(x.detach()).sinh() * (torch.nan if model.rows > 110 else 1))
    with pytest.raises(ValueError, match="too few to go on"):
        tl.calibrate(case.problem(model), method="gauss-newton", budget=3000, seed=0)
    assert model.rows < 300


@pytest.mark.parametrize("seed", range(3))
def test_a_descent_that_loses_some_probes_in_each_step_never_goes_uphill(seed):
    sounding = tl.examples.magnetotelluric(seed=seed)

    def model(x):
        is_lost = torch.tensor([zlib.crc32(row.numpy().tobytes()) % 12 == 0 for row in x.detach()])
        return sounding.forward(x.detach()).masked_fill(is_lost[:, None], torch.nan)

    problem = tl.InverseProblem(model, sounding.prior, sounding.noise, sounding.observation)
    runner = Runner(problem, torch.Generator().manual_seed(0))
    runner.run(torch.zeros(1, problem.input_dim).double(), 0.0)
    descents = Descents(runner, False, 1.0, lenient=True)
    descent = descents.begin(0, 1.0)
    costs = [descent.cost(1.0)]
    for _ in range(8):
        runner.serve(descents.walk({descent: descent.advance(1.0, problem.input_dim + 1, 1000)}, 1000))
        costs.append(descent.cost(1.0))
    assert costs == sorted(costs, reverse=True) and costs[-1] < costs[0] / 2


PRIORS = {
    "dense": td.MultivariateNormal(randn(7), covariance(7, 0) * 10 ** (randn(7)[:, None] + randn(7))),
    "groups": td.MultivariateNormal(randn(8), torch.block_diag(covariance(3, 0), double([[2]]), covariance(4, 1))),
    "low rank": td.LowRankMultivariateNormal(randn(7), randn(7, 2), torch.ones(7).double()),
    "field": tl.FieldPrior((3, 4), length_scale=0.4, mean=double(0)),
    "named": {"a": td.Normal(randn(2), 3.0), "b": td.MultivariateNormal(randn(3), covariance(3, 0))},
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_modes_are_an_orthonormal_basis(name):
    prior = tl.InverseProblem(None, PRIORS[name], td.Normal(0.0, 1.0), [0]).whitened.prior
    modes, identity = prior.modes(), torch.eye(prior.size).double()
    axes = modes.expand(identity)
    assert torch.allclose(axes @ axes.T, identity) and torch.allclose(modes.project(axes), identity)
    if name == "dense":
        root = linear_part(prior, prior.size) / PRIORS[name].stddev[:, None]
        assert torch.allclose((axes @ root.T).square().sum(1), torch.linalg.eigvalsh(root @ root.T).flip(0))


@pytest.mark.slow
def test_a_loose_solver_does_not_hide_the_last_of_thousands_of_parameters():
    """A short probe that all of them share changes the outputs by far less than the solver's error of 0.2."""

    def model(x):
        return 10 * x[-4:] + 0.2 * np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=4)

    prior, data = td.Normal(torch.zeros(5000).double(), 1.0), double([10, -10, 5, 0])
    problem = tl.InverseProblem(tl.Simulator(model), prior, td.Normal(0.0, 1.0), data)
    draws = tl.calibrate(problem, method="gauss-newton", ensemble_size=50, budget=300, seed=0).inputs[-50:, -4:]
    assert (draws.mean(0) - data * 10 / 101).abs().max() < limit(4) / (101 * 50) ** 0.5 + 0.2 / 10
