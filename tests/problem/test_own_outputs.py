"""Observation models whose outputs are not one for each datum, and the working Gaussian of coupled densities."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchlis as tl
from tests.oracles import double, limit, randn
from torchlis.conventions.seeds import make_generator
from torchlis.noise.working import whitened_pull, working_noise
from torchlis.priors.whitening import linear_part

NAN = float("nan")
NONE = double([])
COUNT = 40
DATA = 5 + randn(COUNT)


def observations(function, outputs, data=DATA):
    noise = tl.ObservationModel(function, outputs=outputs)
    return tl.InverseProblem(None, td.Normal(double([0]), 1.0), noise, data).whitened.observations


def precision(density, outputs):
    noise = working_noise(density, outputs, NONE)
    root = linear_part(noise, noise.size)
    return torch.linalg.inv(root @ root.T)


def shared(g):
    return td.Normal(g[..., :1], g[..., 1:2])


class Unsampled(td.Distribution):
    arg_constraints = {}  # noqa: RUF012

    def __init__(self, g):
        self.normal = shared(g).expand((*g.shape[:-1], COUNT))
        super().__init__(self.normal.batch_shape)

    def log_prob(self, value):
        return self.normal.log_prob(value)


@pytest.mark.parametrize(
    ("function", "law", "expected", "is_simulated"),
    [
        (shared, stats.norm, [1, 2], False),
        (Unsampled, stats.norm, [1, 2], False),
        (lambda g: td.Laplace(g[..., :1], g[..., 1:]), stats.laplace, [1, 1], True),
        (lambda g: td.Cauchy(g[..., :1], g[..., 1:]), stats.cauchy, [0.5, 0.5], True),
    ],
)
def test_the_working_gaussian_has_the_fisher_information_of_a_location_and_a_scale(
    function, law, expected, is_simulated
):
    best = double(law.fit(DATA.numpy()))
    found = precision(observations(function, 2).density, best) * best[1] ** 2 / COUNT
    error = limit(3) * (2 / 512) ** 0.5 if is_simulated else 1e-6
    assert (found - double(expected).diag()).abs().max() < error * max(expected)


def test_the_working_gaussian_has_the_fisher_information_of_a_correlation():
    def pairs(g):
        blocks = torch.kron(torch.eye(COUNT // 2).double(), 1 - torch.eye(2).double())
        return td.MultivariateNormal(0 * DATA, torch.eye(COUNT) + g[..., None] * blocks)

    rho = 0.1
    found = precision(observations(pairs, 1, DATA - 5).density, double([rho]))
    assert float(found) == pytest.approx(COUNT / 2 * (1 + rho**2) / (1 - rho**2) ** 2)


@pytest.mark.parametrize(("start", "size"), [([5, 1e-3], 2), ([5, 1e3], 2), ([-1e4, 1], 2), ([40, 30], None)])
def test_renewals_lead_from_afar_to_the_best_fit_with_padding_and_without(start, size):
    given = observations(lambda g: td.StudentT(4.0, g[..., :1] + 0 * DATA, g[..., 1:2]), size)
    outputs = double(start + [0] * (given.whitening.size - 2))
    for _ in range(25):
        given = given.renewed(outputs[None])
        pull = whitened_pull(given.whitening.noise, given.density.slopes(outputs, NONE)[1])
        assert (pull - given.residuals(outputs)).norm() <= 0.1 * given.residuals(outputs).norm() + 1e-9
        outputs = given.outputs(0 * given.data)
    assert np.allclose(outputs[:2], stats.t.fit(DATA.numpy(), fdf=4)[1:], atol=0.01)


def test_many_coupled_outputs_get_the_diagonal_of_their_information(monkeypatch):
    monkeypatch.setattr("torchlis.noise.information._MOST_DENSE", 1)
    best = double(stats.norm.fit(DATA.numpy()))
    scales = working_noise(observations(shared, 2).density, best, NONE).scale
    assert torch.allclose(scales, best[1] / double([COUNT, 2 * COUNT]).sqrt())


def test_outputs_that_the_density_only_sees_the_sum_of_have_a_working_gaussian():
    given = observations(lambda g: td.Normal(g.sum(-1, keepdim=True), 1.0), 2)
    assert float(given.outputs(0 * given.data).sum()) == pytest.approx(float(DATA.mean()))
    assert float(precision(given.density, double([2, 3])).sum()) == pytest.approx(4 * COUNT, rel=1e-5)


@pytest.mark.parametrize("size", [2, None])
def test_only_the_output_that_is_a_scale_has_a_wall(size):
    low = observations(lambda g: td.Normal(g[..., :1] + 0 * DATA, g[..., 1:2]), size).density.limits[0]
    assert low.isfinite().nonzero()[:, 0].tolist() == [1]


def test_outputs_that_no_datum_depends_on_are_forecasts():
    def function(g):
        return td.Normal(g[..., [0, 0, 1, 2]] + (g[..., 4:] - 1e4).relu(), 1.0)

    assert observations(function, 5, [1, 2, NAN, 3]).whitening.unobserved.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("function", "outputs", "words"),
    [
        (shared, 0, "at least 1"),
        (shared, 2.5, "whole number"),
        (shared, "mean", "list of their names"),
        (shared, {"mean", "sd"}, "list of their names"),
        (shared, ["sd", "sd"], "more than once"),
        (shared, None, "give their number as outputs="),
        (lambda g: td.Normal(g, 1.0), 2, r"expected \(40,\)"),
        (lambda g: td.Poisson(g), 1, "observation 0, .* has no density"),
        (lambda g: td.Normal(0 * g, 1.0), 1, "does not depend on the outputs"),
        (lambda g: td.Normal(g - g.mean() + g, 1.0), 1, "other rows"),
    ],
)
def test_bad_input_is_refused(function, outputs, words):
    with pytest.raises((ValueError, TypeError), match=words):
        observations(function, outputs)


def test_a_model_with_other_outputs_than_were_stated_is_refused():
    noise = tl.ObservationModel(shared, outputs=2)
    problem = tl.InverseProblem(lambda x: x, td.Normal(torch.zeros(3), 1.0), noise, DATA)
    with pytest.raises(ValueError, match="ObservationModel's outputs="):
        tl.calibrate(problem, method="etki", seed=0)


def misfit(given, outputs):
    working = float(given.renewed(outputs).residuals(outputs).square().mean(1).sqrt().median())
    return given.misfit(working, outputs, outputs[:, :0], make_generator(0, "test"))


def test_the_wide_part_of_a_mixture_is_no_misfit():
    def mixture(g):
        parts = td.Independent(td.Normal(g[..., None, :], double([[1], [0.01]])), 1)
        return td.MixtureSameFamily(td.Categorical(torch.ones_like(g)), parts)

    given = observations(mixture, None, [0.0, 0.0])
    assert misfit(given, randn(20, 2)) < 3.5  # the limit of a pass is 3.7
    assert misfit(given, 8 + randn(20, 2)) > 8


def test_a_minority_of_data_that_are_missed_is_a_misfit():
    outputs = DATA + 20.0 * (torch.arange(COUNT) < 10)
    assert misfit(observations(lambda g: td.Normal(g, 1.0), None), outputs.repeat(8, 1)) == pytest.approx(10, rel=0.02)


def test_replicates_that_scatter_more_than_was_stated_are_a_misfit():
    assert misfit(observations(lambda g: td.Normal(g, 0.1), 1), DATA.mean().repeat(8, 1)) > 5
