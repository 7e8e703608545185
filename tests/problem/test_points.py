"""Fields at scattered points, and fields that are given measurements."""

import math
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import assert_drawn_from, double, randn
from tests.problem.test_priors import whitening
from torchlis.linalg.neighbours import coarse_to_fine, earlier_neighbours
from torchlis.priors.refined import transposed_product
from torchlis.priors.whitening import linear_part

ONE = double(1.0)  # as `std`, it makes a field float64


def scattered(count, axes=2):
    return torch.rand(count, axes, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def matern(first, second, smoothness=1.5):
    """By Bessel's function, for points in length scales."""
    distances = (first[:, None] - second).norm(dim=-1).clamp_min(1e-14).numpy()
    if smoothness == math.inf:
        return torch.from_numpy(np.exp(-(distances**2) / 2))
    scaled = distances * (2 * smoothness) ** 0.5
    factor = 2 ** (1 - smoothness) / special.gamma(smoothness)
    return torch.from_numpy(factor * scaled**smoothness * special.kv(smoothness, scaled))


def covariance_rows(prior, rows):
    transform = whitening(prior)
    units = torch.zeros(len(rows), transform.size, dtype=torch.float64).scatter_(1, rows[:, None], 1.0)
    return transform.inv(transposed_product(transform.inv, units)) - transform.inv(0 * units[0])


def covariance_of(prior):
    return covariance_rows(prior, torch.arange(len(prior.mean)))


@pytest.fixture(scope="module")
def mesh():
    """Too large for a dense covariance."""
    return tl.FieldPrior.on_points(scattered(2100), length_scale=0.15, std=ONE)


@pytest.mark.parametrize(("smoothness", "axes"), [(0.3, 1), (0.5, 2), (1.0, 3), (2.5, 2), (12.0, 2), (math.inf, 3)])
def test_a_small_field_has_the_materns_covariance_and_density(smoothness, axes):
    points = scattered(30, axes)
    stds = 1 + points[:, 0]
    prior = tl.FieldPrior.on_points(points, length_scale=0.4, std=stds, mean=3, smoothness=smoothness, nugget=0.2)
    expected = (0.8 * matern(points / 0.4, points / 0.4, smoothness) + 0.2 * torch.eye(30)) * stds * stds[:, None]
    assert torch.allclose(covariance_of(prior), expected, atol=1e-7)
    x = 3 + randn(4, 30)
    assert torch.allclose(prior.log_prob(x), td.MultivariateNormal(3 + 0 * stds, expected).log_prob(x))


def test_the_first_length_lies_along_the_angle_even_far_from_the_origin():
    along, across = double([3**0.5, 1]) / 2, double([-1, 3**0.5]) / 2
    points = torch.stack([0 * along, 500 * along, 50 * across]) + double([5e5, 6e6])
    prior = tl.FieldPrior.on_points(points, length_scale=(500, 50), angle=30, smoothness=0.5)
    assert torch.allclose(covariance_of(prior)[0, 1:], double(math.exp(-1)), atol=1e-5)


def test_a_grid_takes_the_gaussian_correlation_too():
    prior = tl.FieldPrior(101, length_scale=5, spacing=1, smoothness=math.inf)
    expected = torch.exp(-((torch.arange(101).double() - 50) ** 2) / 50)
    assert torch.allclose(covariance_of(prior)[50], expected, atol=1e-5)


def test_neighbours_are_the_nearest_earlier_points_on_a_refined_mesh():
    points = ((scattered(400) - 0.5) * scattered(400, 1).flip(0) ** 6).numpy()
    order = coarse_to_fine(points, np.random.RandomState(0))
    assert sorted(order) == list(range(400))
    points = points[order]
    for row, found in enumerate(earlier_neighbours(points, 20, {1: 6, 4: 3}), 20):
        nearest = np.linalg.norm(points[:row] - points[row], axis=1).argsort().tolist()
        assert found.tolist() == nearest[:6] + [other for other in nearest[6:] if other < max(row // 4, 20)][:3]


@pytest.mark.slow
def test_a_large_field_is_close_to_the_matern_and_has_its_own_density(mesh):
    points, rows = scattered(2100) / 0.15, torch.arange(0, 2100, 100)
    assert (covariance_rows(mesh, rows) - matern(points[rows], points)).abs().max() < 0.05
    transform, z = whitening(mesh), randn(3, 2100)
    assert torch.allclose(transform(transform.inv(z)), z)
    volume = linear_part(transform, 2100).slogdet()[1]
    assert torch.allclose(mesh.log_prob(transform.inv(z)), td.Normal(0, 1).log_prob(z).sum(1) - volume)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_a_large_field_works_under_torch_func(mesh):
    transform, z = whitening(mesh), randn(2, 2100)
    moves = transform.inv(z)
    assert torch.allclose(torch.vmap(transform.inv)(z), moves)
    assert torch.allclose(torch.func.jvp(transform.inv, (0 * z,), (z,))[1], moves)
    assert torch.allclose(torch.func.jacrev(lambda row: transform.inv(row)[:3])(z[0]) @ z.T, moves[:, :3].T)


@pytest.mark.slow
def test_a_large_fields_first_modes_are_its_eigenvectors(mesh):
    transform, points = whitening(mesh), scattered(2100) / 0.15
    modes = transform.modes()
    weights = torch.eye(2100).double()[:40]
    assert torch.allclose(modes.project(modes.expand(weights)), weights)
    shapes = transform.inv(modes.expand(weights))
    assert torch.allclose(shapes.square().sum(1), modes.variances[:40])
    misses = shapes @ matern(points, points) - modes.variances[:40, None] * shapes
    assert (misses.norm(dim=1) < 0.05 * modes.variances[:40] ** 1.5).all()
    assert modes.variances[:40].sum() > 0.8 * 2100 and modes.variances.sum() == pytest.approx(2100, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("axes", "options"), [(2, {"nugget": 0.3}), (3, {"smoothness": 2.5})])
def test_twenty_thousand_points_are_close_to_the_matern_with_no_dense_matrix(axes, options):
    points, rows = scattered(20_000, axes), torch.arange(0, 20_000, 500)
    tracemalloc.start()
    prior = tl.FieldPrior.on_points(points, length_scale=0.1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak + sum(buffer.nbytes for buffer in prior._map.buffers()) < 8 * 20_000**2 / 20
    expected = (1 - options.get("nugget", 0)) * matern(points[rows] / 0.1, points / 0.1, options.get("smoothness", 1.5))
    assert (covariance_rows(prior, rows) - expected.scatter(1, rows[:, None], 1.0)).abs().max() < 0.05


@pytest.mark.parametrize(
    ("points", "options", "error", "words"),
    [
        ([[0, 1], [2, 3], [0, 1]], {}, ValueError, r"\[0.0, 1.0\] in both rows 0 and 2"),
        ([[0, 1], [2, math.nan]], {}, ValueError, "NaN or Inf, first in row 1"),
        (np.zeros((2, 9)), {}, ValueError, r"expected \(n, 1 to 3\).*Transpose it"),
        ([], {}, ValueError, "points has shape"),
        ([0, 1], {"angle": 30}, ValueError, "one coordinate"),
        ([[0, 1]], {"angle": math.nan}, ValueError, "angle must be"),
        ([0, 1], {"nugget": 2}, ValueError, "share of the variance"),
        ([0, 1], {"smoothness": 1e-3}, ValueError, "too small"),
        ([0, 1], {"length_scale": (1, 2)}, ValueError, "each of 1 axes"),
        ([0, 1], {"std": [1, 2, 3]}, ValueError, r"std must be a finite number, or \(2,\)"),
        ([0, 1], {"std": td.Normal(1.0, 0.1)}, ValueError, "std must stay above zero"),
        ([0, 1], {"std": td.HalfNormal(torch.ones(2))}, ValueError, "std is a distribution of 2 numbers"),
        ([0, 1], {"mean": td.Normal(0.0, 1.0)}, TypeError, "mean is a distribution"),
        ([[0, 1]], {"length_scale": (1, 2, stats.lognorm(1))}, ValueError, "length_scale has 3 entries"),
        ([[0, 1]], {"length_scale": (0, stats.lognorm(1))}, ValueError, "length_scale must stay above zero"),
    ],
)
def test_bad_fields_are_refused(points, options, error, words):
    with pytest.raises(error, match=words):
        tl.FieldPrior.on_points(points, **{"length_scale": 1} | options)


def kriged(mean, covariance, index, values, stds):
    gain = torch.linalg.solve(covariance[index][:, index] + torch.diag(stds**2), covariance[index]).T
    return mean + gain @ (values - mean[index]), covariance - gain @ covariance[index]


GRID = tl.FieldPrior((5, 4), length_scale=0.5, mean=2, std=3 * ONE)
INDEX, VALUES = torch.tensor([1, 6, 19]), double([0.5, 4.0, -1.0])


@pytest.mark.parametrize("stds", [double([0, 0, 0]), double([0.3, 0, 1])])
@pytest.mark.parametrize("field", [GRID, tl.FieldPrior.on_points(scattered(20), length_scale=0.3, mean=ONE)])
def test_a_field_given_measurements_is_kriged_at_once_or_in_turn(field, stds):
    mean, covariance = kriged(field.mean, covariance_of(field), INDEX, VALUES, stds)
    in_turn = field.given(INDEX[:2], VALUES[:2], std=stds[:2]).given(19, -1.0, std=stds[2])
    for given in field.given(INDEX, VALUES, std=stds), in_turn:
        assert torch.allclose(given.mean, mean, atol=1e-7)
        assert torch.allclose(given.variance, covariance.diagonal(), atol=1e-7)
        assert torch.allclose(covariance_of(given), covariance, atol=1e-7)


def test_a_given_field_has_the_kriged_density_and_modes():
    mean, covariance = kriged(GRID.mean, covariance_of(GRID), INDEX, VALUES, double([0.1] * 3))
    given, x = GRID.given(INDEX, VALUES, std=0.1), mean + randn(3, 20)
    assert torch.allclose(given.log_prob(x), td.MultivariateNormal(mean, covariance).log_prob(x))
    assert torch.allclose(whitening(given).modes().variances, torch.linalg.eigvalsh(covariance).flip(0) / 9)


def test_draws_of_a_large_field_pass_through_exact_measurements(mesh):
    transform, z = whitening(mesh.given(INDEX, VALUES)), randn(5, 2100)
    x = transform.inv(z)
    assert (x[:, INDEX] - VALUES).abs().max() < 1e-4
    assert (transform(x.float().double()) - z).abs().max() < 0.01


def test_a_grids_points_may_be_given_as_rows_or_as_a_mask():
    mask = np.isin(np.arange(20), INDEX).reshape(5, 4)
    for index in [[0, 1], [1, 2], [4, 3]], mask, torch.from_numpy(mask).flatten(), mask.tolist():
        assert torch.allclose(GRID.given(index, VALUES).mean[INDEX], VALUES)


@pytest.mark.parametrize(
    ("index", "values", "std", "words"),
    [
        ([20], [0], 0, r"below \[20\]"),
        ([[0, 4]], [0], 0, r"below \[5, 4\]"),
        ([0.5], [0], 0, "not coordinates"),
        ((1, 2), [0, 0], 0, "tuple"),
        ([], [], 0, "one or more"),
        ([True, False], [0], 0, "mask of shape"),
        ([1, 2], [0, 1, 2], 0, "each of 2 measurements"),
        ([1, 2], [0, math.nan], 0, "values must be a finite"),
        ([1], [0], -1, "zero or more"),
        ([3, 3], [0, 1], 0, "point 3 has two different values"),
    ],
)
def test_bad_measurements_are_refused(index, values, std, words):
    with pytest.raises(ValueError, match=words):
        GRID.given(index, values, std=std)


@pytest.mark.slow
def test_a_black_box_on_a_large_given_field_is_solved_with_far_fewer_runs_than_points(mesh):
    points, prior = scattered(2100), mesh.given(INDEX, VALUES / 4)
    sensors = torch.softmax(-torch.cdist(points[100:106], points).square() / 0.02, dim=1)
    data = sensors @ whitening(prior).inv(randn(2100))
    problem = tl.InverseProblem(tl.Simulator(lambda x: sensors.numpy() @ x), prior, td.Normal(0.0, 0.1), data)
    posterior = tl.solve(problem, budget=500, seed=0)  # with 300, the unprobed modes add a tenth to a sensor's variance
    seen = torch.cat([sensors, torch.eye(2100).double()[200:204]])
    root = transposed_product(whitening(prior).inv, seen)
    mean, covariance = kriged(seen @ prior.mean, root @ root.T, torch.arange(6), data, double([0.1] * 6))
    exact = td.MultivariateNormal(mean, covariance)
    assert_drawn_from(posterior.samples @ seen.T, exact, posterior.diagnostics.ess)
