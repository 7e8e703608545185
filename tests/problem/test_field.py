import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

import torchlis as tl
from tests.oracles import assert_drawn_from, double, randn
from torchlis.conventions.seeds import seeded_globals

ZERO = double(0.0)


def root(prior):
    return prior._map.inv(torch.eye(prior.shape.numel()).double()) - prior.mean


@pytest.mark.parametrize(("shape", "length"), [((400,), 0.05), ((96, 96), 0.06), ((48, 48, 48), 0.08)])
def test_the_correlation_is_materns_in_the_middle_and_does_not_wrap_around(shape, length):
    prior, middle = tl.FieldPrior(shape, length_scale=length, mean=ZERO), tuple(side // 2 for side in shape)

    def covariances(point):  # with all other points: L Lᵀ e
        z = torch.zeros(prior.shape.numel(), dtype=torch.float64, requires_grad=True)
        return prior._map.inv(torch.autograd.grad(prior._map.inv(z).reshape(shape)[point], z)[0]).reshape(shape)

    found = covariances(middle)[(slice(middle[0], None), *middle[1:])][: shape[0] // 5]
    lags = 3**0.5 * torch.arange(len(found)) / shape[0] / length
    assert (found - (1 + lags) * (-lags).exp()).abs().max() < 0.01  # the grid lacks the shortest waves
    assert covariances((0, *middle[1:]))[(-1, *middle[1:])].abs() < 1e-3


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.floats(0.02, 1), st.floats(0.5, 4))
def test_the_map_is_invertible_and_each_point_has_the_stated_sd(shape, length, smoothness):
    std = 1 + randn(*shape).abs()
    prior = tl.FieldPrior(shape, length_scale=length, std=std, mean=randn(*shape, seed=1), smoothness=smoothness)
    z = randn(3, prior.shape.numel())
    assert torch.allclose(prior._map(prior._map.inv(z)), z)
    assert torch.allclose(root(prior).norm(dim=0), std.flatten())


def test_draws_and_densities_are_those_of_the_dense_gaussian():
    prior = tl.FieldPrior((3, 4), length_scale=(0.3, 0.6), std=2.0, mean=double(5.0))
    gaussian = MultivariateNormal(prior.mean, root(prior).T @ root(prior))
    with seeded_globals(0):
        draws = prior.sample((4000,))
    assert_drawn_from(draws, gaussian)
    assert torch.allclose(prior.log_prob(draws[:5]), gaussian.log_prob(draws[:5]))


def test_bad_arguments_name_the_cause():
    with pytest.raises(ValueError, match="one to three"):
        tl.FieldPrior((2, 2, 2, 2), length_scale=0.1)
    with pytest.raises(ValueError, match="length_scale must be finite and above zero"):
        tl.FieldPrior((8, 8), length_scale=0)
    with pytest.warns(UserWarning, match="spacing=1"):
        tl.FieldPrior((80, 80), length_scale=10)
