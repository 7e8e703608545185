import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import assert_drawn_from, correlated, moment_ess
from torchlis.runs.runner import Runner

TIMES = np.linspace(0.1, 4, 12)


def drive(problem, run, **options):
    """The job, with each batch of inputs given to `run`."""
    with warnings.catch_warnings(action="ignore"), tl.Inversion(problem, **options) as job:
        while not job.done:
            ids, inputs = job.ask()
            job.tell(ids, run(inputs))
        return job.posterior()


def decay(x):
    return np.exp(x[:, :1] - np.exp(x[:, 1:2]) * TIMES) + x[:, 2:] / 10


def batches(problem, seed=0, **options):
    sizes = []
    posterior = drive(problem, lambda x: (sizes.append(len(x)), problem.forward(x))[1], seed=seed, **options)
    return posterior, sizes


def test_many_workers_need_fewer_waves_for_the_same_posterior():
    model, data = tl.Simulator(decay, batched=True), decay(np.array([[1.5, -1.0, 0.5]]))[0]
    problem = tl.InverseProblem(model, Normal(torch.zeros(3).double(), 2.0), Normal(0.0, 0.01), data)
    ratios = []
    for seed in range(3):
        (plain, single), (planned, wide) = (batches(problem, seed, budget=300, workers=count) for count in (None, 32))
        ratios.append(sum(math.ceil(size / 32) for size in wide) / sum(math.ceil(size / 32) for size in single))
    assert np.median(ratios) < 0.6
    error = (1 / moment_ess(plain) + 1 / moment_ess(planned)) ** 0.5
    assert ((planned.mean - plain.mean) / plain.std).abs().max() < 3.3 * error
    assert planned.diagnostics.verdict == "approximate"


def test_a_linear_posterior_is_right_with_workers():
    case = correlated()
    posterior, _ = batches(case.problem(), budget=150, workers=16)
    assert_drawn_from(posterior.samples, case.posterior(), moment_ess(posterior))


@pytest.mark.slow
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.integers(30, 120), st.integers(1, 40), st.booleans())
def test_the_budget_is_a_hard_cap_for_any_number_of_workers(workers, budget, dim, stochastic):
    def model(x):
        return x[:, :3].sum(1, keepdim=True).tanh() + stochastic * torch.randn(len(x), 2)

    prior = Normal(torch.zeros(dim), 1.0)
    problem = tl.InverseProblem(model, prior, Normal(0.0, 1.0), [0.5, 0.5], stochastic=stochastic)
    with warnings.catch_warnings(action="ignore"):
        posterior, sizes = batches(problem, budget=budget, workers=workers, num_samples=20)
    assert sum(sizes) == posterior.diagnostics.model_runs <= budget


@given(st.none() | st.integers(1, 100), st.integers(0, 500), st.integers(0, 500))
def test_a_batch_is_filled_to_whole_waves_or_to_its_limit(workers, count, most):
    runner = Runner(correlated().problem(), torch.Generator(), workers)
    size = runner.fill(count, most)
    assert size == count if workers is None else size % workers == 0 or size == max(count, most)
    assert size <= max(count, most) and bool(size) == bool(count)


def test_a_checkpoint_goes_on_with_other_workers(tmp_path):
    problem = correlated().problem()
    with tl.Inversion(problem, budget=100, workers=16, checkpoint=tmp_path, seed=0) as job:
        for _ in range(2):
            ids, inputs = job.ask()
            job.tell(ids, problem.forward(inputs))
    posterior, _ = batches(problem, budget=100, workers=4, checkpoint=tmp_path)
    assert torch.equal(posterior.runs.inputs[ids], inputs) and posterior.diagnostics.verdict == "approximate"


@pytest.mark.parametrize("workers", [0, -2, 2.5, "4"])
def test_a_number_of_workers_that_makes_no_sense_is_refused(workers):
    with pytest.raises((TypeError, ValueError), match="workers"):
        tl.solve(correlated().problem(), workers=workers)


def test_the_bar_names_each_phase_and_shows_the_failures_and_the_best_misfit(capsys):
    problem = tl.InverseProblem(
        lambda x: x.detach().masked_fill(x > 1, torch.nan), Normal(0.0, 1.0), Normal(0.0, 0.1), [0]
    )
    with pytest.warns(UserWarning, match="model runs failed"):
        posterior = tl.solve(problem, budget=200, num_samples=20, seed=0, progress=True)
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in ("searching", "fitting", "refining", "checking"))
    assert f"{int(posterior.runs.failed.sum())} failed, best misfit 0]" in shown
