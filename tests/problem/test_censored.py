"""Data beyond a limit, and arguments beyond their range."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import double, limit
from tests.problem.test_observation_model import NAN, observations
from torchlis.noise.censored import Binned

CENTRES = double([[0.3], [2.5], [9.0]])
FAMILIES = {
    "normal": (lambda g: td.Normal(g, 0.05), lambda g: stats.norm(g, 0.05)),
    "lognormal": (lambda g: td.LogNormal(g.log(), 0.02), lambda g: stats.lognorm(0.02, scale=g)),
    "cauchy": (lambda g: td.StudentT(1.0, g, 0.5), lambda g: stats.t(1, g, 0.5)),
    "student": (lambda g: td.StudentT(4.0, g, 0.0625), lambda g: stats.t(4, g, 0.0625)),
    "nearly normal": (lambda g: td.StudentT(200.0, g, 0.5), lambda g: stats.t(200, g, 0.5)),
    "laplace": (lambda g: td.Laplace(g, 1.0), stats.laplace),
    "poisson": (td.Poisson, stats.poisson),
    "overdispersed": (lambda g: td.NegativeBinomial(2.0, logits=g.log()), lambda g: stats.nbinom(2, 1 / (1 + g))),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_datum_at_or_beyond_a_limit_has_the_probability_of_that_tail(name):
    ours, theirs = FAMILIES[name]
    law = theirs(CENTRES.numpy())
    is_count = hasattr(law.dist, "logpmf")
    middle = law.logpmf(3) if is_count else law.logpdf(3)
    expected = np.hstack([law.logcdf([2, 2]), middle, law.logsf(np.array([5, 5]) - is_count)])

    def log_prob(centres):
        return tl.Censored(ours(centres), low=2, high=5).log_prob(double([0, 2, 3, 5, 70]))

    assert np.allclose(log_prob(CENTRES), expected, rtol=1e-6, atol=1e-7)
    assert torch.autograd.gradcheck(log_prob, CENTRES.clone().requires_grad_(), eps=1e-5)


def test_draws_are_held_at_the_limits_that_each_entry_has():
    torch.manual_seed(0)
    draws = tl.Censored(td.Normal(double(0), 1.0), low=[-0.5, NAN], high=[np.inf, 1]).sample((4000,))
    assert draws[:, 0].min() == -0.5 and draws[:, 1].max() == 1 and draws[:, 1].min() < -2
    shares, expected = (draws == double([-0.5, 1])).double().mean(0).numpy(), stats.norm.cdf([-0.5, -1])
    assert (np.abs(shares - expected) < limit(2) * np.sqrt(expected * (1 - expected) / 4000)).all()


@pytest.mark.parametrize(("low", "datum"), [(0.05, torch.tensor(0.05).double()), (torch.tensor(0.7), double(0.7))])
def test_a_datum_that_float32_has_moved_off_its_limit_is_still_censored(low, datum):
    assert float(tl.Censored(td.Normal(datum, 1.0), low=low).log_prob(datum)) == pytest.approx(np.log(0.5))


def test_a_range_has_the_probability_between_its_ends_however_far_off():
    found = Binned(td.Normal(double([-50, 0.7, 53]), 1.0), double(1), double(2)).log_prob(double(1.5))
    assert np.allclose(found, np.array([stats.norm.logsf(51), np.log(np.diff(special.ndtr([0.3, 1.3]))[0])])[[0, 1, 0]])


def test_a_limit_that_is_kept_by_far_does_not_hold_the_search():
    given = observations(lambda g: tl.Censored(td.Normal(g, 0.1), high=100), data=[100.0])
    assert given.density.anchor == 100
    assert 890 < given.renewed(double([[1000]])).whitening.noise.scale < 900


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda g: tl.Censored(td.Normal(g, 1.0), low=2, high=1), "low must be below high"),
        (lambda g: tl.Censored(td.Normal(g, 1.0), low=[1, 2]), "one for each"),
        (lambda g: tl.Censored(td.MultivariateNormal(g, torch.eye(3)), low=1), "independent entries"),
        (lambda g: tl.Censored(stats.norm(), low=1), "needs a torch distribution"),
        (lambda g: tl.Censored(td.VonMises(g, 1.0), low=1), "the cdf of a VonMises"),
    ],
)
def test_what_cannot_be_censored_is_refused_before_any_run(function, words):
    with pytest.raises((TypeError, ValueError), match=words):
        observations(function)


def mixture(g):
    return td.MixtureSameFamily(td.Categorical(double([1, 1])), td.Poisson(g[..., None] + double([0, 5])))


@pytest.mark.parametrize(
    ("function", "datum"),
    [
        (lambda g: td.Beta(10 * g, 10 * (1 - g)), 0.02),
        (lambda g: td.InverseGamma(g, 1.0), 1.0),
        (lambda g: tl.Censored(td.Poisson(g), high=4), 0.0),
        (mixture, 0.0),
    ],
)
def test_an_argument_that_an_inner_distribution_holds_has_its_range_too(function, datum):
    found = observations(function, data=[datum] * 2).log_prob(double([[0.25, 0.25], [0.25, -0.25]]))
    assert found[0].isfinite() and found[1].isneginf()
