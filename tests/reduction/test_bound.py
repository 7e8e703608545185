"""The diagnostic matrix H and the loss J, against closed forms and direct sums."""

import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import borehole, correlated, limit, randn


def matched_runs(case, alphas):
    """Runs whose mean and covariance are exactly those of each level, so that H and J have no Monte Carlo error."""
    dim = len(case.mean)
    points = dim**0.5 * torch.cat([torch.eye(dim), -torch.eye(dim)]).double()
    x = torch.cat([gaussian.mean + points @ gaussian.scale_tril.T for gaussian in map(case.posterior, alphas)])
    return tl.Runs(x, case.forward(x), alphas=torch.tensor(alphas).double().repeat_interleave(2 * dim))


def diagnostic(reduction):
    return 2 * reduction.input.basis.detach() * reduction.input.spectrum @ reduction.input.basis.detach().T


def close(found, expected):
    return (found - expected).norm() <= 1e-6 * expected.norm()


@pytest.mark.parametrize("gradients", ["exact", "linearized", "local", "given"])
@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("make", [correlated, borehole])
def test_the_diagnostic_matrix_has_its_closed_form(make, alpha, gradients):
    case = make()
    options = {"gradients": case.matrix if gradients == "given" else gradients, "input_dim": len(case.mean)}
    jacobian, metric = case.whitened(alpha)
    reduction = tl.reduce(case.problem(), matched_runs(case, [alpha]), output_dim=1, **options)
    assert close(diagnostic(reduction), jacobian.T @ metric @ jacobian)


@pytest.mark.parametrize("make", [correlated, borehole])
def test_the_diagnostic_from_nuts_draws_is_within_monte_carlo_error(make):
    case = make()
    runs = tl.sample_tempered(case.problem(), [1], num_samples=1000, seed=1)
    jacobian, metric = case.whitened(1.0)
    values, axes = torch.linalg.eigh(jacobian.T @ metric @ jacobian)
    found = diagnostic(tl.reduce(case.problem(), runs, input_dim=len(case.mean), output_dim=1))
    ratios = (axes.T @ found @ axes).diagonal()[-3:] / values[-3:]  # each a mean of squared Gaussians
    assert (ratios - 1).abs().max() < limit(3) * (2 / 300) ** 0.5


@pytest.mark.parametrize(("quadrature", "weights"), [("trapezoid", [0.1, 0.5, 0.4]), ("equal", [1 / 3] * 3)])
def test_levels_accumulate_with_their_weights(quadrature, weights):
    case, alphas = correlated(), [0.0, 0.2, 1.0]
    reduction = tl.reduce(case.problem(), matched_runs(case, alphas), input_dim=6, quadrature=quadrature)
    expected = sum(w * a.T @ m @ a for w, (a, m) in zip(weights, map(case.whitened, alphas), strict=True))
    assert close(diagnostic(reduction), expected)


@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("make", [correlated, borehole])
def test_the_loss_and_its_gradient_on_the_manifold_have_their_closed_forms(make, alpha):
    case = make()
    jacobian, metric = case.whitened(alpha)
    reduction = tl.Reduction(tl.Subspace(len(case.mean), 2, seed=1), tl.Subspace(len(case.data), 2, seed=2))
    loss = tl.SubspaceLoss(case.problem(), matched_runs(case, [alpha]))(reduction)
    loss.backward()
    u, v = reduction.input.basis.detach(), reduction.output.basis.detach()
    off_u, off_v = torch.eye(len(u)) - u @ u.T, torch.eye(len(v)) - v @ v.T
    h, c = jacobian.T @ metric @ jacobian, jacobian @ jacobian.T
    assert close(loss.detach(), 0.5 * ((off_u @ h).trace() + (c @ off_v @ metric @ off_v).trace()))
    assert close(off_u @ reduction.input.basis.grad, -off_u @ h @ u)
    assert close(off_v @ reduction.output.basis.grad, -off_v @ (c @ off_v @ metric + metric @ off_v @ c) @ v)


@pytest.mark.parametrize(("method", "level", "spread", "pull"), [
    ("lis", 0.3, 0.7, 0.09), ("gauss-newton", 0.3, 1, 0), ("prior-score", 0.0, 0, 1)
])  # fmt: skip
def test_each_method_is_its_sum_over_the_runs_of_a_nonlinear_model(method, level, spread, pull):
    matrix, x, data = randn(4, 3), randn(20, 3, seed=1), randn(4, seed=2)
    problem = tl.InverseProblem(lambda x: x.exp() @ matrix.T, Normal(0 * x[0], 1.0), Normal(0.0, 1.0), data)
    runs, expected = tl.Runs(x, problem.forward(x), alphas=level), 0
    for row, residual in zip(x, data - runs.outputs, strict=True):
        slope = matrix * row.exp()
        expected += slope.T @ (spread * torch.eye(4).double() + pull * torch.outer(residual, residual)) @ slope / 20
    assert close(diagnostic(tl.reduce(problem, runs, method=method, input_dim=3, output_dim=1)), expected)
