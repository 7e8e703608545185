import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import LogNormal, MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import borehole, correlated, covariance, double, limit, randn


@given(st.integers(1, 6), st.integers(0, 99))
def test_the_gaussian_distances_are_the_textbook_formulas(dim, seed):
    (a, b), (first, second) = randn(2, dim, seed=seed), (covariance(dim, seed + 1), covariance(dim, seed + 2))
    gaussians, inverse = (MultivariateNormal(a, first), MultivariateNormal(b, second)), second.inverse()
    w2 = (
        (a - b).square().sum()
        + (first + second).trace()
        - 2 * scipy.linalg.sqrtm((first @ second).numpy()).trace().real
    )
    kl = ((inverse @ first).trace() - dim + (a - b) @ inverse @ (a - b) + second.logdet() - first.logdet()) / 2
    assert tl.metrics.gaussian_w2(*gaussians).item() ** 2 == pytest.approx(w2.item())
    assert tl.metrics.gaussian_kl(*gaussians).item() == pytest.approx(kl.item())


def test_w2_resolves_gaussians_that_are_all_but_equal():
    zero = double([0.0])
    assert tl.metrics.gaussian_w2(Normal(zero, 1.0), Normal(zero, double(1 + 1e-10))).item() == pytest.approx(
        1e-10, rel=1e-4
    )


def test_hellinger_and_its_standard_error_match_the_closed_form_and_repeats():
    p, q = Normal(0.5, 0.7), Normal(0.0, 1.0)
    exact = 1 - (2 * 0.7 / 1.49) ** 0.5 * torch.exp(double(-0.25 / (4 * 1.49)))
    values, errors = double(
        [tl.metrics.squared_hellinger(p.log_prob(x) + 7, q.log_prob(x)) for x in randn(200, 4000)]
    ).T
    assert abs(values.mean() - exact) < limit(1) * values.std() / 200**0.5
    assert (errors.mean() / values.std()).item() == pytest.approx(1, abs=limit(1) / 400**0.5)


@pytest.mark.parametrize("make", [correlated, borehole])
def test_the_linear_posterior_is_that_of_the_normal_equations(make):
    assert tl.metrics.gaussian_kl(tl.metrics.linear_posterior(make().problem()), make().posterior()) < 1e-8


def test_the_borehole_posterior_has_the_known_values():
    gaussian = tl.metrics.linear_posterior(borehole().problem())
    assert gaussian.mean[0].item() == pytest.approx(20.02, abs=0.005)
    # The known value is rounded, and its vague prior is not stated: one of sd 30 K/km moves it by up to variance / 30.
    assert gaussian.mean[1].item() == pytest.approx(15.5, abs=0.05 + gaussian.variance[1].item() / 30)
    assert (gaussian.mean[2:].sum().item(), gaussian.covariance_matrix[2:, 2:].sum().sqrt().item()) == pytest.approx(
        (1.11, 0.27), abs=0.005
    )


def test_problems_with_no_closed_form_are_refused():
    with pytest.raises(ValueError, match="not linear"):
        tl.metrics.linear_posterior(tl.examples.linear_exponential(input_dim=5))
    with pytest.raises(ValueError, match="not Gaussian"):
        tl.metrics.linear_posterior(tl.InverseProblem(torch.clone, LogNormal(0.0, 1.0), Normal(0.0, 1.0), [1.0]))
    with pytest.raises(TypeError, match="For samples"):
        tl.metrics.gaussian_kl(randn(9, 2), Normal(0.0, 1.0))
