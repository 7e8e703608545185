import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal

import torchlis as tl
from tests.oracles import assert_drawn_from, borehole, correlated, double, randn
from torchlis.design.schedules import kovachki_stuart_step, misfit_step
from torchlis.linalg.kalman import transform_ensemble


@given(st.integers(3, 12), st.integers(1, 8), st.floats(1e-3, 1), st.integers(0, 99))
def test_the_transform_gives_the_kalman_update_of_the_ensembles_moments(size, dim, step, seed):
    members, matrix, data = randn(size, dim, seed=seed), randn(4, dim, seed=seed + 1), randn(4, seed=seed + 2)
    moved, spread = transform_ensemble(members, members @ matrix.T, data, step), torch.atleast_2d(members.T.cov())
    gain = spread @ matrix.T @ (matrix @ spread @ matrix.T + torch.eye(4).double() / step).inverse()
    assert torch.allclose(moved.mean(0), members.mean(0) + gain @ (data - matrix @ members.mean(0)))
    assert torch.allclose(moved.T.cov(), spread - gain @ matrix @ spread)


def test_the_steps_agree_with_a_hand_calculation():
    outputs, data = double([[1.0], [3.0]]), double([0.0])
    assert misfit_step(outputs, data) == pytest.approx(0.25)  # Φ = ½ and 9/2: max(0.5 / 2.5, √(0.5 / 8))
    assert kovachki_stuart_step(outputs, data) == pytest.approx(5**-0.5)  # D = [[−1, −3], [1, 3]] / 2


@pytest.mark.parametrize("schedule", ["misfit", "kovachki-stuart", "fixed"])
@pytest.mark.parametrize("method", ["etki", "eki", "redraw", "auto"])
def test_a_large_ensemble_follows_the_tempered_posteriors(method, schedule):
    case, size = correlated(), 3000
    runs = tl.calibrate(case.problem(), ensemble_size=size, method=method, alphas=[0.3, 1], schedule=schedule, seed=0)
    assert (len(runs.levels) == 3) == (schedule == "fixed")
    for alpha in 0, 0.3, 1:
        # A Kalman gain from an ensemble is itself in error, by as much again for each sd that the mean moves.
        shift = torch.linalg.solve(case.prior, case.posterior(alpha).mean - case.mean) @ (
            case.posterior(alpha).mean - case.mean
        )
        assert_drawn_from(
            runs.select(alpha=alpha).inputs, case.posterior(alpha), size / (1 + shift + (method == "eki"))
        )


def test_redraw_leaves_the_span_of_a_small_ensemble_and_etki_does_not():
    case = correlated(inputs=20, outputs=6, rank=6)
    made = {m: tl.calibrate(case.problem(), ensemble_size=8, method=m, seed=0).inputs for m in ("etki", "redraw")}
    ranks = {m: int(torch.linalg.matrix_rank(x - x.mean(0), rtol=1e-8)) for m, x in made.items()}
    assert ranks == {"etki": 7, "redraw": 20}


def test_auto_follows_a_curved_ridge_that_redraw_falls_off():
    problem = tl.examples.magnetotelluric()

    def misfit(method):
        alphas = [0, *torch.logspace(-3, 0, 8).tolist()]
        runs = tl.calibrate(problem, method=method, alphas=alphas, schedule="fixed", seed=0).select(alpha=1)
        return ((runs.outputs - problem.observation) / problem.noise.stddev).square().mean(1).median()

    assert misfit("auto") < misfit("redraw") / 2


def test_failed_members_are_replaced():
    case = correlated()
    problem = case.problem(lambda x: case.forward(x).masked_fill(torch.rand(len(x), 1) < 0.3, torch.nan))
    with pytest.warns(UserWarning, match="were left out"):
        runs = tl.calibrate(problem, ensemble_size=40, seed=0)
    assert len(runs.select(alpha=1)) == 40


@pytest.mark.parametrize("make", [correlated, pytest.param(borehole, marks=[pytest.mark.slow, pytest.mark.long])])
def test_nuts_draws_the_tempered_posteriors(make):
    case = make()
    runs = tl.sample_tempered(case.problem(), [0, 0.2, 1], num_samples=800, seed=0)
    assert torch.allclose(runs.outputs, case.forward(runs.inputs))
    for alpha in 0, 0.2, 1:  # the chains run until their ESS is 0.3 of the draws
        assert_drawn_from(runs.select(alpha=alpha).inputs, case.posterior(alpha), 240 if alpha else 800)


def test_the_monte_carlo_check_tells_levels_apart():
    case = correlated()
    with pytest.raises(AssertionError):
        assert_drawn_from(case.runs([0.5], 800).inputs, case.posterior(), 240)
    with pytest.raises(AssertionError):
        assert_drawn_from(randn(800, 2) + 0.35, MultivariateNormal(double([0, 0]), torch.eye(2).double()), 240)


def test_each_stage_is_fixed_by_its_seed_and_leaves_the_global_generator():
    problem, state = correlated().problem(), torch.get_rng_state()

    def stages():
        runs = tl.calibrate(problem, method="eki", seed=3) + tl.sample_tempered(problem, 1, num_samples=5, seed=3)
        reduction = tl.reduce(problem, runs, input_dim=2, output_dim=2)
        likelihood = tl.ReducedLikelihood(problem, reduction, tl.NeuralEmulator(steps=5, width=4)).fit(runs)
        return tl.sample(likelihood, num_samples=10, seed=3).samples

    assert torch.equal(stages(), stages())
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "words"),
    [({"method": "enkf"}, "'etki'"), ({"alphas": [2]}, r"\[0, 1\]"), ({"ensemble_size": 1}, "at least 3")],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        tl.calibrate(correlated().problem(), **options)


def test_nuts_on_a_simulator_names_the_way_out():
    with pytest.raises(ValueError, match="Use calibrate"):
        tl.sample_tempered(correlated().problem(tl.Simulator(sum)), [1])
