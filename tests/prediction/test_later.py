"""Questions that are asked after the calibration, of another model."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import Counted, correlated, double, limit, randn

CASE = correlated(inputs=3, outputs=4, rank=2)


@pytest.fixture(scope="module")
def posterior():
    prior = {"rate": Normal(double(3), 1.0), "rest": MultivariateNormal(CASE.mean[1:], CASE.prior[1:, 1:])}
    problem = tl.InverseProblem(CASE.forward, prior, Normal(0.0, 0.5), dict(zip("abcd", CASE.data, strict=True)))
    return tl.solve(problem, budget=50, seed=0)


def scenario(x):
    return torch.stack([1e6 * x[:, 0] - x[:, 2], 1e-6 * x[:, 0] * x[:, 1], 0 * x[:, 0] + 0.1], 1)


@pytest.mark.parametrize("has_runs", [True, False])
def test_a_smooth_scenario_is_learned_row_for_row_within_its_budget(posterior, has_runs):
    posterior = posterior if has_runs else replace(posterior, runs=posterior.runs[:0], forecaster=None)
    answers = posterior.predict(model=(model := Counted(scenario)), budget=20, seed=0)
    assert model.rows == 20 and torch.allclose(answers, scenario(posterior.samples), rtol=1e-4, atol=1e-10)


def test_a_budget_for_every_draw_gives_the_model_itself(posterior):
    assert torch.equal(posterior.predict(model=lambda x: (1e4 * x).sin(), budget=5000), (1e4 * posterior.samples).sin())


def test_what_cannot_be_learned_is_drawn_as_error_and_too_few_runs_are_named(posterior):
    def rough(x):
        return {"smooth": x[:, 0], "rough": (1e4 * x[:, 0]).sin()}

    with pytest.warns(UserWarning, match="20 runs are too few for the output 'rough':"):
        posterior.predict(model=rough, budget=20, seed=0)
    answers = posterior.predict(model=rough, budget=200, outputs="rough", seed=0)
    error = limit(2) * (1 / 200 + 1 / 1000) ** 0.5  # sin has the variance 1/2, and its square 1/8
    assert abs(answers.mean()) < error / 2**0.5 and abs(answers.var() - 0.5) < error / 8**0.5


@pytest.mark.slow
def test_a_field_with_more_cells_than_runs_is_learned_from_the_old_outputs():
    matrix = randn(3, 200) / 200**0.5
    problem = tl.InverseProblem(
        tl.Simulator(lambda x: x @ matrix.T.numpy(), batched=True),
        Normal(torch.zeros(200).double(), 1.0),
        Normal(0.0, 1.0),
        [0] * 3,
    )
    posterior = tl.solve(problem, budget=320, num_samples=200, seed=0)  # enough to probe every cell
    answers = posterior.predict(model=lambda x: x @ matrix.sum(0), budget=10, seed=0)
    assert torch.allclose(answers[:, 0], posterior.samples @ matrix.sum(0), atol=1e-3)


def test_each_form_of_model_is_taken(posterior):
    layer = nn.Linear(3, 1, bias=False)
    layer.weight.data = torch.tensor([[2.0, 0, 0]])
    models = [
        nn.Sequential(layer, nn.Dropout()),
        tl.Simulator(lambda x: 2 * x[0]),
        tl.Simulator(lambda x: 2 * x[:, 0], batched=True),
        tl.Simulator(lambda x: {"new": 2 * x["rate"]}, named=True),
        tl.Simulator.from_command([sys.executable, "-S", "-c", "print('new', 2 * float(input()))"]),
    ]
    for model in models:
        assert torch.allclose(posterior.predict(model=model, budget=8, seed=0)[:, 0], 2 * posterior["rate"], atol=1e-3)


def test_failed_runs_are_reported_and_an_output_that_none_has_is_nan(posterior):
    def model(x):
        return [x[0] if x[0] < middle else 1 / 0, np.nan]

    middle = float(posterior["rate"].median())
    with pytest.warns(UserWarning, match="of the 40 runs of model failed .*ZeroDivisionError"):
        answers = posterior.predict(model=tl.Simulator(model), budget=40, seed=0)
    assert torch.allclose(answers[:, 0], posterior["rate"]) and answers[:, 1].isnan().all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 10}, "Give that as model="),
        ({"model": scenario}, "needs a budget"),
        ({"model": scenario, "budget": 2}, "at least 6"),
        ({"model": scenario, "budget": 10, "noise": True}, "Leave noise out"),
        ({"model": "model.exe", "budget": 10}, "must be an nn.Module"),
        ({"model": lambda x: x[0], "budget": 10}, "wrap it in a Simulator"),
        ({"model": tl.Simulator(lambda x: 1 / 0), "budget": 10}, "10 of the 10 runs.*ZeroDivisionError"),
        ({"model": tl.Simulator(lambda x: 1 / 0, batched=True), "budget": 10}, "10 of the 10 runs"),
    ],
)
def test_bad_questions_name_the_mend(posterior, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        posterior.predict(**options)
