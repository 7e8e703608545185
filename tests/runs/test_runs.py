from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchlis as tl
from tests.oracles import Counted, correlated, randn


def test_selecting_keeps_ids_and_adding_keeps_them_apart():
    runs = tl.Runs(np.arange(6), [0, 1, np.nan, 3, 4, 5], alphas=np.float32([0, 0, 0.1, 0.1, 0.1, np.nan]))
    assert runs.failed.tolist() == [False, False, True, False, False, False]
    assert runs.levels.tolist() == pytest.approx([0, 0.1])
    assert runs.select(alpha=0.1).ids.tolist() == [2, 3, 4]
    assert runs.select(alpha=(0.05, 1), size=2).ids.tolist() == [3, 4]
    assert len((runs + runs).ids.unique()) == 12


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tl.Runs(randn(3, 2), randn(2, 3)), "Transpose"),
        (lambda: tl.Runs([[torch.nan]], [[1.0]]), "inputs holds NaN"),
        (lambda: tl.Runs([1], [1], alphas=2), r"lie in \[0, 1\]"),
        (lambda: tl.Runs([1], [1], alphas=0).select(alpha=0.5), "never sampled"),
        (lambda: tl.Runs([1], [1]) + tl.Runs([[1, 2]], [1]), "same numbers of inputs"),
    ],
)
def test_bad_tables_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_simulator_gives_the_same_rows_alone_in_a_pool_and_batched():
    x = randn(5, 3)
    with ThreadPoolExecutor(2) as pool:
        for options in {}, {"executor": pool}, {"batched": True}:
            assert torch.allclose(tl.Simulator(np.sin, **options)(x), x.sin())


def test_a_run_that_raises_is_a_row_of_nan():
    simulator = tl.Simulator(lambda x: [1 / int(x[0]), 2.0])
    assert simulator([[1.0], [0.0]]).isnan().tolist() == [[False, False], [True, True]]
    assert isinstance(simulator.last_error, ZeroDivisionError)


@pytest.mark.parametrize(("spoil", "words"), [(torch.t, "Transpose it"), (lambda y: y[:, :4], "match the observation")])
def test_a_wrong_shape_costs_two_runs(spoil, words):
    case = correlated()
    model = Counted(lambda x: spoil(case.forward(x)))
    with pytest.raises(ValueError, match=words):
        tl.calibrate(case.problem(model))
    assert model.rows == 2


def test_a_model_that_writes_into_its_input_does_not_spoil_the_runs():
    case = correlated()
    runs = tl.calibrate(case.problem(lambda x: case.forward(x.mul_(2)) / 2), alphas=[0], seed=0)
    assert torch.allclose(runs.outputs, case.forward(runs.inputs))
