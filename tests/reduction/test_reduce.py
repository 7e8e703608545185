import copy

import pytest
import scipy.linalg
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import assert_drawn_from, correlated, double, limit, randn

CASE = correlated()
RUNS = CASE.runs([0.0, 0.5, 1.0], 60)


def same_span(first, second):
    return scipy.linalg.subspace_angles(first.detach().numpy(), torch.as_tensor(second).numpy()).max() < 1e-6


def functionals(layer, dim):
    """The columns W with layer(x) = layer(0) + x W."""
    return layer(torch.eye(dim).double()) - layer(torch.zeros(dim).double())


def test_the_dimensions_are_the_models_rank():
    reduction = tl.reduce(CASE.problem(), RUNS, tolerance=1e-6)
    assert (reduction.input.dim, reduction.output.dim) == (3, 3)


def test_pca_takes_the_eigenvectors_in_the_users_units():
    reduction = tl.reduce(CASE.problem(), RUNS, method="pca", input_dim=2, output_dim=2)
    outputs = RUNS.select(alpha=0).outputs.T.cov() + CASE.noise
    assert same_span(functionals(reduction.input, 6), torch.linalg.eigh(CASE.prior)[1][:, -2:])
    assert same_span(functionals(reduction.output, 5), torch.linalg.eigh(outputs)[1][:, -2:])


def test_cca_solves_its_generalised_eigenproblem():
    runs = RUNS.select(alpha=0)
    joint = torch.cat([runs.inputs, runs.outputs], dim=1).T.cov()
    xx, xy, yy = joint[:6, :6], joint[:6, 6:], joint[6:, 6:] + CASE.noise
    reduction = tl.reduce(CASE.problem(), runs, method="cca", input_dim=2, output_dim=2)
    for layer, cross, own, other in (reduction.input, xy, xx, yy), (reduction.output, xy.T, yy, xx):
        values, vectors = scipy.linalg.eigh(cross @ other.inverse() @ cross.T, own)
        assert same_span(functionals(layer, len(own)), vectors[:, -2:])
        assert layer.spectrum.tolist() == pytest.approx(values[:-3:-1])


def test_a_pca_step_confines_the_search():
    inner = tl.reduce(CASE.problem(), RUNS, input_dim=2, output_dim=2, pca_dims=(4, 3))
    outer = tl.reduce(CASE.problem(), RUNS, method="pca", input_dim=4, output_dim=3)
    for small, large in (inner.input, outer.input), (inner.output, outer.output):
        assert torch.allclose(large.basis @ (large.basis.T @ small.basis), small.basis)


@pytest.mark.parametrize("pool", [False, True])
def test_the_nugget_is_the_papers_on_one_level_or_on_all_up_to_it(pool):
    runs = tl.Runs(RUNS.inputs, RUNS.outputs + randn(180, 5), alphas=RUNS.alphas)
    used = runs.select(alpha=(0, 0.5) if pool else 0.5)
    joint = torch.cat([used.inputs, used.outputs], dim=1).T.cov(correction=0)
    slope = torch.linalg.solve(joint[:6, :6] + CASE.noise.trace() / len(used) * torch.eye(6), joint[:6, 6:]).T
    found, expected = (
        tl.reduce(CASE.problem(), runs, alpha=0.5, input_dim=5, **options).input.spectrum
        for options in ({"gradients": "linearized", "ridge": "nugget", "pool": pool}, {"gradients": slope})
    )
    assert torch.allclose(found, expected)


def test_local_gradients_see_a_direction_whose_mean_slope_is_zero():
    x = randn(400, 3)
    problem = tl.InverseProblem(None, Normal(0 * x[0], 1.0), Normal(0.0, 1.0), [0.0])
    runs = tl.Runs(x, x[:, 0] ** 2 + 0.5 * x[:, 1])
    leading = {
        g: int(tl.reduce(problem, runs, gradients=g).input.basis[:, 0].abs().argmax()) for g in ("local", "linearized")
    }
    assert leading == {"local": 0, "linearized": 1}


@pytest.mark.parametrize("solver", ["auto", "adam", "greedy", "scf"])
def test_every_solver_finds_the_best_direction_in_a_plane(solver):
    matrix, x, data = randn(2, 3), 0.5 * randn(30, 3, seed=1), double([3, -2])
    problem = tl.InverseProblem(lambda x: x.exp() @ matrix.T, Normal(0 * x[0], 1.0), Normal(0.0, 1.0), data)
    runs, angles = tl.Runs(x, problem.forward(x), alphas=0.8), torch.linspace(0, torch.pi, 20_000).double()
    left = torch.stack([angles.cos(), angles.sin()], dim=1)  # the direction that is left out
    reach = (left @ (matrix * x.exp()[:, None])).square().sum(2)
    least = (reach * (0.2 + 0.64 * ((data - runs.outputs) @ left.T).square())).mean(0).min()
    reduction = tl.reduce(problem, runs, input_dim=3, output_dim=1, solver=solver)
    assert 2 * tl.SubspaceLoss(problem, runs)(reduction).item() == pytest.approx(least.item(), rel=1e-3)


def test_riemannian_adam_trains_a_copy_from_random_bases_to_the_least_bound():
    from geoopt.optim import RiemannianAdam

    reduction = copy.deepcopy(tl.Reduction(tl.Subspace(6, 2, seed=0), tl.Subspace(5, 2, seed=0)))
    loss, optimizer = tl.SubspaceLoss(CASE.problem(), RUNS), RiemannianAdam(reduction.parameters(), lr=0.03)
    for _ in range(400):
        optimizer.zero_grad()
        loss(reduction).backward()
        optimizer.step()
    assert loss(reduction) < 1.05 * loss(tl.reduce(CASE.problem(), RUNS, input_dim=2, output_dim=2))
    assert torch.allclose(reduction.input.basis.T @ reduction.input.basis, torch.eye(2).double())


@torch.no_grad()
def test_prior_draws_reduce_to_white_noise_and_lift_back_to_the_prior():
    reduction, x = tl.reduce(CASE.problem(), RUNS, input_dim=2), CASE.runs([0.0], 4000, seed=7).inputs
    reduced = reduction(x)
    lifted = reduction.lift(reduced, seed=0)
    assert (reduced.T.cov() - torch.eye(2)).abs().max() < limit(3) * (2 / 4000) ** 0.5
    assert torch.allclose(reduction(lifted), reduced) and torch.allclose(
        reduction(reduction.input.decode(reduced)), reduced
    )
    assert_drawn_from(lifted, CASE.posterior(0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"input_dim": 7}, "input_dim=7 is larger than its space.*at most 6"),
        ({"output_dim": 6}, "output_dim=6.*at most 5"),
        ({"alpha": 0.25}, "never sampled: the levels of the runs are 0, 0.5, 1"),
        ({"output_alpha": 0.25}, "output_alpha=0.25"),
        ({"gradients": "exact"}, 'Simulator.*Use gradients="linearized"'),
        ({"gradients": torch.zeros(6, 5)}, r"expected \(180, 5, 6\)"),
        ({"output_method": "gauss-newton"}, 'inputs only. Use "lis"'),
        ({"output_method": "prior-score"}, 'inputs only. Use "lis"'),
        ({"method": "cca", "pca_dims": (3, 3)}, 'Use method="lis"'),
        ({"solver": "lbfgs"}, "'adam'"),
    ],
)
def test_an_option_that_cannot_apply_names_one_that_can(options, words):
    with pytest.raises(ValueError, match=words):
        tl.reduce(CASE.problem(tl.Simulator(sum)), RUNS, **options)
