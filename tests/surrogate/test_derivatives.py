"""Runs that carry derivatives, and the emulators that learn from them."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import assert_drawn_from, correlated, covariance, double, moment_ess, randn
from torchlis.conventions.seeds import make_generator
from torchlis.linalg.bases import orthonormalize
from torchlis.runs.model import Model
from torchlis.runs.table import RunTable
from torchlis.surrogate.sensitivities import Lesson, Sensitivities
from torchlis.surrogate.sobolev import fit_network
from torchlis.surrogate.sobolev_pilot import training_of
from torchlis.surrogate.training import Effort

FILE = Path(__file__).parents[1] / "storage" / "format-5" / "derivatives.safetensors"


def jacobians(model, x):
    return torch.func.vmap(torch.func.jacrev(model), randomness="same")(x)


def numbered():
    """Three runs. Run i has i products, which are filled with 10 i, 10 i + 1, and so on."""
    products = double([[torch.nan, torch.nan], [10, torch.nan], [20, 21]])[..., None].expand(3, 2, 4)
    return tl.Runs(torch.zeros(3, 4), torch.zeros(3, 2), jacobians=products)


def test_derivatives_follow_their_runs():
    runs = (tl.Runs(randn(1, 4), randn(1, 2)) + numbered())[[3, 0, 2, 3]]
    assert runs.derivatives.counts.tolist() == [2, 0, 1, 2] and "5 derivative products" in repr(runs)
    assert runs.derivatives.products[:, 0].tolist() == [20, 21, 10, 20, 21]
    assert runs.derivatives.cotangents.argmax(1).tolist() == [0, 1, 0, 0, 1]
    assert runs[1].derivatives is None


def test_derivatives_are_saved_and_the_file_of_format_5_keeps_them(tmp_path):
    tl.save(numbered(), tmp_path / "runs")
    for path in tmp_path / "runs", FILE:
        torch.testing.assert_close(vars(tl.load(path).derivatives), vars(numbered().derivatives))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jacobians": randn(3, 4, 2)}, r"\(3, 4, 2\); expected \(3, 2, 4\)"),
        ({"jacobians": randn(3, 1, 4)}, "give cotangents too"),
        ({"cotangents": randn(3, 1, 2)}, "needs jacobians"),
        ({"jacobians": randn(3, 1, 4), "cotangents": randn(3, 2)}, r"expected \(3, q, 2\)"),
    ],
)
def test_derivatives_of_a_wrong_shape_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tl.Runs(randn(3, 4), randn(3, 2), **options)


def test_labelled_products_are_whitened_as_autograd_does_it():
    """The tables are in two other orders than the problem. One run fails, and one output is not observed."""

    def model(x):
        return (x @ randn(3, 4)).tanh()

    prior = {name: LogNormal(double(0.0), 0.5) for name in "abc"}
    noise = MultivariateNormal(torch.ones(4).double(), covariance(4, 0))
    problem = tl.InverseProblem(model, prior, noise, pd.Series([0, torch.nan, 0, 0], list("pqrs")))
    x = randn(4, 3).exp()

    def table(rows, inputs, outputs):
        columns = pd.DataFrame(x[rows].numpy(), columns=list("abc")).iloc[:, inputs]
        values = pd.DataFrame(model(x[rows]).numpy(), columns=list("pqrs")).iloc[:, outputs]
        return tl.Runs(columns, values, jacobians=jacobians(model, x[rows])[:, outputs][..., inputs])

    runs = table([0, 1], [2, 0, 1], [3, 2, 1, 0]) + table([2, 3], [1, 0, 2], [1, 0, 3, 2])
    runs.failed[1] = True
    found = Sensitivities.of(problem, runs, whitened := RunTable(problem, runs))
    expected = Model(problem, make_generator(0, "test")).jacobians(whitened.inputs.dense())
    assert torch.allclose(found.cotangents.view(3, 3, 3).mT @ found.products.view(3, 3, 3), expected)


@pytest.mark.parametrize(
    ("outputs", "rank", "products"), [(15, 12, None), pytest.param(5, 3, 2, marks=pytest.mark.slow)]
)
def test_eight_runs_with_derivatives_give_a_linear_posterior_of_forty_parameters(outputs, rank, products):
    case = correlated(40, outputs, rank)
    x = case.runs([0.0], 8).inputs
    cotangents = products and randn(8, products, outputs)
    slopes = case.matrix.expand(8, -1, -1) if cotangents is None else cotangents @ case.matrix
    runs = tl.Runs(x, case.forward(x), jacobians=slopes, cotangents=cotangents)
    problem = case.problem(lambda x: pytest.fail("the model was run"))
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, runs), "auto").fit(runs)
    posterior = tl.sample(likelihood, seed=0)
    assert likelihood.reduction.input.dim == rank
    assert_drawn_from(posterior.samples, case.posterior(), moment_ess(posterior))


def ridges(x):
    """A function of three directions."""
    u = x @ orthonormalize(randn(x.shape[-1], 3))
    return torch.stack([u[..., 0].sin() + u[..., 1] ** 2 / 2, u[..., 1] * u[..., 2], u[..., 2].tanh()], dim=-1)


def test_an_emulator_that_cannot_learn_from_derivatives_says_so():
    problem = tl.InverseProblem(ridges, Normal(torch.zeros(4).double(), 1.0), Normal(0.0, 0.1), torch.zeros(3))
    runs = tl.Runs(x := randn(9, 4), ridges(x), jacobians=jacobians(ridges, x))
    reduction = tl.reduce(problem, runs, gradients="exact", input_dim=2, output_dim=2)
    with pytest.warns(UserWarning, match="GPEmulator learns from the runs' outputs alone") as caught:
        tl.ReducedLikelihood(problem, reduction, tl.GPEmulator(steps=1)).fit(runs)
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("emulator", ["auto", "network"])
def test_jacobians_at_least_halve_the_error_of_an_emulator(emulator):
    problem = tl.InverseProblem(ridges, Normal(torch.zeros(20).double(), 1.0), Normal(0.0, 0.1), torch.zeros(3))
    x = randn(60, 20, seed=1)
    fresh = randn(500, 20, seed=2)

    def error(runs):
        runs = replace(training_of(problem, runs), effort=Effort(300)) if is_auto else runs
        reduction = tl.reduce(problem, runs, input_dim=8, output_dim=3, gradients="auto" if is_auto else "exact")
        likelihood = tl.ReducedLikelihood(problem, reduction, "auto" if is_auto else tl.NeuralEmulator(steps=300))
        predicted = likelihood.fit(runs).emulator(reduction(fresh)).mean
        return (reduction.output.decode(predicted) - ridges(fresh)).norm(dim=1).median()

    is_auto = emulator == "auto"
    assert error(tl.Runs(x, ridges(x), jacobians=jacobians(ridges, x))) < error(tl.Runs(x, ridges(x))) / 2


@pytest.mark.slow
def test_a_basis_that_starts_askew_turns_to_the_directions_that_matter_as_the_network_learns():
    x = randn(120, 20, seed=1)
    units = torch.eye(3).double().repeat(120, 1)
    known = Sensitivities(torch.arange(120).repeat_interleave(3), units, jacobians(ridges, x).flatten(0, 1))
    truth = orthonormalize(randn(20, 3))
    start = orthonormalize(truth + 0.1 * randn(20, 3, seed=2))
    basis = fit_network(tl.NeuralEmulator(steps=400), Lesson.of(x, ridges(x), known, None), start)
    assert torch.linalg.svdvals(start.T @ truth).min() < 0.95
    assert torch.linalg.svdvals(basis.T @ truth).min() > 0.99
