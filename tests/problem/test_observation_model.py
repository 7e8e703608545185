import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td
from torch.utils._python_dispatch import TorchDispatchMode

import torchlis as tl
from tests.noise_cases import CASES, LAGS, TRUTH, decay
from tests.oracles import Counted, covariance, double, randn
from torchlis.linalg.newton import maximize
from torchlis.noise.working import whitened_pull, working_noise
from torchlis.priors.interpolated import quick_inverse
from torchlis.priors.priors import read_prior
from torchlis.priors.whitening import linear_part

SD, NAN = {"sd": td.HalfNormal(1.0)}, float("nan")


def pose(function, unknowns=None, data=(1.0, 2.0, 4.0), forward=None, **options):
    prior = {"rate": td.Normal(double(0), 1.0)}
    return tl.InverseProblem(forward, prior, tl.ObservationModel(function, unknowns), data, **options)


def observations(*arguments, **options):
    return pose(*arguments, **options).whitened.observations


@pytest.mark.parametrize("name", CASES)
def test_the_density_is_scipys(name):
    case, outputs = CASES[name], decay(0.3 * randn(5, 2))
    found = case.problem().whitened.observations.log_prob(outputs, double([0.5] * bool(case.prior)))
    assert np.allclose(found, case.log_density(outputs.numpy(), case.prior and case.prior.ppf(stats.norm.cdf(0.5))))


@pytest.mark.parametrize("name", CASES)
def test_the_working_gaussian_pulls_as_the_density_does(name):
    case, outputs = CASES[name], decay(TRUTH)[0]
    density = case.problem().whitened.observations.density
    noise, step = working_noise(density, outputs, double([0] * bool(case.prior))), 1e-6 * np.eye(24)
    value = case.prior and case.prior.median()
    slopes = (case.log_density(outputs.numpy() + step, value) - case.log_density(outputs.numpy() - step, value)) / 2e-6
    pull, residuals = (
        whitened_pull(noise, double(slopes)[density.observed]),
        noise((density.data - outputs)[density.observed]),
    )
    # Where an output is far below a positive datum, the pull is held back.
    assert torch.isclose(pull, residuals, atol=1e-4).double().mean() > 0.7 and (pull * residuals >= 0).all()
    assert (residuals.abs() <= pull.abs() + 1e-4).all()


@pytest.mark.parametrize("name", ["conditional", "correlated with gaps"])
def test_the_working_gaussian_of_correlated_errors_has_their_covariance(name):
    whitening = CASES[name].problem().whitened.observations.whitening
    root, kept = linear_part(whitening.noise, whitening.dim), whitening.observed
    assert torch.allclose(root @ root.T, (0.475**LAGS)[kept][:, kept], atol=1e-6)


@given(st.floats(-12, 12), st.floats(-6, 6))
def test_the_working_gaussian_of_a_gaussian_is_itself_in_any_units(log_unit, log_sd):
    unit, sds = 10**log_unit, 10 ** (log_unit + log_sd) * double([1, 2, 3])
    noise = observations(lambda g: td.Normal(g, sds), data=unit * double([0, 5, -7])).whitening.noise
    assert torch.allclose(noise.scale, sds, rtol=0.01, atol=0)


def test_gross_outliers_hardly_count_in_the_working_gaussian_or_the_unknown():
    given = CASES["outliers"].problem().whitened.observations.renewed(decay(TRUTH))
    assert given.unknowns.prior.inv(given.estimate) < 1.5
    assert given.whitening.noise.scale[[2, 11, 12]].min() > 100 > 2 > given.whitening.noise.scale.median()


@pytest.mark.parametrize(
    ("function", "data", "outputs"),
    [
        (lambda g: td.Bernoulli(logits=g), [0, 1, 1], [0.3, -2, 9]),
        (lambda g: td.Binomial(10, probs=g), [0, 4, 10], [0.1, 0.5, 0.99]),
        (lambda g: td.Poisson(g.exp()), [0, 3, 900], [-3, 0, 7]),
        (lambda g: td.LogNormal(g.log(), 0.1), [1e-8, 1, 1e8], [2e-8, 1.1, 1e7]),
        (lambda g: td.Laplace(g, 0.5), [0, 1, 2], [0, 1.2, 50]),
        (lambda g: td.Independent(td.Cauchy(g, 1.0), 1), [0, 1, 2], [0, 1.2, 50]),
        (lambda g: td.MultivariateNormal(g, torch.eye(3)), [0, 1, 2], [0, 1.2, 5]),
        (lambda g: td.LowRankMultivariateNormal(g, randn(3, 1), double([1, 2, 3])), [0, NAN, 2], [0, NAN, 5]),
    ],
)
def test_other_links_and_families_have_a_working_gaussian_that_points_uphill(function, data, outputs):
    given, outputs = observations(function, data=double(data)), double(outputs)
    target = given.renewed(outputs[None]).outputs(torch.zeros(len(given.data)))
    assert given.log_prob(outputs.lerp(target, 0.1)) > given.log_prob(outputs)


def test_outputs_with_no_density_have_a_likelihood_of_zero_and_spoil_no_others():
    outputs = double([[1, 2, 3], [-1, 2, 3], [1, -2, 3], [1, NAN, 3]])
    for function in td.Poisson, lambda g: td.Poisson(g, validate_args=True):
        found = observations(function, data=[0, 2, 4]).log_prob(outputs)
        assert found[0] == pytest.approx(stats.poisson.logpmf([0, 2, 4], [1, 2, 3]).sum())
        assert found[1:].isneginf().all()
    given = observations(lambda g: td.MultivariateNormal(g, g[..., :1, None] * covariance(3, 0)))
    assert given.log_prob(outputs[:2]).isfinite().tolist() == [True, False]
    with pytest.raises(ValueError):  # torch's own checks are on again
        td.Normal(0.0, -1.0)


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (lambda g: -g.square(), {}, "Return a torch distribution"),
        (lambda g: stats.norm(0, 1), {}, "Return a torch distribution"),
        (lambda g: td.Normal(0.0, 1.0), {}, "not of the errors"),
        (lambda g: td.Normal(g[..., :2], 1.0), {}, r"draws have shape \(2,\)"),
        (lambda g: td.Normal(g - g.mean(), 1.0), {}, "other rows"),
        (lambda g, sd: td.Normal(g, sd[0]), {"unknowns": SD}, "other rows"),
        (lambda g: td.Normal(g.detach(), 1.0), {}, "cannot be differentiated"),
        (lambda g: td.Normal(torch.tensor(g.numpy()), 1.0), {}, "cannot be differentiated"),
        (td.Poisson, {"data": {"a": 1, "b": 2.5, "c": -1}}, "'b', 'c' has no density under .* Poisson"),
        (lambda g: td.LogNormal(g, 1.0), {"data": [1, 0, 2]}, "observation 1 has no density"),
        (lambda g, sd: td.Normal(g, sd), {"unknowns": {"sd": td.Normal(0.0, 1.0)}}, "scales are above zero"),
        (lambda g, rate: td.Normal(g, rate), {"unknowns": {"rate": td.HalfNormal(1.0)}}, "both a parameter and"),
        (lambda g, sigma: td.Normal(g, sigma), {"unknowns": SD}, "'sd'"),
        (lambda g, sd: td.Normal(g, sd), {"unknowns": [td.HalfNormal(1.0)]}, "must be a dict"),
        (lambda g, sd: td.Normal(g, sd), {"unknowns": {"sd": td.Poisson(1.0)}}, r"unknowns\['sd'\] .* discrete"),
        (lambda g: td.Normal(g.cumsum(-1), 1.0), {"data": [1, NAN, 3]}, "needs the output 1"),
        (lambda g, sd: td.Normal(g, sd * double([1, NAN, 1])), {"unknowns": SD, "data": [1, NAN, 3]}, "a scale of 1"),
        (lambda g: td.Dirichlet(g), {"data": [0.2, NAN, 0.3]}, "only a joint Gaussian"),
        (lambda g: td.Normal(g, 1.0), {"stochastic": True}, "cannot go with"),
        (td.Normal(0.0, 1.0), {}, "must be callable"),
    ],
)
def test_bad_input_is_refused_before_any_run(function, options, words):
    model = Counted(lambda x: x.repeat(1, 3))
    with pytest.raises((ValueError, TypeError), match=words):
        pose(function, forward=model, **options)
    assert model.rows == 0


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.slow
def test_independent_errors_form_no_square_matrix_of_the_outputs():
    times, prior = torch.linspace(0, 1, 1500).double(), td.Normal(torch.zeros(2).double(), 1.0)
    noise = tl.ObservationModel(lambda g, sd: td.StudentT(4.0, g, sd), SD)
    with Largest() as seen:
        problem = tl.InverseProblem(lambda x: x[:, :1] + x[:, 1:] * times, prior, noise, 0.3 * randn(1500))
        tl.solve(problem, budget=60, num_samples=100, seed=0)
    assert 1500 < seen.size < 1500**2 / 4


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=3))
def test_the_quick_inverse_is_the_priors(z):
    prior = read_prior({"a": stats.loguniform(1e-3, 10), "b": 2, "c": td.LogNormal(0.0, 1.0), "d": stats.norm(3)})[0]
    assert torch.allclose(quick_inverse(prior)(double(z)), prior.inv(double(z)), rtol=1e-4)


def test_newtons_method_climbs_down_an_exponential_wall():
    squares = double([1e16, 1e-10])  # ln sd = 5 u, for 100 data with this mean square

    def log_density(u):
        return (-100 * 5 * u - 50 * squares * (-10 * u).exp()).sum(-1)

    assert torch.allclose(maximize(log_density, double([0, 0])).point, squares.log() / 10, atol=0.005)


def test_a_vague_prior_whose_median_underflows_starts_from_one_and_finds_the_precision():
    given = observations(lambda g, tau: td.Normal(g, tau**-0.5), {"tau": stats.gamma(1e-4, scale=1e4)})
    assert float(given.unknowns.prior.inv(given.estimate)) == pytest.approx(1)
    assert 0.05 < given.renewed(double([[1.1, 1.9, 4.1]])).whitening.noise.scale.mean() < 0.2


def test_data_that_are_fitted_exactly_leave_no_noise_to_estimate():
    given = observations(lambda g, sd: td.Normal(g, sd), {"sd": stats.loguniform(1e-20, 1e20)})
    assert given.renewed(double([[1, 2, 4]]) + 1e-6).whitening.noise.scale.max() < 1e-5
    with pytest.raises(ValueError, match="fits the data exactly"):
        given.renewed(double([[1, 2, 4]]) + 1e-12)
