import random
import re
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import Counted, Linear, assert_drawn_from, borehole, correlated, double, moment_ess, randn


def check(case, problem=None, **options):
    posterior = tl.solve(problem or case.problem(), **{"budget": 150, "seed": 0, **options})
    assert posterior.diagnostics.verdict == "approximate"
    assert_drawn_from(posterior.samples, case.posterior(), moment_ess(posterior))
    return posterior


def test_a_linear_problem_is_solved_in_the_dimensions_of_its_rank():
    posterior = check(correlated(inputs=12, outputs=8, rank=3), budget=400)
    assert (posterior.reduction.input.dim, posterior.reduction.output.dim) == (3, 3)
    assert posterior.diagnostics.model_runs < 300  # more could not improve it


def test_the_borehole_log_gives_the_known_warming():
    posterior = check(borehole())
    warming, error = posterior.samples[:, 2:].sum(1), 3.3 * 0.27 / posterior.diagnostics.ess**0.5
    assert warming.mean() == pytest.approx(1.11, abs=error + 0.005)
    assert warming.std() == pytest.approx(0.27, abs=error + 0.005)


def test_one_parameter_and_one_output():
    check(correlated(inputs=1, outputs=1, rank=1), budget=30)


def test_more_parameters_than_members():
    check(correlated(inputs=40, outputs=4, rank=2), budget=120)


def test_scales_that_differ_by_many_orders():
    case, inputs, outputs = correlated(), 10 ** double([-9, -4, 0, 3, 6, 9]), 10 ** double([8, 3, 0, -5, -10])
    scaled = Linear(
        outputs[:, None] * case.matrix / inputs,
        inputs * case.mean,
        inputs[:, None] * case.prior * inputs,
        outputs[:, None] * case.noise * outputs,
        outputs * case.data,
    )
    posterior = tl.solve(scaled.problem(), budget=150, seed=0)
    assert_drawn_from(posterior.samples / inputs, case.posterior(), posterior.diagnostics.ess)


def test_outputs_that_repeat_or_never_vary():
    case = correlated()
    matrix = torch.stack([case.matrix[0], case.matrix[0], case.matrix[1], 0 * case.mean, 0 * case.mean])
    check(case._replace(matrix=matrix, data=matrix @ case.mean + 0.5))


def test_a_model_that_ignores_its_inputs_gives_the_prior():
    case = correlated()
    check(case._replace(matrix=0 * case.matrix, data=0 * case.data + 0.3))


def test_a_float32_module_under_no_grad():
    case, model = correlated(), nn.Linear(6, 5, bias=False)
    model.weight.data = case.matrix.float()
    with torch.no_grad():
        posterior = check(case, case.problem(model))
    assert posterior.samples.dtype == posterior.mean.dtype == torch.float32
    assert model.weight.grad is None


def test_inference_mode():
    with torch.inference_mode():
        check(correlated())


def test_missing_observations_are_left_out():
    case, kept = correlated(), [0, 2, 3]
    problem = case._replace(data=case.data.index_fill(0, torch.tensor([1, 4]), torch.nan)).problem()
    check(case._replace(matrix=case.matrix[kept], noise=case.noise[kept][:, kept], data=case.data[kept]), problem)


def test_a_stochastic_models_scatter_is_not_counted_twice():
    case = correlated(inputs=2, outputs=3, rank=2)
    noise = MultivariateNormal(torch.zeros(3).double(), case.noise)
    problem = case.problem(lambda x: case.forward(x) + noise.sample([len(x)]), stochastic=True)
    posterior = tl.solve(problem, budget=2000, seed=0)
    # The fit's own error adds to that of the draws: about d_y + 1 draws' worth for each run near the posterior.
    assert_drawn_from(posterior.samples, case.posterior(), 1 / (1 / posterior.diagnostics.ess + 4 / 1000))


@pytest.mark.parametrize("budget", [30, 31, 47, 64])
@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
def test_the_budget_is_never_exceeded_and_no_run_is_lost(budget):
    model = Counted(lambda x: np.sin(3 * x) + x.sum(1, keepdims=True))
    problem = tl.InverseProblem(
        tl.Simulator(model, batched=True), Normal(torch.zeros(3), 1.0), Normal(0.0, 0.3), [0, 1, 0]
    )
    posterior = tl.solve(problem, budget=budget, num_samples=50, seed=0)
    assert model.rows == posterior.diagnostics.model_runs == len(posterior.runs) <= budget
    assert len(posterior.runs.inputs.unique(dim=0)) == model.rows


def test_gradients_find_what_so_few_runs_could_not_and_are_counted():
    matrix, pulled = randn(3, 600) / 5, []
    gaussian = Linear(
        matrix, torch.zeros(600).double(), torch.eye(600).double(), torch.eye(3).double(), double([4, -6, 2])
    ).posterior()

    def forward(x):
        if x.requires_grad:
            x.register_hook(lambda gradient: pulled.append(len(gradient)))
        return x @ matrix.T

    model = Counted(forward)
    problem = tl.InverseProblem(model, Normal(torch.zeros(600).double(), 1.0), Normal(0.0, 1.0), [4, -6, 2])
    posterior = tl.solve(problem, budget=120, seed=0)
    facts = posterior.diagnostics
    assert facts.verdict == "approximate"
    assert facts.model_runs == model.rows and facts.model_gradients >= sum(pulled) > 0
    assert facts.model_runs + facts.model_gradients <= 120
    seen = MultivariateNormal(matrix @ gaussian.mean, matrix @ gaussian.covariance_matrix @ matrix.T)
    assert_drawn_from(posterior.samples @ matrix.T, seen, facts.ess)


def test_the_seed_fixes_the_samples_and_the_global_generators_are_untouched():
    def noisy(x):
        return x.tanh() + 0.1 * (torch.randn_like(x) + np.random.randn() + random.gauss(0, 1)) / 3**0.5

    problem = tl.InverseProblem(noisy, Normal(torch.zeros(2), 1.0), Normal(0.0, 0.1), [0.3, 0.1], stochastic=True)

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    def samples(seed):
        with warnings.catch_warnings(action="ignore"):  # whatever the verdict
            return tl.solve(problem, budget=110, num_samples=20, seed=seed).samples

    before, first = states(), samples(1)
    assert states() == before
    torch.manual_seed(5), np.random.seed(5), random.seed(5)
    assert torch.equal(first, samples(1))
    assert not torch.equal(first, samples(2))


def test_runs_that_fail_at_random_are_left_out_and_counted():
    case = correlated()

    def flaky(x):
        return case.forward(x).masked_fill(torch.rand(len(x), 1) < 0.35, torch.inf)

    with pytest.warns(UserWarning, match=r"\d+ of \d+ model runs failed") as caught:
        posterior = check(case, case.problem(flaky), budget=400)
    assert str(caught[0].message).startswith(f"{int(posterior.runs.failed.sum())} of")


def test_a_model_that_always_fails_stops_at_once():
    model = Counted(lambda x: torch.full((len(x), 5), torch.nan))
    with pytest.raises(ValueError, match="too few to go on") as caught:
        tl.solve(correlated().problem(model), budget=3000)
    assert len(caught.value.runs) == model.rows <= 150


def test_earlier_runs_are_free_and_enough_without_a_model():
    case = correlated()
    runs, problem = case.runs([0.0, 1.0], 30), case.problem()
    assert check(case, runs=runs, budget=10).diagnostics.model_runs <= 10
    alone = tl.solve(tl.InverseProblem(None, problem.prior, problem.noise, case.data), runs=runs, seed=0)
    assert (alone.diagnostics.verdict, alone.diagnostics.model_runs) == ("unchecked", 0)
    assert_drawn_from(alone.samples, case.posterior(), alone.diagnostics.ess)


def test_an_unchecked_result_is_checked_by_the_budget_that_it_names():
    case = correlated()
    unchecked = tl.solve(case.problem(), runs=case.runs([0.0, 1.0], 30), budget=0, seed=0)
    budget = int(re.search(r"a budget of (\d+)", unchecked.diagnostics.reasons[0])[1])
    assert unchecked.diagnostics.verdict == "unchecked" and unchecked.realizations is None
    assert check(case, runs=unchecked.runs, budget=budget).diagnostics.model_runs == budget


def test_a_given_reduction_and_emulator_are_used():
    case, emulator = correlated(), tl.GPEmulator(steps=5)
    reduction = tl.reduce(case.problem(), case.runs([0.5], 50), input_dim=4, output_dim=3)
    assert check(case, reduction=reduction).reduction is reduction
    check(case, emulator=emulator)
    assert emulator.errors.shape[1] == 3


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"budget": 5}, ValueError, "budget=5 is too small. Use at least 30"),
        ({"budget": 99.5}, ValueError, "budget must be a whole number"),
        ({"budget": None}, ValueError, "a Simulator needs a budget"),
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"emulator": "gp"}, TypeError, "emulator must be an nn.Module"),
        ({"runs": tl.Runs(randn(6, 9), randn(6, 5))}, ValueError, r"needs \(n, 6\)"),
        ({"reduction": tl.Reduction(tl.Subspace(4, 2), tl.Subspace(5, 2))}, ValueError, "is for 4 inputs"),
        ({"seed": -1}, ValueError, "seed"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(options, error, words):
    model = Counted(lambda x: x[:, :5])
    with pytest.raises(error, match=words):
        tl.solve(correlated().problem(tl.Simulator(model, batched=True)), **{"budget": 100, **options})
    assert model.rows == 0
