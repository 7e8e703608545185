"""One contract for every emulator, and what each is for."""

import copy
from functools import cache, partial

import pytest
import torch

import torchlis as tl
from tests.oracles import limit, randn

KINDS = {
    "gp": partial(tl.GPEmulator, steps=20),
    "features": partial(tl.RandomFeatureEmulator, steps=20),
    "neural": partial(tl.NeuralEmulator, width=24, steps=300),
}
pytestmark = pytest.mark.parametrize("kind", KINDS)


def smooth(x):
    return torch.stack([3 * x[..., 0].sin() + x[..., 1], x[..., 0] * x[..., 1]], dim=-1)


@cache
def fitted(kind, noise=0.0):
    x = randn(300, 3)
    return KINDS[kind]().fit(x, smooth(x) + noise * randn(300, 1, seed=1))


def test_it_learns_what_a_line_cannot(kind):
    x = 0.7 * randn(500, 3, seed=2)
    assert (fitted(kind)(x).mean - smooth(x)).square().mean().sqrt() < 0.05  # the best line leaves 0.5


def test_its_law_has_the_scatter_of_new_runs_and_their_correlation(kind):
    x = 0.7 * randn(500, 3, seed=2)
    scatter = fitted(kind, 0.5)(x).covariance_matrix.mean(0)
    # The neural one measures it on 50 held-out runs.
    assert (scatter / 0.25).log().abs().max() < limit(3) * (2 / 50) ** 0.5
    assert scatter[0, 1] > 0.7 * scatter.diagonal().prod().sqrt()


def test_its_variance_grows_away_from_the_runs(kind):
    near, far = fitted(kind, 0.5)(torch.tensor([[0.0, 0, 0], [15, 15, 0]])).variance
    assert (far > 1.5 * near).all()


def test_runs_without_weight_have_no_say(kind):
    x = randn(40, 3)
    spoiled = KINDS[kind](steps=3).fit(
        x, smooth(x) + 9 * (torch.arange(40) >= 30)[:, None], weights=torch.arange(40) < 30
    )
    assert torch.equal(spoiled(x).mean, KINDS[kind](steps=3).fit(x[:30], smooth(x[:30]))(x).mean)


def test_constant_columns_and_few_runs_are_fitted(kind):
    x = randn(6, 2) * torch.tensor([1, 0])
    gaussian = KINDS[kind](steps=3).fit(x, torch.full((6, 1), 2.0))(x)
    assert torch.allclose(gaussian.mean, torch.tensor(2.0).double()) and (gaussian.variance < 1e-12).all()


def test_it_is_an_ordinary_module(kind):
    emulator, fresh, x = fitted(kind, 0.5), KINDS[kind](), randn(2, 4, 3, seed=3)
    fresh.load_state_dict(emulator.state_dict())
    gaussian = emulator(x)
    assert (gaussian.batch_shape, gaussian.event_shape) == ((2, 4), (2,))
    assert torch.equal(fresh(x).variance, gaussian.variance) and torch.equal(
        copy.deepcopy(emulator)(x).mean, gaussian.mean
    )
    assert torch.autograd.gradcheck(lambda x: emulator(x).log_prob(smooth(x)), x[0].requires_grad_())
    assert torch.allclose(torch.func.vmap(emulator.predict)(x), gaussian.mean)


def test_bad_runs_are_refused(kind):
    with pytest.raises(ValueError, match="one row per run"):
        KINDS[kind]().fit(randn(9, 2), randn(2, 9))
    with pytest.raises(ValueError, match="negative"):
        KINDS[kind]().fit(randn(9, 2), randn(9, 2), weights=-torch.ones(9))
    with pytest.raises(ValueError, match="at least 4"):
        KINDS[kind]().fit(randn(2, 2), randn(2, 2))
