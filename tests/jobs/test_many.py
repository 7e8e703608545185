"""`solve_many`, against closed forms and quadrature."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, StudentT

import torchlis as tl
from tests.oracles import Counted, assert_drawn_from, assert_matches_quadrature, correlated, double, moment_ess, randn
from torchlis.jobs.many.patches import patch_means
from torchlis.runs.runs import latest_outputs

CASE = correlated()
ROWS = CASE.data + 2 * randn(4, 3) @ CASE.matrix[:, :3].T
ROWS[1, [0, 3]] = torch.nan
ROWS[2, 1:] = torch.nan


def exact(row):
    kept = ~row.isnan()
    return CASE._replace(matrix=CASE.matrix[kept], noise=CASE.noise[kept][:, kept], data=row[kept]).posterior()


@pytest.fixture(scope="module")
def linear():
    model = Counted(CASE.forward)
    return model, tl.solve_many(CASE.problem(model), ROWS, budget=200, seed=0)


@pytest.mark.parametrize("row", range(3))
def test_each_row_gets_the_posterior_of_its_own_data_and_gaps(linear, row):
    posterior = linear[1][row]
    assert posterior.diagnostics.verdict == "approximate"
    assert_drawn_from(posterior.samples, exact(ROWS[row]), moment_ess(posterior))


def test_results_form_a_sequence_that_costs_no_runs_and_repeats(linear):
    model, results = linear
    spent = model.rows
    assert torch.equal(results[-1].samples, results[3:][0].samples)
    assert len(results) == 4 and model.rows == spent < 200 and f"{spent} model runs" in repr(results)
    with pytest.raises(IndexError, match="no result 4"):
        results[4]


def test_a_list_of_rows_or_a_mask_picks_results(linear):
    results = linear[1]
    for index in [2], torch.tensor([-2]), torch.arange(4) == 2:
        (posterior,) = results[index]
        assert torch.allclose(posterior.problem.observation, ROWS[2], equal_nan=True)


def test_a_result_is_checked_by_runs_of_its_own_which_the_emulator_has_not_seen(linear):
    results = linear[1]
    checks = [results[row].realizations for row in (0, 1)]
    assert all(len(runs) == 8 and runs.ids.min() >= len(results.shared.inputs) for runs in checks)
    assert not torch.isin(checks[0].ids, checks[1].ids).any()
    assert all(torch.equal(latest_outputs(results[row].runs), checks[row].outputs) for row in (0, 1))


@pytest.mark.slow
def test_a_result_predicts_its_gaps_and_is_saved_like_any_other(linear, tmp_path):
    posterior = linear[1][1]
    assert torch.allclose(posterior.predict(seed=0), CASE.forward(posterior.samples), atol=1e-4)
    tl.save(posterior, tmp_path / "row.safetensors")
    loaded = tl.load(tmp_path / "row.safetensors")
    reduced = posterior.reduction(posterior.samples[:5])
    assert torch.allclose(loaded.likelihood(reduced), posterior.likelihood(reduced))


@pytest.mark.slow
def test_outputs_that_the_parameters_never_move_do_not_shift_a_row_with_gaps():
    constant = double([5, -7, 3, 9, -4])
    noise = MultivariateNormal(torch.ones(5).double(), CASE.noise)
    problem = tl.InverseProblem(lambda x: CASE.forward(x) + constant, CASE.problem().prior, noise, CASE.data)
    posterior = tl.solve_many(problem, ROWS + constant + 1, budget=200, seed=0)[1]
    assert_drawn_from(posterior.samples, exact(ROWS[1]), moment_ess(posterior))


@pytest.mark.slow
def test_rows_that_the_budget_cannot_check_say_so_and_are_still_served():
    rows = ROWS[[0]].expand(10_000, -1)
    results = tl.solve_many(CASE.problem(), rows, budget=60, seed=0)
    posterior = results[17]
    assert posterior.diagnostics.verdict == "unchecked" and "240000" in posterior.diagnostics.reasons[0]
    assert_drawn_from(posterior.samples, exact(rows[0]), moment_ess(posterior))


@pytest.mark.slow
def test_a_row_that_the_model_cannot_fit_is_unreliable_and_spoils_no_other():
    rows = torch.stack([ROWS[0], ROWS[0] + 30 * torch.linalg.svd(CASE.matrix).U[:, -1]])
    results = tl.solve_many(CASE.problem(), rows, budget=100, seed=0)
    with pytest.warns(UserWarning, match=r"unreliable. The draws miss the data.*call solve\(posterior.problem"):
        results[1]
    assert results[0].diagnostics.verdict == "approximate"


@pytest.mark.slow
def test_a_checkpoint_keeps_the_runs_of_an_executor(tmp_path):
    model = Counted(CASE.forward)
    with ThreadPoolExecutor(1) as pool:
        simulator = tl.Simulator(lambda x: model(torch.as_tensor(x)[None])[0].numpy(), executor=pool)
        first = tl.solve_many(CASE.problem(simulator), ROWS, budget=100, checkpoint=tmp_path)
        spent = model.rows
        second = tl.solve_many(CASE.problem(simulator), ROWS, budget=100, checkpoint=tmp_path)
        assert model.rows == spent and torch.equal(first[0].samples, second[0].samples)
        reversed_ = tl.solve_many(CASE.problem(simulator), ROWS.flip(0), budget=200, checkpoint=tmp_path)
    assert spent < model.rows <= 200 and reversed_[0].diagnostics.verdict == "approximate"


@pytest.mark.slow
def test_columns_are_matched_by_label_and_earlier_runs_are_free():
    known = CASE.problem()
    problem = tl.InverseProblem(CASE.forward, known.prior, known.noise, pd.Series(0.5, list("abcde")))
    table = pd.DataFrame(ROWS.numpy(), columns=list("abcde"))[list("edcba")]
    posterior = tl.solve_many(problem, table, budget=0, runs=CASE.runs([0.0], 30), seed=0)[1]
    assert posterior.diagnostics.model_runs == 0
    assert_drawn_from(posterior.samples, exact(ROWS[1]), moment_ess(posterior))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.T, r"shape \(5, 4\); expected \(m, 5\).*Transpose"),
        (ROWS[0], r"shape \(5,\); expected \(m, 5\)"),
        (ROWS.nan_to_num(torch.inf), "Inf in row 1, 2"),
        (ROWS * double([1, 1, 1, torch.nan])[:, None], "all NaN in row 3"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        tl.solve_many(CASE.problem(), rows, budget=100)


def test_a_problem_that_was_posed_with_all_the_rows_is_told_to_take_one():
    problem = tl.InverseProblem(CASE.forward, CASE.problem().prior, Normal(0.0, 1.0), ROWS)
    with pytest.raises(ValueError, match=r"Pose the problem with one row"):
        tl.solve_many(problem, ROWS, budget=100)


def test_observations_that_require_a_gradient_are_told_that_none_reaches_them():
    with pytest.warns(UserWarning, match="no gradient will reach them") as caught:
        tl.solve_many(CASE.problem(), ROWS.clone().requires_grad_(), budget=0, runs=CASE.runs([0.0], 30))
    assert caught[0].filename == __file__


def test_patches_are_the_groups_of_parameters_that_move_together_whatever_their_units():
    axes = torch.eye(4).double()
    slopes = torch.cat(
        [1e3 * (axes[0] + 0.01 * randn(50, 4)), 0 * axes, axes[1] + 0.01 * randn(9, 4), 1e-3 * axes[2:3]]
    )
    assert torch.allclose(patch_means(slopes.T, 3).amax(1), double([1, 1, 1, 0]), atol=0.01)


def test_what_one_emulator_cannot_serve_is_refused():
    noise = tl.ObservationModel(lambda outputs: StudentT(4.0, outputs))
    robust = tl.InverseProblem(CASE.forward, CASE.problem().prior, noise, CASE.data)
    for problem, name in (robust, "an ObservationModel"), (CASE.problem(stochastic=True), "a stochastic model"):
        with pytest.raises(ValueError, match=f"cannot take {name}. Call solve for each row"):
            tl.solve_many(problem, ROWS, budget=100)


@pytest.mark.slow
def test_curved_posteriors_and_one_with_two_modes_match_quadrature():
    def model(x):
        return torch.stack([x[..., 0] ** 2, x[..., 1] + 0.3 * x[..., 0] ** 2 + x[..., 1].tanh()], dim=-1)

    rows = double([[0.1, 0.5], [2.0, -1.0], [torch.nan, 1.0]])
    problem = tl.InverseProblem(model, Normal(torch.full((2,), 0.2).double(), 1.0), Normal(0.0, 0.2), rows[0])
    for row, posterior in zip(rows, tl.solve_many(problem, rows, budget=300, seed=0), strict=True):
        assert posterior.diagnostics.verdict == "approximate"
        assert_matches_quadrature(
            posterior,
            [torch.linspace(-5, 5, 600).double()] * 2,
            lambda x, row=row: -0.5 * (((row - model(x)) / 0.2).square().nansum(-1) + (x - 0.2).square().sum(-1)),
        )


@pytest.mark.slow
def test_rows_do_not_pass_where_the_emulator_cannot_learn_the_model():
    def model(x):
        return x[:, :3] + (40 * x.roll(1, 1)[:, :3] * x[:, 3:]).sin()

    problem = tl.InverseProblem(model, Normal(torch.zeros(6).double(), 1.0), Normal(0.0, 0.05), torch.zeros(3))
    with warnings.catch_warnings(action="ignore"):
        results = tl.solve_many(problem, model(randn(3, 6)), budget=100, seed=0)
        assert all("disagree with the emulator" in posterior.diagnostics.reasons[0] for posterior in results)


@pytest.mark.slow
def test_gradients_serve_more_parameters_than_the_budget_has_runs_and_count_against_it(tmp_path):
    case = correlated(inputs=300)
    rows = case.data + randn(2, 5)
    model = Counted(case.forward)
    posterior = tl.solve_many(case.problem(model), rows, budget=120, checkpoint=tmp_path, seed=0)[1]
    facts = posterior.diagnostics
    assert facts.verdict == "approximate" and facts.model_gradients and facts.model_runs == model.rows
    assert facts.model_runs + facts.model_gradients <= 120
    assert_drawn_from(posterior.samples, case._replace(data=rows[1]).posterior(), moment_ess(posterior))
    again = tl.solve_many(case.problem(), rows, budget=120, checkpoint=tmp_path)[1]
    assert torch.equal(again.samples, posterior.samples) and again.diagnostics == facts
    assert not tl.solve_many(case.problem(), rows, budget=120, gradients=False, seed=0).gradients


@pytest.mark.slow
def test_the_derivatives_of_earlier_runs_are_free():
    case = correlated(inputs=40)
    x = case.runs([0.0], 12).inputs
    runs = tl.Runs(x, case.forward(x), jacobians=case.matrix.expand(12, -1, -1))
    posterior = tl.solve_many(case.problem(), case.data[None], budget=0, runs=runs, seed=0)[0]
    assert_drawn_from(posterior.samples, case.posterior(), moment_ess(posterior))


def test_gradients_that_are_asked_for_must_exist():
    with pytest.raises(ValueError, match=r"carry no gradients\. Leave gradients=True out"):
        tl.solve_many(CASE.problem(lambda x: CASE.forward(x).detach()), ROWS, budget=100, gradients=True)
