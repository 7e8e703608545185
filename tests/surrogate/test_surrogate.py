"""The surrogate's slopes, against known Jacobians and against the Gaussian process written out with autograd."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import randn
from torchlis.runs.ledger import Ledger, Tangent
from torchlis.runs.table import RunTable
from torchlis.surrogate.approximation import Approximation
from torchlis.surrogate.kernel import Kernel
from torchlis.surrogate.steps import are_steps
from torchlis.surrogate.surrogate import Memory, Surrogate


def table_of(model, points):
    outputs = model(points)
    prior = Normal(torch.zeros(points.shape[1]).double(), 1.0)
    return RunTable(tl.InverseProblem(None, prior, Normal(0.0, 1.0), 0 * outputs[0]), tl.Runs(points, outputs))


def slopes(surrogate, point):
    return surrogate.outputs.expand(surrogate.slopes(point))


def jacobian(model, point):
    return torch.func.jacrev(model)(point).T


def curved(x):
    return 10 * torch.sin(x @ randn(4, 6, seed=1) / 2)


def variogram(kernel, one, other):
    square = ((one - other).square() * kernel.metric).sum(-1)
    u = (5 * square + 1e-300).sqrt() / kernel.length
    matern = 3 * kernel.length**2 / 5 * (1 - (1 + u + u**2 / 3) * torch.exp(-u))
    return (1 - kernel.bend) * square / 2 + kernel.bend * matern


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.3, 3), st.floats(0.01, 1))
def test_the_slopes_are_the_gradient_of_the_kriging_mean(seed, length, bend):
    points, site = randn(9, 4, seed=seed), randn(4, seed=seed + 1)
    kernel = Kernel(randn(4, seed=seed + 2).softmax(0), length, bend)

    def covariance(x):
        return (
            variogram(kernel, x, points[0])
            + variogram(kernel, points[1:], points[0])
            - variogram(kernel, x, points[1:])
        )

    weights = torch.linalg.solve(covariance(points[1:, None]), curved(points[1:]) - curved(points[0]))
    surrogate = Surrogate(Ledger(table_of(curved, points)), 0, 0.0, Memory(kernel, 9))
    assert torch.allclose(slopes(surrogate, site), jacobian(lambda x: covariance(x) @ weights, site), atol=1e-6)


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_fresh_probes_outweigh_stale_ones_and_far_draws(width):
    probes = width * torch.eye(5, 4).double().roll(1, 0)
    points = torch.cat([probes, probes + 1, randn(4, 4)])
    surrogate = Surrogate(Ledger(table_of(curved, points)), 0, 0.0)
    curvature, rounding = 10 * width, 100 * torch.finfo(points.dtype).eps / width**2
    assert torch.allclose(slopes(surrogate, points[0]), jacobian(curved, points[0]), atol=curvature + rounding)


def test_runs_in_any_order_give_the_same_slopes():
    points = randn(14, 4)
    order = torch.randperm(14, generator=torch.Generator().manual_seed(0))
    first = Surrogate(Ledger(table_of(curved, points)), int(order[0]))
    second = Surrogate(Ledger(table_of(curved, points[order])), 0)
    assert torch.allclose(slopes(first, points[3]), slopes(second, points[3]))


def test_a_run_that_blows_up_far_away_does_not_spoil_the_slopes_nearby():
    def model(x):
        return x @ randn(3, 2) + torch.exp(8 * (x[..., :2] - 1))

    points = torch.cat([0.1 * randn(7, 3, seed=2), 4 + randn(2, 3, seed=3).abs()])
    surrogate = Surrogate(Ledger(table_of(model, points)), 0, 0.0)
    assert torch.allclose(slopes(surrogate, points[0]), jacobian(model, points[0]), atol=0.02)


def test_derivative_products_act_as_short_probes_would():
    points, site, at = randn(6, 4), randn(4, seed=5), randn(4, seed=6) / 2
    memory, cotangents = Memory(Kernel(torch.full((4,), 0.25).double(), 1.5, 0.7), 99), randn(2, 6, seed=7)
    ledger = Ledger(table_of(curved, points := torch.cat([at[None], points])))
    plain = slopes(Surrogate(ledger, 1, 0.0, memory), site)
    ledger.tangent = Tangent(at, cotangents, cotangents @ jacobian(curved, at).T)
    found = slopes(Surrogate(ledger, 1, 0.0, memory), site)
    probed = Ledger(table_of(curved, torch.cat([points, at + 1e-3 * torch.eye(4)])))
    assert torch.allclose(
        found @ cotangents.T, slopes(Surrogate(probed, 1, 0.0, memory), site) @ cotangents.T, atol=0.05
    )
    others = torch.linalg.svd(cotangents).Vh[2:]
    assert torch.allclose(found @ others.T, plain @ others.T)
    assert (found - plain).abs().max() > 0.5


def test_directions_that_no_run_has_moved_stay_in_doubt():
    points = torch.cat([torch.zeros(1, 4), 0.01 * torch.eye(2, 4)]).double()
    unknown = Surrogate(Ledger(table_of(curved, points)), 0, 0.0).belief().unknown()
    assert torch.allclose(unknown, torch.tensor([0.0, 0, 1, 1]).double(), atol=0.01)


def test_steps_are_told_from_draws_with_no_flags():
    draws = randn(40, 200)
    points = torch.cat([draws, 0.03 * torch.eye(20, 200).double()])
    assert are_steps(table_of(lambda x: x[:, :5], points)).tolist() == [False] * 40 + [True] * 20


def test_a_run_that_repeats_the_origin_to_within_rounding_changes_nothing():
    points = torch.cat([torch.zeros(1, 4).double(), 0.01 * randn(8, 4)]) + 0.3
    both = [Surrogate(Ledger(table_of(curved, some)), 0) for some in (points, torch.cat([points, points[:1] + 1e-16]))]
    assert torch.allclose(*(slopes(surrogate, points[0]) for surrogate in both))


@pytest.mark.parametrize(("model", "basins"), [(lambda x: 10 * x, 1), (lambda x: 10 * (x**2 - 1), 2)])
def test_runs_that_fit_alike_are_two_basins_only_if_both_are_floors(model, basins):
    points = torch.tensor([[-1.02], [-1.01], [-1.0], [1.0], [1.01], [1.02]]).double()
    assert len(Approximation.of(Ledger(table_of(model, points))).basins) == basins
