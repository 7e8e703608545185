import re

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchlis as tl
from benchmarks.problems import without_gradients
from tests.oracles import Linear, correlated, double, randn
from torchlis.assessment.check import displacement, likelihood_error, movement
from torchlis.runs.table import RunTable


class Offset(nn.Module):
    """The least-squares fit, plus an error."""

    def __init__(self, error):
        super().__init__()
        self.error = error

    def fit(self, inputs, outputs, *, weights=None):
        self.slope = torch.linalg.lstsq(nn.functional.pad(inputs, (1, 0), value=1), outputs).solution

    def forward(self, inputs):
        return self.slope[0] + inputs @ self.slope[1:] + self.error


def unreliable(problem, words, **options):
    with pytest.warns(UserWarning) as caught:
        posterior = tl.solve(problem, num_samples=200, seed=0, **options)
    assert posterior.diagnostics.verdict == "unreliable"
    assert words in " ".join(posterior.diagnostics.reasons) and any(words in str(w.message) for w in caught)


def test_a_biased_emulator_is_caught():
    unreliable(correlated().problem(), "disagree with the emulator", budget=100, emulator=Offset(1.0))


def test_a_reduction_that_drops_informed_directions_is_caught():
    case = correlated()
    reduction = tl.reduce(case.problem(), case.runs([0.5], 50), input_dim=3, output_dim=1)
    unreliable(case.problem(), "disagree with the emulator", budget=100, reduction=reduction)


def test_fewer_runs_than_informed_directions_are_not_called_good():
    unreliable(without_gradients(tl.examples.linear()), "Raise the budget", budget=40)


def test_data_that_the_model_cannot_fit_are_reported():
    case = correlated()
    unreliable(case._replace(data=case.data + 20 * randn(5, seed=9)).problem(), "miss the data", budget=100)


@pytest.mark.parametrize("gap", [0.0, 1.0])
def test_a_poor_emulator_neither_hides_nor_passes_for_understated_noise(gap):
    """Two measurements of one quantity differ by the gap, which no parameter can fit. The noise's sd is 0.05."""
    model = tl.Simulator(lambda x: (x + x**3).repeat(2))
    problem = tl.InverseProblem(model, Normal(0.0, 1.0), Normal(0.0, 0.05), [1.0, 1.0 + gap])
    with pytest.warns(UserWarning, match="disagree with the emulator"):
        facts = tl.solve(problem, budget=300, num_samples=200, emulator=Offset(10.0), seed=0).diagnostics
    assert facts.misfit > 3 and ("miss the data" in " ".join(facts.reasons)) == (gap > 0)


def test_a_posterior_where_the_model_fails_is_reported():
    problem = tl.InverseProblem(lambda x: x.masked_fill(x > 0.5, torch.nan), Normal(0.0, 1.0), Normal(0.0, 0.3), [0.5])
    unreliable(problem, "The model failed on", budget=600)


def test_the_measures_give_the_shift_that_a_known_error_causes():
    identity, count = torch.eye(4).double(), 4000
    case = Linear(3 * identity, torch.zeros(4).double(), identity, identity, double([1, 0, -1, 2]))
    problem, runs = case.problem(), case.runs([1.0], count)
    reduction = tl.reduce(problem, runs, input_dim=4, output_dim=4, alpha=1)
    likelihood = tl.ReducedLikelihood(problem, reduction, Offset(0.2)).fit(runs)
    shift = 0.2 * 3 / 10 / 10**-0.5  # the gain times the error, over the posterior's sd
    assert likelihood_error(likelihood, runs) == pytest.approx(shift, rel=3.3 / (2 * count) ** 0.5)
    # Equal steps have no scatter, so the factor that turns a median into an sd remains.
    assert displacement(likelihood, runs, runs.inputs) == pytest.approx(1.48 * shift, rel=3.3 / count**0.5)


def test_movement_is_the_shift_beyond_chance():
    first, second = randn(400, 200, seed=1), randn(400, 200, seed=2)
    assert movement(first, second, 200) ** 2 < 3.3 * (2 / 200) ** 0.5 / 200
    assert movement(first, second + 0.5, 200) == pytest.approx(0.5, abs=3.3 / 200)


@pytest.mark.parametrize("seed", range(3))
def test_noisy_runs_that_are_few_for_their_parameters_never_pass(seed):
    prior, data = Normal(torch.zeros(12), 1.0), randn(12)
    problem = tl.InverseProblem(lambda x: 3 * x + torch.randn_like(x), prior, Normal(0.0, 1.0), data, stochastic=True)
    with pytest.warns(UserWarning, match="too few to average that out"):
        posterior = tl.solve(problem, budget=70, num_samples=100, seed=seed)
    assert posterior.diagnostics.estimated_error >= (posterior.reduction.input.dim / 70) ** 0.5


def test_noisy_runs_that_are_few_for_their_outputs_never_pass_and_the_advice_is_enough():
    slope, prior = randn(2, 60), Normal(torch.zeros(2).double(), 1.0)
    noise, data = Normal(0.0, 1.0), randn(60, seed=1)
    problem = tl.InverseProblem(lambda x: x @ slope + torch.randn(len(x), 60), prior, noise, data, stochastic=True)
    with pytest.warns(UserWarning, match="too few to average that out"):
        posterior = tl.solve(problem, budget=150, num_samples=100, seed=0)
    advised = int(re.search(r"budget to about (\d+)", posterior.diagnostics.reasons[0])[1])
    assert (posterior.reduction.output.dim / advised) ** 0.5 < 0.21


def test_the_check_reads_fresh_runs_from_the_end_of_a_table_as_it_would_alone():
    case = correlated()
    problem, earlier, fresh = case.problem(), case.runs([0.5], 30), case.runs([1.0], 20)
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, earlier), Offset(0.2)).fit(earlier)
    table = RunTable(problem, earlier)
    for part in fresh[:5], fresh[5:]:
        table.add(part)
    assert likelihood_error(likelihood, fresh, table) == pytest.approx(likelihood_error(likelihood, fresh))
