"""A Pyro model as the prior."""

import numpy as np
import pyro
import pytest
import torch
from pyro import distributions as pd
from scipy import stats

import torchlis as tl
from tests.oracles import assert_drawn_from, double, limit, randn
from tests.problem.test_priors import whitening

FIELD = tl.FieldPrior(4, length_scale=0.5, std=double(1.0))
MIXTURE = pd.MixtureSameFamily(pd.Categorical(double([1, 2])), pd.Normal(double([-1, 1]), 0.4))


def everything():
    scale = pyro.sample("scale", pd.LogNormal(double(0), 0.3))
    field = pyro.sample("field", FIELD)
    switch = pyro.sample("switch", MIXTURE)
    with pyro.plate("wells", 2):
        rates = pyro.sample("rates", pd.Gamma(2 * scale, 1 / pyro.deterministic("twice", 2 * scale)))
    pyro.sample("low", pd.Uniform(rates[0], rates[0] + 1))
    pyro.sample("step", pd.Normal(torch.where(switch > 0, double(3), -3), 1))
    pyro.sample("pair", pd.MultivariateNormal(field[:2], scale * double([[1, 0.5], [0.5, 1]])))
    pyro.sample("positive", pd.LogNormal(field[2:], scale).to_event(1))
    pyro.sample("shares", pd.Dirichlet(scale * double([1, 2, 3])))


def ordered():
    low = pyro.sample("low", pd.Uniform(0.0, 1.0))
    pyro.sample("high", pd.Uniform(low, 1.0))


def shares():
    pyro.sample("shares", pd.Dirichlet(torch.tensor([2.0, 3.0, 4.0])))


def posed(prior):
    return tl.InverseProblem(None, prior, pd.Normal(0.0, 1.0), [0.0])


def test_the_density_of_z_is_pyros_own_by_change_of_variables():
    problem = posed(everything).whitened
    transform, shapes = problem.prior, problem.shapes
    assert list(shapes) == ["scale", "field", "switch", "rates", "low", "step", "pair", "positive", "shares"]
    assert (transform.size, transform.dim) == (17, 16)
    z = randn(4, 16)
    gaps = []
    for row, x in zip(z, transform.inv(z), strict=True):
        pieces = x.split([shape.numel() for shape in shapes.values()])
        values = {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}
        density = pyro.poutine.trace(pyro.condition(everything, values)).get_trace().log_prob_sum()
        volume = torch.autograd.functional.jacobian(transform.inv, row)[:-1].slogdet()[1]
        gaps.append(density + volume - transform.log_density(row))
    assert torch.stack(gaps).std() < 1e-6
    assert torch.allclose(transform(transform.inv(z)), z, atol=1e-6)
    assert torch.autograd.gradcheck(transform.inv, z[0].requires_grad_(), fast_mode=True)


def test_draws_keep_their_order_and_their_sum():
    x = whitening(ordered).inv(randn(2000, 2))
    assert (x[:, 0] <= x[:, 1]).all() and stats.kstest(x[:, 1], lambda b: b + (1 - b) * np.log1p(-b)).pvalue > 0.001
    x = whitening(shares).inv(randn(2000, 2))
    assert torch.allclose(x.sum(1), double(1)) and stats.kstest(x[:, 2], stats.beta(4, 5).cdf).pvalue > 0.001


def test_inputs_that_the_model_cannot_draw_have_no_z():
    assert whitening(ordered)(double([[0.2, 0.6], [0.6, 0.2]])).isnan().any(1).tolist() == [False, True]
    assert whitening(shares)(double([[0.2, 0.3, 0.5], [0.2, 0.3, 0.3]])).isnan().any(1).tolist() == [False, True]


def test_the_callers_own_pyro_model_sees_no_site_of_the_prior():
    transform = whitening(ordered)
    assert not pyro.poutine.trace(lambda: transform.inv(randn(3, 2))).get_trace().stochastic_nodes


def after_a(site):
    return lambda: site(pyro.sample("a", pd.Normal(0.0, 1.0)))


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (after_a(lambda a: pyro.sample("n", pd.Poisson(a.exp()))), ValueError, "'n', a Poisson, which is discrete"),
        (after_a(lambda a: pyro.sample("y", pd.Normal(a, 1), obs=a * 0)), ValueError, "'y', which is observed"),
        (after_a(lambda a: pyro.factor("f", -a.abs())), ValueError, "'f', which is observed or is a factor"),
        (pyro.poutine.scale(ordered, scale=2.0), ValueError, "'low', which is masked, scaled"),
        (after_a(lambda a: pyro.sample("a", pd.Normal(a, 1))), ValueError, "two sites named 'a'"),
        (after_a(lambda a: pyro.sample("b", pd.VonMises(a, 1))), ValueError, "'b', a VonMises that depends"),
        (after_a(lambda a: pyro.sample("b", pd.Normal(a.item(), 1))), ValueError, "in torch alone"),
        (after_a(lambda a: pyro.sample("b", pd.Normal(0, 1 if a > 0 else 2))), ValueError, "in torch alone"),
        (after_a(lambda a: pyro.sample("b", pd.Normal(torch.randn(()), 1))), ValueError, "only through pyro.sample"),
        (after_a(lambda a: pyro.sample("b", pd.Normal(np.random.rand(), 1))), ValueError, "only through pyro.sample"),
        (after_a(lambda a: pyro.sample("b", pd.Normal(0, a))), ValueError, "'b'.*out of range"),
        (lambda: pd.Normal(0.0, 1.0), TypeError, "calls pyro.sample nowhere"),
        (lambda x: x, TypeError, "needs arguments"),
        ({"a": ordered}, TypeError, "must be the whole prior"),
    ],
)
def test_bad_models_are_refused(model, error, words):
    with pytest.raises(error, match=words):
        posed(model)


@pytest.mark.slow
def test_a_hierarchy_of_gaussians_has_its_closed_form():
    def prior():
        mean = pyro.sample("mean", pd.Normal(1.0, 2.0))
        with pyro.plate("groups", 3):
            pyro.sample("effects", pd.Normal(mean, 0.5))

    data = double([0.3, 1.2, 0.8])
    model = tl.Simulator(lambda p: p["effects"], named=True)
    posterior = tl.solve(tl.InverseProblem(model, prior, pd.Normal(0.0, 0.4), data), budget=80, seed=0)
    before = (4 + torch.diag(double([0, 0.25, 0.25, 0.25]))).inverse()
    after = (before + torch.diag(double([0, 1, 1, 1])) / 0.16).inverse()
    exact = pd.MultivariateNormal(after @ (before.sum(1) + torch.cat([double([0]), data]) / 0.16), after)
    assert_drawn_from(posterior.samples, exact, posterior.diagnostics.ess)


@pytest.mark.slow
def test_shares_that_sum_to_one_match_quadrature():
    problem = tl.InverseProblem(tl.Simulator(lambda x: x[:1]), shares, pd.Normal(0.0, 0.1), [0.5])
    posterior = tl.solve(problem, budget=100, seed=0)
    assert torch.allclose(posterior.samples.sum(1), torch.ones(1))
    first = np.linspace(0, 1, 2001)
    weights = stats.beta.pdf(first, 2, 7) * stats.norm.pdf(first, 0.5, 0.1)
    mean = np.average(first, weights=weights)
    expected = double([mean, (1 - mean) * 3 / 7, (1 - mean) * 4 / 7])
    assert ((posterior.mean - expected).abs() < limit(3) * posterior.std / posterior.diagnostics.ess**0.5).all()
