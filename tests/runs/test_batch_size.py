"""The cap on the rows of one call of a model."""

import pytest
import torch

import torchlis as tl
from tests.oracles import correlated, randn

CASE = correlated()


def capped(batch_size, wrap=lambda model: model):
    sizes = []

    def model(x):
        sizes.append(len(x))
        return CASE.forward(torch.as_tensor(x))

    return CASE.problem(wrap(model), batch_size=batch_size), sizes


def test_no_call_exceeds_the_cap_and_the_results_stay():
    def work(problem):
        runs = tl.calibrate(problem, ensemble_size=20, alphas=[1], schedule="fixed", seed=0)
        reduction = tl.reduce(problem, runs, input_dim=2, output_dim=2, gradients="exact")
        x = randn(11, 2).requires_grad_()
        values = tl.ReducedLikelihood(problem, reduction)(x)
        return runs.outputs, reduction.input.spectrum, values, torch.autograd.grad(values.sum(), x)[0]

    problem, sizes = capped(3)
    torch.testing.assert_close(work(problem), work(CASE.problem()))
    assert max(sizes) == 3


def test_a_batched_simulator_keeps_to_the_cap():
    problem, sizes = capped(4, lambda model: tl.Simulator(model, batched=True))
    tl.calibrate(problem, ensemble_size=20, alphas=[0], seed=0)
    assert max(sizes) == 4


def test_a_scenario_keeps_to_the_cap_and_its_answer_stays():
    posterior = tl.solve(CASE.problem(), budget=60, num_samples=100, seed=0)
    whole = posterior.predict(model=CASE.forward, budget=30, seed=0)
    problem, sizes = capped(7)
    posterior.problem.batch_size = 7
    torch.testing.assert_close(posterior.predict(model=problem.forward, budget=30, seed=0), whole)
    assert max(sizes) == 7


def test_a_cap_below_one_is_refused():
    with pytest.raises(ValueError, match="batch_size"):
        capped(0)
