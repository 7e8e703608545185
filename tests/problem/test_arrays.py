"""Data and outputs that are arrays of more than one axis."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import double, randn
from torchlis.conventions.labels import Mismatch
from torchlis.runs.results import read_told

WEIGHTS = randn(4, 3, 2).numpy()
PRIOR = Normal(double([0, 0]), 1.0)
DATA = WEIGHTS @ [0.5, -1.0]


def posed(forward=None, data=DATA, scale=1.0):
    return tl.InverseProblem(forward, PRIOR, Normal(0.0, scale), data)


def runs_of(problem):
    return tl.calibrate(problem, ensemble_size=4, alphas=[0], seed=0)


@pytest.mark.parametrize(
    "forward",
    [
        tl.Simulator(lambda x: WEIGHTS @ x),
        tl.Simulator(lambda x: (WEIGHTS @ x).ravel()),
        tl.Simulator(lambda x: np.einsum("tsk,nk->nts", WEIGHTS, x), batched=True),
        tl.Simulator(lambda x: [WEIGHTS @ row for row in x], batched=True),
        lambda x: torch.einsum("tsk,nk->nts", double(WEIGHTS), x),
    ],
)
def test_data_and_outputs_of_one_shape_are_flattened_alike(forward):
    runs = runs_of(problem := posed(forward))
    assert np.array_equal(problem.observation, DATA.ravel())
    assert np.allclose(runs.outputs, runs.inputs.numpy() @ WEIGHTS.reshape(12, 2).T)


@pytest.mark.parametrize("table", ["neither", "data", "outputs"])
def test_transposed_outputs_are_refused(table):
    frame = pytest.importorskip("pandas").DataFrame
    data = frame(DATA) if table == "data" else DATA
    wrap = frame if table == "outputs" else np.array
    with pytest.raises(Mismatch, match=r"shape \(3, 4\) for each run, but the observation has \(4, 3\)"):
        runs_of(posed(tl.Simulator(lambda x: wrap((WEIGHTS @ x).T)), data))


@pytest.mark.parametrize("shape", [(3,), (4, 1), (4, 3)])
def test_the_noises_scales_broadcast_against_the_data(shape):
    scale = randn(*shape).exp()
    residuals = posed(scale=scale).whitened.observations.residuals(torch.zeros(12))
    assert np.allclose(residuals, (DATA / scale.numpy()).ravel())


@pytest.mark.parametrize(("outputs", "count"), [(DATA, 1), ([DATA], 1), (np.stack([DATA, DATA]), 2), ([DATA, DATA], 2)])
def test_arrays_can_be_told(outputs, count):
    assert np.array_equal(read_told(posed(), outputs, torch.arange(count)), [DATA.ravel()] * count)
