import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import covariance, double, randn

SHAPES = double([0.7, 3.0])
EXACT = [
    td.Normal(SHAPES, SHAPES),
    td.MultivariateNormal(SHAPES, covariance(2, 0)),
    td.LowRankMultivariateNormal(SHAPES, randn(2, 1), SHAPES),
    td.Independent(td.Uniform(-SHAPES, SHAPES), 1),
    td.LogNormal(SHAPES, 0.5),
    td.Exponential(SHAPES),
    td.Gamma(SHAPES, 2.0),
    td.Chi2(SHAPES),
    td.InverseGamma(SHAPES, 2.0),
    td.Beta(SHAPES, 2.0),
    td.StudentT(SHAPES, 1.0, 2.0),
    td.Cauchy(1.0, SHAPES),
    td.HalfCauchy(SHAPES),
    td.HalfNormal(SHAPES),
    td.Laplace(1.0, SHAPES),
    td.Gumbel(1.0, SHAPES),
    td.FisherSnedecor(SHAPES, 4.0),
    td.Weibull(SHAPES, 1.5),
    td.Pareto(SHAPES, 2.0),
    td.TransformedDistribution(td.MultivariateNormal(0 * SHAPES, covariance(2, 1)), [td.SigmoidTransform()]),
]
BY_DENSITY = [
    td.MixtureSameFamily(td.Categorical(SHAPES), td.Independent(td.Normal(randn(2, 2), 0.4), 1)),
    td.MixtureSameFamily(td.Categorical(SHAPES), td.Gamma(SHAPES + 1, 1.0)),
]


def whitening(prior):
    return tl.InverseProblem(None, prior, td.Normal(0.0, 1.0), [0.0]).whitened.prior


@pytest.mark.parametrize("prior", EXACT + BY_DENSITY, ids=lambda prior: type(prior).__name__)
def test_the_density_of_z_is_the_priors_by_change_of_variables(prior):
    transform = whitening(prior)
    z = randn(8, transform.size)
    x, volumes = transform.inv(z), [torch.autograd.functional.jacobian(transform.inv, row).slogdet()[1] for row in z]
    gaps = prior.log_prob(x.squeeze(1)).reshape(8, -1).sum(1) + torch.stack(volumes) - transform.log_density(z)
    assert gaps.std() < 1e-6
    assert transform.is_exact == any(prior is other for other in EXACT)
    assert torch.allclose(transform(x), z, atol=1e-6)
    assert torch.autograd.gradcheck(transform.inv, z[:2].requires_grad_())


@given(st.floats(0.3, 30), st.floats(-12, 12))
def test_quantiles_keep_their_accuracy_in_both_tails(shape, z):
    x = float(whitening(td.Gamma(double(shape), 1.0)).inv(double([z])))
    tail = stats.gamma.cdf(x, shape) if z < 0 else stats.gamma.sf(x, shape)
    assert tail == pytest.approx(stats.norm.sf(abs(z)), rel=1e-6, abs=0)


def test_float32_draws_stay_strictly_inside_the_bounds():
    problem = tl.InverseProblem(None, td.Uniform(0.1, 0.7), td.Normal(0.0, 1.0), [0.0])
    x = problem.whitened.to_user(double([[-40.0], [40.0]]))
    assert x.dtype == torch.float32 and (x > 0.1).all() and (x < 0.7).all()


def test_pyro_distributions_are_read_like_torchs():
    from pyro import distributions as pd

    z = randn(3, 2)
    assert torch.equal(whitening(pd.Gamma(SHAPES, 2.0).to_event(1)).inv(z), whitening(td.Gamma(SHAPES, 2.0)).inv(z))


@pytest.mark.parametrize(
    ("prior", "error", "words"),
    [
        ([0.0, 1.0], TypeError, "prior must be a torch or Pyro distribution"),
        ({"a": "wide"}, TypeError, r"prior\['a'\]"),
        ({}, ValueError, "empty"),
        (td.Poisson(1.0), ValueError, "discrete"),
        (td.Dirichlet(SHAPES), ValueError, "degrees of freedom"),
        (td.Normal(0.0, 0.0, validate_args=False), ValueError, "not positive definite"),
        (td.Uniform(0.0, torch.inf), ValueError, "infinite"),
    ],
)
def test_bad_priors_are_refused(prior, error, words):
    with pytest.raises(error, match=words):
        whitening(prior)
