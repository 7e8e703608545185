import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import double, randn
from torchlis.priors.whitening import Diagonal, Triangular

Z = np.linspace(-25, 25, 201)
BELOW, ABOVE = special.ndtr(Z), special.ndtr(-Z)


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


class Doubled(type(stats.expon)):
    def _logpdf(self, x):
        return np.log(2) - 2 * x


class Spike(stats.rv_continuous):
    """So narrow that a grid steps over it."""

    def _pdf(self, x):
        return stats.norm.pdf(x, 1234.5, 0.001)

    def _ppf(self, p):
        return stats.norm.ppf(p, 1234.5, 0.001)


HISTOGRAM = stats.rv_histogram(([0, 1, 0, 3, 0], np.arange(6.0)), density=False)
BUILT_IN = {
    "half": stats.halfnorm(scale=[1.0, 2.0]),
    "torch": td.Gamma(2.0, 1.0),
    "cut": stats.truncnorm([0, -1], [2, np.inf]),
    "log": stats.loguniform(a=1e-3, b=10),
    "normal": stats.norm(1, 2),
    "searched": stats.exponnorm([1.5, 0.5], 1.0),
    "correlated": stats.multivariate_normal([0, 1], [[2, 1], [1, 2]]),
}


def pose(prior):
    return tl.InverseProblem(lambda x: x[:, :1].tanh(), prior, td.Normal(0.0, 1.0), [0.0])


def whitening(prior):
    return pose(prior).whitened.prior


def quantiles(prior, z=Z):
    return whitening(prior).inv(double(z)[:, None])[:, 0].numpy()


def reduced(prior):
    runs = tl.calibrate(problem := pose(prior), ensemble_size=20, alphas=[1], schedule="fixed", seed=0)
    return tl.reduce(problem, runs, input_dim=1, output_dim=1, gradients="linearized")


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (stats.halfnorm(), np.sqrt(2) * np.where(Z < 0, special.erfinv(BELOW), special.erfcinv(ABOVE))),
        (stats.foldnorm(0), np.sqrt(2) * np.where(Z < 0, special.erfinv(BELOW), special.erfcinv(ABOVE))),
        (stats.truncnorm(0, np.inf), np.sqrt(2) * np.where(Z < 0, special.erfinv(BELOW), special.erfcinv(ABOVE))),
        (stats.truncnorm(-2, np.inf), -special.ndtri(ABOVE * special.ndtr(2))),
        (stats.loguniform(1e-5, 1e3), 10 ** (8 * BELOW - 5)),
        (stats.fisk(3), (BELOW / ABOVE) ** (1 / 3)),
        (stats.rice(0), np.sqrt(-2 * special.log_ndtr(-Z))),
        (stats.weibull_max(2), -np.sqrt(-special.log_ndtr(Z))),
        (stats.triang(0.25, 0, 4), np.where(BELOW < 0.25, 2 * np.sqrt(BELOW), 4 - np.sqrt(12 * ABOVE))),
        (Ramp(a=0, b=1)(scale=3), 3 * np.sqrt(BELOW)),
        (Spike(), 1234.5 + 0.001 * Z),
        (HISTOGRAM, np.where(BELOW < 0.25, 1 + 4 * BELOW, 4 - 4 / 3 * ABOVE)),
        (stats.exp(stats.Normal()), np.exp(Z)),
        (stats.make_distribution(stats.gamma)(a=1.0), -special.log_ndtr(-Z)),
    ],
)
def test_quantiles_match_closed_forms_far_into_both_tails(prior, expected):
    assert quantiles(prior) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("prior", [stats.beta(2, 5), stats.geninvgauss(2.3, 1.5), stats.skewnorm(4), stats.moyal()])
@pytest.mark.parametrize("z", [-12, -3, 0.4, 9])
def test_the_mass_beyond_a_quantile_is_that_beyond_z(prior, z):
    ends = sorted([quantiles(prior, [z])[0], prior.support()[z > 0]])
    with np.errstate(over="ignore"):
        mass = integrate.quad(prior.pdf, *ends, epsabs=0, epsrel=1e-9)[0]
    assert mass == pytest.approx(special.ndtr(-abs(z)), rel=1e-6, abs=0)


@given(
    st.sampled_from(["gamma", "t", "lognorm", "fisk", "foldnorm", "exponnorm", "pareto", "weibull_max", "rice"]),
    st.floats(0.5, 8),
    st.floats(-3, 3),
    st.floats(0.1, 10),
)
def test_any_map_is_finite_rises_and_agrees_with_the_distribution_function(family, shape, loc, scale):
    prior = getattr(stats, family)(shape, loc, scale=scale)
    transform, z = whitening(prior), torch.linspace(-40, 40, 321).double()[:, None].requires_grad_()
    x, centre = transform.inv(z), z.detach().abs() < 2
    (slope,), x = torch.autograd.grad(x.sum(), z), x.detach()
    assert x.isfinite().all() and (x.diff(dim=0) >= 0).all() and slope.isfinite().all() and (slope >= 0).all()
    assert np.allclose(prior.cdf(x[centre]), special.ndtr(z.detach()[centre].numpy()), rtol=0, atol=1e-8)
    assert torch.allclose(transform(x)[centre], z[centre], rtol=0, atol=1e-7)


def test_derivatives_are_finite_differences_in_both_directions():
    transform = whitening(BUILT_IN)
    z = randn(3, transform.size)
    assert torch.autograd.gradcheck(transform.inv, z.clone().requires_grad_())
    assert torch.autograd.gradcheck(transform, transform.inv(z).requires_grad_(), eps=1e-8)
    assert torch.equal(torch.func.vmap(transform.inv)(z), transform.inv(z))
    assert transform.inv(z[:0]).shape == z[:0].shape and torch.allclose(transform.inv(z[0]), transform.inv(z)[0])


def test_points_outside_the_support_map_to_finite_tails():
    z = whitening(stats.triang(0.3))(double([[-1.0], [0.0], [1.0], [2.0]]))[:, 0]
    assert z.isfinite().all() and (z[:2] < -8).all() and (z[2:] > 8).all()


def test_a_density_that_overflows_or_repeats_is_cut_to_its_distribution():
    for prior in stats.jf_skew_t(8, 4), stats.vonmises(2.0, loc=1.0):
        assert prior.cdf(quantiles(prior, [-2, 1])) == pytest.approx(special.ndtr([-2, 1]), abs=1e-8)


def test_parameters_may_be_arrays_positional_or_named_and_count_as_float64():
    shapes, scales = np.array([[1.0], [2.0]]), np.array([1.0, 2.0, 3.0])
    for prior in stats.fisk(shapes, 1, scales), stats.fisk(scale=scales, c=shapes, loc=1):
        problem = pose({"a": td.Normal(0.0, 1.0), "b": prior})
        assert problem.dtype == torch.float64 and problem.whitened.shapes == {"a": (), "b": (2, 3)}
        assert np.allclose(problem.whitened.prior.inv(torch.ones(7).double())[1:], prior.ppf(special.ndtr(1)).ravel())


def test_normals_are_affine():
    for prior in stats.norm([1, 2], 3), stats.Normal(mu=np.array([1.0, 2.0]), sigma=3.0):
        transform = whitening(prior)
        assert type(transform) is Diagonal and transform.inv(double([1, -1])).tolist() == [4, -1]
    transform = whitening(BUILT_IN["correlated"])
    assert type(transform) is Triangular and np.allclose(transform.tril @ transform.tril.T, [[2, 1], [1, 2]])


def test_neighbours_of_one_family_share_their_calls_to_scipy(monkeypatch):
    lows, calls, ppf = -np.linspace(1, 3, 200), [], stats.truncnorm.ppf
    prior = {f"x{index}": stats.truncnorm(low, np.inf) for index, low in enumerate(lows)}
    monkeypatch.setattr(stats.truncnorm, "ppf", lambda *values: calls.append(1) or ppf(*values))
    medians = whitening(prior).inv(torch.zeros(200).double())
    assert 0 < len(calls) < 10 and np.allclose(medians, -special.ndtri(special.ndtr(-lows) / 2))


def test_a_copy_follows_the_state_that_is_loaded_into_it():
    first, second, z = whitening(stats.foldnorm(1.0)), whitening(stats.foldnorm(2.0)), randn(4, 1)
    (twin := copy.deepcopy(first)).load_state_dict(second.state_dict())
    assert torch.equal(twin.inv(z), second.inv(z)) and not torch.allclose(first.inv(z), second.inv(z))


def test_scipys_families_are_saved_by_name(tmp_path):
    tl.save(reduction := reduced(BUILT_IN), tmp_path / "file")
    assert torch.equal(tl.load(tmp_path / "file").lift(randn(5, 1), seed=0), reduction.lift(randn(5, 1), seed=0))


def test_a_file_that_names_anything_but_a_continuous_family_is_refused(tmp_path):
    tl.save(reduced(stats.halfnorm([0, 0])), path := tmp_path / "file")
    path.write_bytes(path.read_bytes().replace(b"halfnorm", b"describe"))
    with pytest.raises(ValueError, match="'describe' is not a continuous family"):
        tl.load(path)


@pytest.mark.parametrize("own", [Ramp(a=0, b=1), HISTOGRAM, Doubled(a=0.0, name="expon")(), stats.Uniform(a=0, b=1)])
def test_an_own_prior_is_asked_for_and_checked_on_loading(own, tmp_path):
    prior = {"own": own, "other": stats.expon()}
    tl.save(reduction := reduced(prior), path := tmp_path / "file")
    with pytest.raises(ValueError, match="Pass problem= to supply it"):
        tl.load(path)
    with pytest.raises(ValueError, match="another prior"):
        tl.load(path, problem=pose(prior | {"own": stats.expon()}))
    assert torch.equal(
        tl.load(path, problem=pose(prior)).lift(randn(5, 1), seed=0), reduction.lift(randn(5, 1), seed=0)
    )


@pytest.mark.parametrize("changed", [stats.triang(0.31), stats.triang(0.3, 0.01), stats.uniform(), Ramp(a=0, b=1)])
def test_a_checkpoint_notices_another_prior(changed, tmp_path):
    def start(prior):
        problem = tl.InverseProblem(None, {"a": stats.norm(), "b": prior}, td.Normal(0.0, 1.0), [0.0])
        return tl.Inversion(problem, budget=50, seed=0, checkpoint=tmp_path / "checkpoint")

    start(stats.triang(0.3)).ask()
    start(stats.triang(c=0.3, scale=1))
    with pytest.raises(ValueError, match="prior"):
        start(changed)


@pytest.mark.parametrize(
    ("prior", "error", "words"),
    [
        (stats.poisson(2), ValueError, "discrete"),
        *([(stats.Binomial(n=3, p=0.5), ValueError, "discrete")] if hasattr(stats, "Binomial") else []),  # SciPy 1.16
        (stats.gamma, TypeError, "Freeze it"),
        (stats.norm, TypeError, "Freeze it"),
        (stats.Normal, TypeError, "Freeze it"),
        (stats.multivariate_normal, TypeError, "frozen multivariate_normal"),
        (stats.dirichlet([1, 2]), TypeError, "frozen multivariate_normal"),
        (stats.gamma([1, -1]), ValueError, r"out of range.*\(-1.0, 0.0, 1.0\)"),
        (stats.norm(0, 0), ValueError, "out of range"),
        (stats.norm(np.nan), ValueError, "NaN"),
        (stats.uniform(0, np.inf), ValueError, "infinite"),
        (stats.Uniform(a=1, b=0), ValueError, "out of range"),
        (stats.norm([]), ValueError, "at least one parameter"),
        (stats.norm([0, 1], [1, 2, 3]), ValueError, "arrays of one shape"),
        (stats.Uniform(a=0, b=[1, 2]), ValueError, "a dict with one for each entry"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), ValueError, "positive definite"),
        (Ramp(a=0, b=2), ValueError, "integrates to 4"),
    ],
)
def test_bad_priors_are_refused_by_name(prior, error, words):
    with pytest.raises(error, match=r"prior\['a'\].*" + words):
        pose({"a": prior})
