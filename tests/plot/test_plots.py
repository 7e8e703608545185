import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import Counted, correlated

NAME = "<b>$\\oops$</b>"
PANELS = {"spectra": 2, "directions": 1, "marginals": 6, "bands": 1, "pairs": 3, "fit": 2, "emulator": 2, "progress": 2}


@pytest.fixture(scope="module")
def posterior():
    case = correlated()
    prior = {NAME: Normal(case.mean[0], 1.0), "rest": Normal(case.mean[1:], 1.0)}
    data = case.data.index_fill(0, torch.tensor(2), torch.nan)
    return tl.solve(tl.InverseProblem(case.forward, prior, Normal(0.0, 1.0), data), budget=100, seed=0)


@pytest.mark.parametrize("name", PANELS)
def test_each_plot_has_labelled_axes_and_draws_into_ours_or_the_users(name, posterior):
    figure = getattr(tl.plot, name)(posterior)
    assert len(figure.axes) == PANELS[name] and figure.canvas.manager is None  # so it can never pop up
    assert all(axes.get_xlabel() and axes.get_ylabel() and axes.has_data() for axes in figure.axes)
    assert figure._repr_png_().startswith(b"\x89PNG")
    own = Figure()
    assert getattr(tl.plot, name)(posterior, ax=own.subplots(1, PANELS[name])) is own
    assert all(axes.has_data() for axes in own.axes)


def test_no_plot_and_no_report_runs_the_model(posterior, tmp_path, monkeypatch):
    monkeypatch.setattr(posterior.problem, "forward", model := Counted(posterior.problem.forward))
    for name in *PANELS, "predictions":
        getattr(tl.plot, name)(posterior)
    tl.plot.field(posterior, shape=(2, 3))
    tl.report(posterior, tmp_path / "report.html")
    assert model.rows == 0


def test_the_plots_show_the_numbers_that_they_name(posterior):
    assert np.allclose(tl.plot.bands(posterior).axes[0].lines[0].get_ydata(), np.median(posterior.samples.numpy(), 0))
    reduced = posterior.reduction(posterior.samples).detach()
    assert np.allclose(tl.plot.pairs(posterior).axes[1].lines[0].get_xydata(), reduced[:, [0, 2]].numpy())
    assert np.allclose(*tl.plot.emulator(posterior).axes[0].lines[0].get_data(), atol=1e-3)  # the model is linear
    misfits = (posterior.runs.outputs - posterior.problem.observation).square().nanmean(1).sqrt().numpy()
    assert all(
        np.allclose(line.get_ydata(), misfits[line.get_xdata() - 1])
        for line in tl.plot.progress(posterior).axes[0].lines[:-1]
    )


def test_a_spectrum_goes_on_beyond_the_chosen_dimension():
    case = correlated()
    cut, whole = (tl.reduce(case.problem(), case.runs([0.0], 20), input_dim=r, output_dim=r) for r in (1, 3))
    for axes, layer in zip(tl.plot.spectra(cut).axes, whole.children(), strict=True):
        kept, rest, edge = axes.lines
        assert (
            np.allclose([*kept.get_ydata(), *rest.get_ydata()[:2]], layer.spectrum.numpy())
            and edge.get_xdata()[0] == 1.5
        )


def test_a_field_is_drawn_as_images():
    posterior = tl.solve(tl.examples.blur(side=6, sensors=2, nonlinearity=0), budget=100, seed=0)
    images = [axes.images[0].get_array() for axes in tl.plot.field(posterior).axes if axes.images]
    assert np.allclose(images[1].T.flatten(), posterior.mean.numpy()) and np.allclose(
        images[2].T.flatten(), posterior.std.numpy()
    )
    assert sum(len(axes.images) for axes in tl.plot.directions(posterior, count=2).axes) == 2


def test_a_notebook_gets_a_table_with_names_escaped(posterior):
    page = posterior._repr_html_()
    assert "<td>&lt;b&gt;$\\oops$&lt;/b&gt;</td>" in page and f"<td>{posterior.mean[0]:.5g}</td>" in page


def test_bad_arguments_name_the_mend(posterior):
    with pytest.raises(ValueError, match=r"Did you mean 'rest\[\d\]'"):
        tl.plot.marginals(posterior, ["rest"])
    with pytest.raises(ValueError, match="3 panels, but ax= holds 1"):
        tl.plot.pairs(posterior, ax=Figure().subplots())
    with pytest.raises(ValueError, match="Pass shape="):
        tl.plot.field(posterior)
