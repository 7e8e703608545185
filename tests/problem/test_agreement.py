"""No prior is taken for another."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import double, limit, randn
from tests.problem.test_priors import whitening
from torchlis.conventions.seeds import seeded_globals


class Cut(td.Normal):
    """A normal above `low`, which still states the whole line as its support."""

    def __init__(self, low):
        super().__init__(double(0.2), double(1.0))
        self.low = double(low)

    def log_prob(self, value):
        return super().log_prob(value).where(value > self.low, -torch.inf)

    def sample(self, sample_shape=()):
        lost = self.cdf(self.low)
        return self.icdf(lost + (1 - lost) * torch.rand(sample_shape, dtype=torch.float64))


class Shifted(td.Exponential):
    """It starts at −1, and still states the positive numbers as its support."""

    def log_prob(self, value):
        return (-value).where(value > -1, -torch.inf)

    def sample(self, sample_shape=()):
        return super().sample(sample_shape) - 1


class Endless(td.Distribution):
    """An exponential that states an interval with no end, as torch's GeneralizedPareto does."""

    support = td.constraints.interval(0.0, math.inf)

    def __init__(self, rate):
        super().__init__(validate_args=False)
        self.inner = td.Exponential(rate)

    def log_prob(self, value):
        return self.inner.log_prob(value)

    def sample(self, sample_shape=()):
        return self.inner.sample(sample_shape)


class Tilted(td.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + 0.5 * value


class Wider(td.Independent):
    def sample(self, sample_shape=()):
        return 1.3 * super().sample(sample_shape)


class Rewritten(td.Gamma):
    def log_prob(self, value):
        return (self.concentration - 1) * value.log() - self.rate * value


class Networked(td.Distribution):
    """Like a flow, it holds a float32 network where no attribute shows it."""

    def __init__(self):
        self.network = torch.nn.Linear(2, 2)
        self.centre = partial(self.network.forward, torch.ones(2))
        super().__init__(event_shape=(2,), validate_args=False)

    def log_prob(self, value):
        return -0.5 * (value - self.centre()).square().sum(-1)

    def sample(self, sample_shape=()):
        return self.centre().detach() + torch.randn(*sample_shape, 2)


def mixture(components):
    return td.MixtureSameFamily(td.Categorical(torch.ones(2)), components)


def distribution_function(prior):
    """By quadrature of the density of z, which is all that the samplers see."""
    transform = whitening(prior)
    z = torch.linspace(-12, 12, 100_001, dtype=torch.float64)[:, None]
    masses = transform.log_density(z).softmax(0)
    return transform.inv(z)[:, 0].numpy(), masses.cumsum(0).numpy()


@pytest.mark.parametrize(
    ("prior", "cdf"),
    [
        (Cut(0.0), stats.truncnorm(-0.2, np.inf, 0.2).cdf),
        (Shifted(1.0), stats.expon(-1).cdf),
        (td.VonMises(0.0, 0.5), stats.vonmises(0.5).cdf),
        (td.VonMises(3.0, 2.0), lambda x: stats.vonmises.cdf(x, 2, 3) - stats.vonmises.cdf(-math.pi, 2, 3)),
        (td.TransformedDistribution(td.Normal(0.0, 1.0), td.PowerTransform(double(2.0))), stats.chi2(1).cdf),
        (Endless(1.0), stats.expon.cdf),
    ],
    ids=["subclass", "wrong support", "angle", "angle at the seam", "fold", "endless interval"],
)
def test_a_prior_is_what_it_draws_and_scores(prior, cdf):
    x, shares = distribution_function(prior)
    assert np.abs(shares - cdf(x)).max() < 1e-3  # a cell of the quadrature holds up to 5e-4


def test_a_cut_is_noticed_where_no_draw_goes():
    x, shares = distribution_function(Cut(-5.0))
    assert shares[x < -5].max() == 0


def test_a_subclass_that_acts_as_its_parent_keeps_the_exact_map():
    z = randn(5, 1)
    assert torch.equal(whitening(Rewritten(2.0, 3.0)).inv(z), whitening(td.Gamma(2.0, 3.0)).inv(z))


def test_a_transform_that_saturates_keeps_the_exact_map():
    for transform in td.SigmoidTransform(), td.TanhTransform(), td.ExpTransform():
        assert whitening(td.TransformedDistribution(td.Normal(0.0, 300.0), transform)).is_exact


@pytest.mark.parametrize(
    "prior",
    [
        Tilted(0.0, 1.0),
        Wider(td.Normal(torch.zeros(30), 1.0), 1),
        td.Independent(Tilted(torch.zeros(3), 1.0), 1),
        td.TransformedDistribution(Tilted(0.0, 1.0), td.ExpTransform()),
        mixture(td.Pareto(double([1.0, 3.0]), 4.0)),
        mixture(td.TransformedDistribution(td.Exponential(torch.ones(2)), td.AffineTransform(double([0, 2]), 1.0))),
    ],
    ids=["density", "draws", "inside Independent", "under a transform", "two supports", "shifted components"],
)
def test_draws_that_disagree_with_the_density_are_refused(prior):
    with pytest.raises(ValueError, match=r"prior\['a'\] has a sample and a log_prob that disagree"):
        whitening({"a": prior})


def test_a_distribution_with_no_draws_is_refused():
    with pytest.raises(TypeError, match="lacks sample or log_prob"):
        whitening(td.Distribution(validate_args=False))


def test_noise_is_not_taken_for_its_parent_either():
    with pytest.raises(TypeError, match=r"noise is a Tilted.*ObservationModel"):
        tl.InverseProblem(None, td.Normal(0.0, 1.0), Tilted(0.0, 1.0), [0.0])


def test_a_float32_network_inside_a_prior_is_copied_and_left_alone():
    prior = Networked()
    transform = whitening(prior)
    x = transform.inv(transform.draw(1000, torch.Generator().manual_seed(0)))
    assert (x.mean(0) - prior.centre()).abs().max() < limit(2) / 1000**0.5
    assert prior.network.weight.dtype == torch.float32


def test_a_flow_that_makes_float32_tensors_of_its_own_has_its_density():
    from pyro.distributions.transforms import affine_autoregressive

    with seeded_globals(0):
        flow = td.TransformedDistribution(td.Normal(torch.zeros(2), 1.0), [affine_autoregressive(2)])
    transform, z = whitening(flow), randn(6, 2)
    assert (flow.log_prob(transform.inv(z).float()) - transform.log_density(z)).std() < 1e-4
