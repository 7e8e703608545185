import datetime

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import Linear, assert_drawn_from, double, randn

NAMES, WELLS = ["rate", "depth", "shift"], [f"w{number}" for number in range(8, 13)]  # as text, w10 comes before w8
MATRIX, SCALES = randn(5, 3), double([0.1, 0.2, 0.3, 0.4, 0.5])
CASE = Linear(MATRIX, double([1, 2, 3]), torch.eye(3).double(), SCALES.square().diag(), MATRIX @ double([2, 1, 3]))
PRIOR = {name: Normal(mean, 1.0) for name, mean in zip(NAMES, CASE.mean, strict=True)}
DATA, NOISE = pd.Series(CASE.data.numpy(), WELLS), Normal(0.0, SCALES)
FORMS = {"series": lambda values: values, "dict": dict, "xarray": lambda values: xr.DataArray(values, dims="well")}
forms = st.sampled_from(list(FORMS.values()))


def heads(x):
    return pd.Series(MATRIX.numpy() @ x, WELLS)


def frames(count=12):
    x = CASE.mean + randn(count, 3)
    return pd.DataFrame(x.numpy(), columns=NAMES), pd.DataFrame(CASE.forward(x).numpy(), columns=WELLS)


def calibrated(model, prior=PRIOR, noise=NOISE, data=DATA):
    return tl.calibrate(tl.InverseProblem(model, prior, noise, data), ensemble_size=4, alphas=[0.1], budget=8, seed=0)


@given(st.permutations(WELLS), st.permutations(WELLS), forms, forms)
def test_permuting_the_models_outputs_or_the_noise_changes_nothing(outputs, scales, model_form, data_form):
    noise = {well: Normal(0.0, SCALES[WELLS.index(well)]) for well in scales}
    runs = calibrated(tl.Simulator(lambda x: model_form(heads(x)[outputs])), noise=noise, data=data_form(DATA))
    plain = calibrated(tl.Simulator(MATRIX.numpy().dot), data=CASE.data)
    assert torch.equal(runs.inputs, plain.inputs) and torch.equal(runs.outputs, plain.outputs)


@given(st.permutations(NAMES), st.permutations(WELLS), forms)
def test_permuting_the_prior_and_the_observation_leaves_the_posterior(names, wells, form):
    def model(x):
        return dict(zip(WELLS, CASE.forward(x[:, [names.index(name) for name in NAMES]]).T, strict=True))

    noise = {well: Normal(0.0, scale) for well, scale in zip(WELLS, SCALES, strict=True)}
    problem = tl.InverseProblem(model, {name: PRIOR[name] for name in names}, noise, form(DATA[wells]))
    expected = CASE.posterior().mean[[NAMES.index(name) for name in names]]
    assert torch.allclose(tl.metrics.linear_posterior(problem).mean, expected)


@given(st.permutations(NAMES), st.permutations(WELLS), st.permutations(range(12)))
def test_permuting_the_columns_or_rows_of_earlier_runs_changes_nothing(names, wells, rows):
    problem, (inputs, outputs) = tl.InverseProblem(None, PRIOR, NOISE, DATA), frames()
    index = [f"run {row}" for row in range(12)]
    labelled = tl.Runs(inputs.set_axis(index)[names], outputs.set_axis(index)[wells].iloc[rows])
    plain = tl.Runs(inputs.to_numpy(), outputs.to_numpy())
    assert torch.equal(*(tl.reduce(problem, runs, gradients="linearized").input.basis for runs in (labelled, plain)))


def test_a_named_model_that_returns_a_dict_gives_the_linear_posterior():
    def model(x):
        return {"unused": 1.0, **heads([x[name] for name in NAMES]).sort_index()}

    posterior = tl.solve(tl.InverseProblem(tl.Simulator(model, named=True), PRIOR, NOISE, DATA), budget=60, seed=0)
    assert_drawn_from(posterior.samples, CASE.posterior(), posterior.diagnostics.ess / 2)


@pytest.mark.parametrize("batched", [False, True])
def test_a_named_model_gets_each_part_in_its_shape(batched):
    def model(x):
        assert np.shape(x["field"])[batched:] == (2, 3) and np.ndim(x["rate"]) == batched
        return {"b": x["field"][..., 1, :], "a": x["rate"]}

    prior, data = {"rate": Normal(0.0, 1.0), "field": Normal(torch.zeros(2, 3), 1.0)}, {"a": 0.0, "b": [0, 0, 0]}
    runs = calibrated(tl.Simulator(model, named=True, batched=batched), prior, Normal(0.0, 1.0), data)
    assert torch.equal(runs.outputs, runs.inputs[:, [0, 4, 5, 6]].double())


def test_a_grid_of_outputs_is_matched_when_it_is_transposed_and_its_dates_have_another_type():
    days, values = pd.date_range("2020-01-01", periods=3), np.arange(6.0).reshape(3, 2)
    data = xr.DataArray(values, {"day": days, "well": ["a", "b"]})
    index = pd.MultiIndex.from_product([["a", "b"], [day.date() for day in days]], names=["well", "day"])
    assert isinstance(index[0][1], datetime.date)
    for result in data.T[::-1], pd.Series(values.T.flatten(), index):
        runs = calibrated(tl.Simulator(lambda x, result=result: result + 0 * x[0]), noise=Normal(0.0, 1.0), data=data)
        assert runs.outputs[0].tolist() == values.flatten().tolist()


def test_a_block_of_noise_covers_a_named_array():
    block = MultivariateNormal(torch.zeros(4).double(), CASE.noise[1:, 1:])
    data = {"first": CASE.data[0], "rest": CASE.data[1:]}
    problem = tl.InverseProblem(CASE.forward, PRIOR, {"rest": block, "first": Normal(0.0, SCALES[0])}, data)
    assert torch.allclose(tl.metrics.linear_posterior(problem).mean, CASE.posterior().mean)


def test_the_series_in_a_scipy_prior_are_matched():
    prior = stats.norm(pd.Series({"a": 0.0, "b": 100.0}), pd.Series({"b": 10.0, "a": 1e-3}))
    inputs = calibrated(tl.Simulator(np.copy), prior, Normal(0.0, 1e3), [0, 0]).inputs
    assert inputs[:, 0].abs().max() < 0.01 and inputs[:, 1].std() > 1


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (lambda x: heads(x).rename(str.upper), {}, "no label 'w8'.*'W8'"),
        (lambda x: heads(x).set_axis(["w9", "w9", "w10", "w11", "w12"]), {}, "'w9' more than once"),
        (lambda x: heads(x).reset_index(drop=True)[::-1], {"data": DATA.reset_index(drop=True)}, "another order"),
        (heads, {"noise": {"w8": Normal(0.0, 1.0)}}, "no entry for the observation 'w9'"),
        (heads, {"noise": {"w8": Normal(0.0, 1.0)}, "data": CASE.data}, "observation has none"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(model, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        calibrated(tl.Simulator(model), **options)


def test_told_outputs_are_matched_by_their_columns_and_their_ids():
    def told(form):
        inversion = tl.Inversion(tl.InverseProblem(None, PRIOR, NOISE, DATA), budget=30, seed=0)
        ids, inputs = inversion.ask()
        for arguments in form(ids, pd.DataFrame(CASE.forward(inputs).numpy(), ids.tolist(), WELLS)):
            inversion.tell(*arguments)
        return inversion.ask()[1]

    plain = told(lambda ids, table: [(ids, table.to_numpy())])
    assert torch.equal(plain, told(lambda ids, table: [(ids, table.iloc[::-1, ::-1])]))
    assert torch.equal(plain, told(lambda ids, table: [(ids, table.iloc[:, ::-1].to_dict("records"))]))
    assert torch.equal(plain, told(lambda ids, table: [(id, row[::-1]) for id, row in table.iterrows()]))
    assert torch.equal(plain, told(lambda ids, table: [(id, dict(row[::-1])) for id, row in table.iterrows()]))


@pytest.mark.parametrize(
    ("prior", "data", "words"),
    [
        (PRIOR, DATA.mask(DATA.index == "w9"), "observes other outputs"),
        (PRIOR, DATA.mask(DATA.index == "w8")[["w8", *WELLS[:0:-1]]], "another order"),
        (dict(reversed(PRIOR.items())), DATA.mask(DATA.index == "w8"), "names of the parameters"),
    ],
)
def test_a_saved_reduction_is_not_applied_by_position_to_other_entries(prior, data, words, tmp_path):
    first = tl.InverseProblem(None, PRIOR, NOISE, DATA.mask(DATA.index == "w8"))
    tl.save(tl.reduce(first, tl.Runs(*frames()), gradients="linearized"), tmp_path / "reduction")
    with pytest.raises(ValueError, match=words):
        tl.ReducedLikelihood(tl.InverseProblem(None, prior, NOISE, data), tl.load(tmp_path / "reduction"), "auto")


def test_a_layer_matches_the_columns_of_a_table():
    problem, (inputs, outputs) = tl.InverseProblem(None, PRIOR, NOISE, DATA), frames()
    reduction = tl.reduce(problem, tl.Runs(inputs, outputs), gradients="linearized")
    assert torch.equal(reduction(inputs.iloc[:, ::-1]), reduction(inputs.to_numpy()))
    assert torch.equal(reduction.output(DATA[::-1]), reduction.output(CASE.data))


def test_runs_keep_their_labels_when_saved_and_added(tmp_path):
    inputs, outputs = frames()
    tl.save(tl.Runs(inputs.iloc[:, ::-1], outputs.iloc[:, ::-1]), tmp_path / "runs")
    both = tl.Runs(inputs, outputs) + tl.load(tmp_path / "runs")
    assert torch.equal(*both.inputs.chunk(2)) and torch.equal(*both.outputs.chunk(2))


def test_a_checkpoint_refuses_an_observation_with_other_labels(tmp_path):
    tl.Inversion(tl.InverseProblem(None, PRIOR, NOISE, DATA), budget=30, checkpoint=tmp_path).close()
    with pytest.raises(ValueError, match="labels of the outputs"):
        tl.Inversion(tl.InverseProblem(None, PRIOR, NOISE, DATA.set_axis(WELLS[::-1])), budget=30, checkpoint=tmp_path)
