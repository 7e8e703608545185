"""Questions that are asked after the calibration, of another model."""

import sys
import warnings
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

    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(5):
            posterior.predict(model=rough, budget=20, seed=seed)
    assert sum("20 runs are too few for the output 'rough':" in str(each.message) for each in caught) >= 3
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


def with_late_output(late, count):
    """A posterior from 200 runs at exact draws, of which only the last `count` have the output `late`."""
    exact = CASE.posterior()
    x = exact.mean + randn(200, 3, seed=5) @ exact.scale_tril.T
    outputs = torch.cat([CASE.forward(x), late(x)[:, None]], 1)
    outputs[:-count, -1] = torch.nan
    noise = MultivariateNormal(torch.zeros(5).double(), torch.block_diag(CASE.noise, double([[1]])))
    problem = tl.InverseProblem(None, MultivariateNormal(CASE.mean, CASE.prior), noise, [*CASE.data, np.nan])
    return tl.solve(problem, runs=tl.Runs(x, outputs, alphas=1.0), seed=0)


def test_an_output_that_old_runs_lack_is_learned_from_the_new_ones_and_is_saved(tmp_path):
    def late(x):  # the data see only two of the three directions
        return 7 + x @ double([1e3, -2e3, 5e2])

    posterior = with_late_output(late, 10)
    answers = posterior.predict(seed=0)
    assert torch.allclose(answers[:, -1], late(posterior.samples), atol=1e-2)
    assert torch.allclose(answers[:, :-1], CASE.forward(posterior.samples), atol=1e-5)
    assert np.allclose(tl.analysis.residuals(posterior).sort_index()["fit"], CASE.forward(CASE.posterior().mean))
    tl.save(posterior, tmp_path / "late.safetensors")
    assert torch.equal(tl.load(tmp_path / "late.safetensors").predict(seed=0), answers)


def test_a_late_output_that_cannot_be_learned_keeps_its_spread():
    answers = with_late_output(lambda x: (1e4 * x[:, 0]).sin(), 80).predict(seed=0)[:, -1]
    error = limit(2) * (1 / 80 + 1 / 1000) ** 0.5  # sin has the variance 1/2, and its square 1/8
    assert abs(answers.mean()) < error / 2**0.5 and abs(answers.var() - 0.5) < error / 8**0.5


@pytest.mark.parametrize(
    ("late", "count"),
    [(lambda x: x[:, 0], 5), (lambda x: x[:, 0].where(x[:, 0] > x[:, 0].quantile(0.7), torch.nan), 200)],
    ids=["too few runs", "fails for most parameters"],
)
def test_a_late_output_is_not_made_up_from_runs_that_cannot_speak_for_it(late, count):
    assert with_late_output(late, count).predict(seed=0).isnan().all(0).tolist() == [False] * 4 + [True]
