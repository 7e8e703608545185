import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import Linear, assert_drawn_from, double, randn

MATRIX, VALUE = randn(6, 3), -1.1
PRIOR = {"a": Normal(0.0, 1.0), "b": VALUE, "c": Normal(0.0, 1.0)}
DATA = MATRIX @ double([0.5, VALUE, 0.3])
FREE = Linear(
    MATRIX[:, ::2],
    torch.zeros(2).double(),
    torch.eye(2).double(),
    torch.eye(6).double() / 4,
    DATA - VALUE * MATRIX[:, 1],
)


def posed(model=None, prior=PRIOR):
    return tl.InverseProblem(model or tl.Simulator(MATRIX.numpy().dot), prior, Normal(0.0, 0.5), DATA)


def assert_right(posterior):
    assert (posterior.samples[:, 1] == posterior.samples.new_tensor(VALUE)).all() and posterior.std[1] == 0
    assert_drawn_from(posterior.samples[:, ::2], FREE.posterior(), min(posterior.diagnostics.ess, 1000) / 2)


@pytest.fixture(scope="module")
def posterior():
    return tl.solve(posed(), budget=60, seed=0)


def test_the_model_gets_a_fixed_value_with_all_its_digits(posterior):
    assert set(posterior.runs.inputs[:, 1].tolist()) == {VALUE} and posterior.diagnostics.verdict == "approximate"
    assert_right(posterior)


def test_a_fixed_parameter_is_saved_exported_and_drawn(posterior, tmp_path):
    tl.save(posterior, tmp_path / "posterior")
    loaded = tl.load(tmp_path / "posterior")
    assert torch.equal(loaded.samples, posterior.samples) and (loaded.to_arviz().posterior["b"] == VALUE).all()
    assert loaded.summary().splitlines()[-2].split() == ["b", "-1.1", "0", "-1.1", "-1.1"]
    for draw in tl.plot.marginals, tl.plot.bands, tl.plot.directions, tl.plot.pairs:
        draw(loaded)


@pytest.mark.parametrize("options", [{}, {"method": "pca"}, {"gradients": MATRIX}, {"gradients": "linearized"}])
def test_the_stages_see_only_the_free_parameters(options):
    problem = posed(lambda x: x.double() @ MATRIX.T)
    runs = tl.calibrate(problem, ensemble_size=10, alphas=[1], seed=0)
    reduction = tl.reduce(problem, runs, input_dim=2, output_dim=6, **options)
    assert reduction.input.full_dim == 2 and (reduction.lift(reduction(runs.inputs))[:, 1] == VALUE).all()


@pytest.mark.parametrize("model", [None, lambda x: x.double() @ MATRIX.T])
def test_a_fixed_parameter_does_not_keep_exact_chains_from_converging(model):
    posterior = tl.solve(posed(model), budget=5000 if model is None else None, exact=True, seed=0)
    assert posterior.diagnostics.verdict == "exact"
    assert_right(posterior)


def test_runs_with_another_value_of_a_fixed_parameter_are_refused(posterior):
    with pytest.raises(ValueError, match="fixed must have its value"):
        tl.solve(posed(prior=PRIOR | {"b": 2}), runs=posterior.runs, budget=30)
    with pytest.raises(ValueError, match="fixes other parameters"):
        tl.solve(posed(prior=PRIOR | {"a": 0, "b": Normal(0.0, 1.0)}), reduction=posterior.reduction, budget=30)


@pytest.mark.parametrize(
    ("prior", "words"),
    [({"a": 1, "b": np.float32(2)}, "fixes every parameter"), (PRIOR | {"b": np.nan}, "finite number")],
)
def test_a_prior_with_nothing_to_find_or_no_value_is_refused(prior, words):
    with pytest.raises(ValueError, match=words):
        posed(prior=prior)


def test_a_float32_prior_does_not_cost_a_numpy_model_its_precision():
    model, prior = tl.Simulator(lambda x: np.full(10, x[0] - 6712000)), {"northing": Normal(6712000.0, 20.0)}
    posterior = tl.solve(tl.InverseProblem(model, prior, Normal(0.0, 0.3), np.full(10, 3.2)), budget=40, seed=0)
    case = Linear(
        torch.ones(10, 1).double(), double([0]), double([[400]]), 0.09 * torch.eye(10).double(), double([3.2] * 10)
    )
    assert_drawn_from(posterior.samples - 6712000, case.posterior(), min(posterior.diagnostics.ess, 1000) / 2)
    mean, std, *_ = map(float, posterior.summary().splitlines()[-1].split()[1:])
    assert abs(mean - posterior.mean) < std / 10


def test_a_torch_model_that_is_too_coarse_for_its_posterior_is_warned_of():
    problem = tl.InverseProblem(lambda x: x - 6712000, Normal(6712000.0, 20.0), Normal(0.0, 0.3), [3.2])
    with pytest.warns(UserWarning) as caught:
        tl.solve(problem, budget=40, seed=0)
    assert any("float64" in str(warning.message) for warning in caught)
