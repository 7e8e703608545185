"""A prior that is known by a sample of it."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import assert_drawn_from, covariance, double, limit, randn
from tests.problem.test_points import covariance_rows, matern, scattered
from tests.problem.test_priors import whitening

LAWS = [stats.norm(1, 2), stats.lognorm(1.5), stats.uniform(-2, 5), stats.weibull_max(0.8), stats.dgamma(4)]
CORRELATION = 0.7 ** (torch.arange(5) - torch.arange(5)[:, None]).abs().double()


def skewed(count):
    """Members with the marginals `LAWS`, whose normal scores have the `CORRELATION`."""
    shares = torch.special.ndtr(randn(count, 5) @ torch.linalg.cholesky(CORRELATION).T)
    return np.column_stack([law.ppf(column) for law, column in zip(LAWS, shares.T, strict=True)])


def test_the_marginals_and_correlations_are_those_that_the_members_came_from():
    count, draws = 3000, 20_000
    x = whitening(tl.EnsemblePrior(skewed(count))).inv(randn(draws, 5, seed=1)).numpy()
    error = (1 / count + 1 / draws) ** 0.5
    for law, column in zip(LAWS, x.T, strict=True):
        assert stats.kstest(column, law.cdf).statistic < stats.kstwobign.isf(0.001 / 5) * error
    ranks = 6 / math.pi * np.arcsin(CORRELATION.numpy() / 2)
    assert np.abs(stats.spearmanr(x).statistic - ranks).max() < limit(10) * error


def test_the_density_is_that_of_the_map_and_both_tails_keep_their_sign():
    prior = tl.EnsemblePrior(skewed(200))
    transform, z = whitening(prior), 3 * randn(8, 5)
    x = transform.inv(z)
    assert torch.allclose(transform(x), z)
    assert torch.autograd.gradcheck(transform.inv, z[:2].clone().requires_grad_())
    volumes = torch.stack([torch.autograd.functional.jacobian(transform.inv, row).slogdet()[1] for row in z])
    assert torch.allclose(prior.log_prob(x), td.Normal(0, 1).log_prob(z).sum(1) - volumes)
    assert (x[:, 1] > 0).all() and (x[:, 3] < 0).all() and prior.log_prob(-x).isneginf().all()


def test_members_that_lie_on_a_bound_give_draws_that_do():
    members = randn(400, 1).clamp_min(0) * double([1, -1])
    transform = whitening(tl.EnsemblePrior(members))
    x = transform.inv(randn(4000, 2, seed=1)) * double([1, -1])
    assert x.min() >= 0 and ((x < 0.1).double().mean(0) - stats.norm.cdf(0.1)).abs().max() < limit(2) * 0.5 / 360**0.5
    assert transform(x * double([1, -1])).isfinite().all()


def test_gaussian_members_give_a_gaussian_with_their_moments():
    members = randn(500, 4) @ covariance(4, 1)
    prior = tl.EnsemblePrior(members)
    share, sample = prior.independent_share, members.T.cov()
    assert whitening(prior).is_affine and share < 0.02
    expected = td.MultivariateNormal(members.mean(0), (1 - share) * sample + share * sample.diag().diag())
    assert torch.allclose(prior.log_prob(members[:5]), expected.log_prob(members[:5]))


def test_the_independent_share_is_the_best_at_predicting_each_member_from_the_others():
    members = randn(12, 20) @ covariance(20, 1) + 3 * randn(12, 1, seed=2)
    scores = (members - members.mean(0)) / members.std(0)

    def score(share):
        total = 0
        for row in range(12):
            others = scores[torch.arange(12) != row]
            matrix = 12 / 11 * ((1 - share) * others.T.cov() + share * torch.eye(20))
            total += td.MultivariateNormal(others.mean(0), matrix).log_prob(scores[row])
        return total

    best = tl.EnsemblePrior(members).independent_share
    assert score(best) > max(score(best * 1.15), score(best / 1.15))


def test_few_members_of_a_smooth_field_keep_it_smooth_and_leave_room_for_new_draws():
    points = scattered(300) / 0.5
    draws = randn(140, 300) @ torch.linalg.cholesky(matern(points, points)).T
    prior = tl.EnsemblePrior(draws[:40])
    found = covariance_rows(prior, torch.arange(300))
    assert torch.allclose(found.diagonal(), draws[:40].var(0))
    assert (found - draws[:40].T.cov()).abs().max() < 0.15
    assert 0.5 < whitening(prior)(draws[40:]).square().mean() < 2  # within the span alone, it would be infinite
    assert tl.EnsemblePrior(randn(40, 300)).independent_share > 0.85


@pytest.mark.parametrize("members", [[[1.0], [2.0]], [[0, 5, -1], [1, 7, 0]], [[1, 1], [1, 1], [2, 3]]])
def test_the_smallest_ensembles_have_an_inverse(members):
    transform = whitening(tl.EnsemblePrior(members))
    z = randn(6, transform.dim)
    assert torch.allclose(transform(transform.inv(z)), z)


def test_columns_name_the_parameters():
    members = randn(30, 3).numpy()
    for table, shapes in [
        (pd.DataFrame(members, columns=["b", "a", "c"]), {"b": (), "a": (), "c": ()}),
        ({"k": members[:, :2], "rate": members[:, 2]}, {"k": (2,), "rate": ()}),
        (pd.DataFrame(members), {"x": (3,)}),
    ]:
        problem = tl.InverseProblem(None, tl.EnsemblePrior(table), td.Normal(0.0, 1.0), [0.0])
        assert list(problem.whitened.shapes.items()) == list(shapes.items())
        assert np.allclose(problem.whitened.prior.inv(torch.zeros(3).double()), members.mean(0))


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ([[1, 2, 3]], "1 row.*two or more"),
        ([1, 2, 3], r"expected \(n, d\)"),
        (np.zeros((4, 3, 2)), r"Reshape it to \(n, -1\)"),
        ({"a": [1, 2], "b": [1, math.nan]}, "NaN or Inf in the column 'b'"),
        ([[1, 2], [3, 2]], "only one value in the column 1"),
        (pd.DataFrame([[1, 2], [3, 4]], columns=["a", "a"]), "two columns of one name"),
    ],
)
def test_bad_ensembles_are_refused(members, words):
    with pytest.raises(ValueError, match=words):
        tl.EnsemblePrior(members)


@pytest.mark.slow
def test_a_linear_model_gets_the_kalman_update_of_the_members():
    members, matrix = 1 + randn(400, 6) @ covariance(6, 1), randn(3, 6, seed=2)
    prior, data = tl.EnsemblePrior(members), double([0.5, -1.0, 2.0])
    problem = tl.InverseProblem(tl.Simulator(lambda x: matrix.numpy() @ x), prior, td.Normal(0.0, 0.3), data)
    posterior = tl.solve(problem, budget=100, seed=0)
    before = torch.lerp(members.T.cov(), members.var(0).diag(), prior.independent_share)
    after = (before.inverse() + matrix.T @ matrix / 0.09).inverse()
    exact = td.MultivariateNormal(after @ (before.inverse() @ members.mean(0) + matrix.T @ data / 0.09), after)
    assert_drawn_from(posterior.samples, exact, posterior.diagnostics.ess)
