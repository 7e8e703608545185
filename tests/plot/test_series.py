"""Plots of outputs that have names, groups and series."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

import torchlis as tl

DATES = pd.date_range("2020-01-01", periods=3)
SLOPES = torch.tensor([1.0, 2, 3, 11, 12, 13, 0.01, 0.02]).double()


def solved(data, slopes=SLOPES):
    problem = tl.InverseProblem(lambda x: x * slopes, Normal(torch.zeros(1).double(), 1.0), Normal(0.0, 0.1), data)
    return tl.solve(problem, budget=40, num_samples=100, seed=0)


@pytest.fixture(scope="module")
def posterior():
    heads = pd.DataFrame(SLOPES[:6].reshape(2, 3).numpy(), index=["east", "west"], columns=DATES)
    return solved({"head": heads, "$drawdown": [0.01, np.nan]})


def joined(axes):
    return [line.get_ydata() for line in axes.lines if line.get_linestyle() == "-"]


def test_each_group_has_a_panel_and_each_well_a_line_along_its_dates(posterior):
    heads, drawdowns = (figure := tl.plot.predictions(posterior)).axes
    median = np.median(posterior.samples.numpy())
    assert (heads.get_title(), drawdowns.get_title()) == ("head", "$drawdown") and drawdowns.get_ylim()[1] < 0.1
    assert np.allclose(joined(heads), median * SLOPES[:6].reshape(2, 3).numpy())
    assert np.array_equal(heads.lines[0].get_xdata(), DATES.to_numpy())
    assert [label.get_text() for label in drawdowns.get_xticklabels()] == ["$drawdown[0]", "$drawdown[1]"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "fit, 90%",
        "median",
        "data",
        "forecast, 90%",
    ]
    assert figure._repr_png_()


def test_series_with_no_labels_are_told_apart_by_their_repeated_positions():
    posterior = solved(SLOPES)
    (axes,) = tl.plot.predictions(posterior, range(6), along=[0, 1, 2, 0, 1, 2]).axes
    assert np.allclose(joined(axes), np.median(posterior.samples.numpy()) * SLOPES[:6].reshape(2, 3).numpy())


def test_the_fit_has_values_and_residuals_for_each_group(posterior):
    axes = tl.plot.fit(posterior).axes
    assert [each.get_title() for each in axes] == ["head", "head", "$drawdown", "$drawdown"]
    assert np.allclose(axes[2].lines[0].get_ydata(), 0.01 - 0.1 * axes[3].lines[0].get_ydata())


def test_the_users_own_axes_take_all_groups(posterior):
    assert len(tl.plot.predictions(posterior, ax=Figure().subplots()).axes[0].lines[-1].get_ydata()) == 8
    assert len(tl.plot.fit(posterior, ax=Figure().subplots(2)).axes[1].lines[0].get_ydata()) == 7


def test_of_many_groups_those_with_data_are_drawn_and_the_rest_are_counted():
    figure = tl.plot.predictions(solved({f"g{i}": [1.0 if i == 13 else np.nan] for i in range(14)}, torch.ones(14)))
    assert figure.axes[0].get_title() == "g13" and figure.get_supxlabel() == "These are 12 of 14 groups."


def test_labels_as_pest_has_them_get_an_axis_for_each_kind_and_a_line_for_each_well():
    names = [f"head_{well}_{day:%Y%m%d}" for well in (1, 2) for day in DATES] + ["drawdown_1", "drawdown_2"]
    posterior = solved(dict(zip(names, SLOPES.tolist(), strict=True)))
    heads, drawdowns = tl.plot.predictions(posterior).axes
    assert (heads.get_title(), drawdowns.get_title()) == ("head", "drawdown") and drawdowns.get_ylim()[1] < 0.1
    assert np.allclose(joined(heads), np.median(posterior.samples.numpy()) * SLOPES[:6].reshape(2, 3).numpy())
    assert np.array_equal(heads.lines[0].get_xdata(), DATES.to_numpy())
