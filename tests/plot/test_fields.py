"""Maps of a named field."""

import numpy as np
import pyro
import pytest
import torch
from pyro import distributions as pd

import torchlis as tl
from tests.oracles import randn
from tests.problem.test_points import scattered
from torchlis.surrogate.linear import LinearEmulator

GRID = tl.FieldPrior((3, 2), length_scale=0.5)
MESH = tl.FieldPrior.on_points(scattered(7), length_scale=0.5).given([0], [1.0])


def sampled(prior):
    problem = tl.InverseProblem(lambda x: x[:, -2:], prior, pd.Normal(0.0, 1.0), [0.0, 1.0])
    inputs = problem.whitened.to_user(randn(40, problem.whitened.input_dim))
    runs = tl.Runs(inputs, inputs[:, -2:])
    reduction = tl.reduce(problem, runs, input_dim=2, output_dim=2, gradients="linearized")
    return tl.sample(tl.ReducedLikelihood(problem, reduction, LinearEmulator()).fit(runs), num_samples=50, seed=0)


def drawn(figure):
    """The mean and the sd, as they are shown."""
    maps = [axes for axes in figure.axes if axes.get_title()]
    return np.stack([(axes.images or axes.collections)[0].get_array().T.flatten() for axes in maps])


def moments(posterior, entries):
    return torch.stack([posterior.mean, posterior.std])[:, entries].numpy()


@pytest.fixture(scope="module")
def posterior():
    positive = pd.TransformedDistribution(GRID, pd.transforms.ExpTransform())
    return sampled(
        {
            "fixed": 1.0,
            "grid": positive,
            "rate": pd.Normal(0.0, 1.0),
            "mesh": MESH,
            "flat": pd.Normal(torch.zeros(4), 1),
        }
    )


def test_each_named_field_is_drawn_from_its_own_entries(posterior):
    assert np.allclose(drawn(tl.plot.field(posterior, "grid")), moments(posterior, slice(1, 7)))
    assert np.allclose(drawn(figure := tl.plot.field(posterior, "mesh")), moments(posterior, slice(8, 15)))
    assert np.allclose(figure.axes[0].collections[0].get_offsets(), scattered(7).numpy())
    for name in "flat", None:
        assert np.allclose(drawn(tl.plot.field(posterior, name, shape=(2, 2))), moments(posterior, slice(15, 19)))


@pytest.mark.parametrize(
    ("name", "shape", "words"),
    [
        (None, None, "the fields 'grid', 'mesh'. Name one"),
        ("mash", None, "Did you mean 'mesh'"),
        ("rate", None, "not known to lie on a plane"),
        ("grid", (2, 2), "not a grid of 6 values"),
    ],
)
def test_a_field_that_cannot_be_told_is_refused(posterior, name, shape, words):
    with pytest.raises(ValueError, match=words):
        tl.plot.field(posterior, name, shape=shape)


def test_the_only_field_of_a_pyro_model_is_found_and_cut_at_its_middle_layer():
    layers = torch.cat([scattered(4).repeat(3, 1), torch.arange(3).repeat_interleave(4)[:, None]], dim=1)
    field = tl.FieldPrior.on_points(layers, length_scale=1)

    def prior():
        pyro.sample("shares", pd.Dirichlet(torch.ones(3)))
        pyro.sample("k", field)

    posterior = sampled(prior)
    assert np.allclose(drawn(tl.plot.field(posterior)), moments(posterior, slice(7, 11)))
