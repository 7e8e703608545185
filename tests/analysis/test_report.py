import base64
import io
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import double, randn
from tests.pest_cases import write_case
from torchlis.analysis import pictures
from torchlis.analysis.report import report
from torchlis.cli.pest_file import PestFile
from torchlis.cli.results import write_results

pytestmark = pytest.mark.slow
SCRIPT, FORMULA, IMAGE = "<script>alert(1)</script>", "=1+1", '"><img src=x onerror=alert(1)> $\\oops$ {{ 1 }} 井'
TAGS = "html head meta title style body h1 h2 section p div table thead tbody tr th td figure figcaption img"


class Page(HTMLParser):
    """The tags of a file with their attributes, and the text of each."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        if text.strip():
            self.texts.setdefault(self.tags[-1][0], []).append(text)


@pytest.fixture(scope="module")
def posterior():
    def model(x):
        return torch.cat([x[:, :1].expand(-1, 8), x[:, 1:4], 3 * x[:, :1]], 1)

    prior = {SCRIPT: Normal(double(0), 1.0), IMAGE: tl.FieldPrior((6, 4), length_scale=0.5), "held": 1.0}
    data = {IMAGE: 0.1 * randn(8) + 0.9 * torch.eye(8)[2], FORMULA: [0.1, 0.2, 0.3], SCRIPT: float("nan")}
    return tl.solve(tl.InverseProblem(model, prior, Normal(0.0, 0.1), data), budget=100, num_samples=200, seed=0)


@pytest.fixture(scope="module")
def page(posterior, tmp_path_factory):
    report(posterior, str(path := tmp_path_factory.mktemp("report") / "new folder" / "report.html"))
    return Page(path)


def test_the_verdict_comes_first_and_the_numbers_are_the_posteriors(posterior, page):
    titles = "The fit to the data, Conflicts, Parameters, Fields, Forecasts, Where the runs went, Versions and settings"
    assert page.texts["h2"] == ["Verdict: approximate", *titles.split(", ")]
    assert page.texts["p"][0] in posterior._repr_html_()
    assert page.texts["p"][1].startswith("One observation conflicts")
    assert any(text.startswith(f"{IMAGE}[2] is ") and "sd above" in text for text in page.texts["p"])
    cells = page.texts["td"]
    means = [float(cells[place + 1]) for place, cell in enumerate(cells) if cell == SCRIPT]
    assert means == pytest.approx([float(posterior.mean[0]), 3 * float(posterior.mean[0])], rel=1e-3)


def test_names_stay_text_and_nothing_is_loaded(page):
    assert {SCRIPT, FORMULA, IMAGE} <= set(page.texts["td"]) and {tag for tag, _ in page.tags} == set(TAGS.split())
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 6 and f"The field {IMAGE}." in [image["alt"] for image in images]
    for image in images:
        kind, data = image["src"].split(",")
        assert set(image) == {"src", "alt"} and kind == "data:image/png;base64"
        assert imread(io.BytesIO(base64.b64decode(data))).std() > 0


def test_a_field_among_other_parameters_is_drawn_as_its_map(posterior, monkeypatch):
    monkeypatch.setattr(pictures, "picture", lambda figure, caption: figure)
    (figure,) = pictures.field_pictures(posterior, [IMAGE])
    mean, std = (torch.tensor(axes.images[0].get_array().T) for axes in figure.axes if axes.images)
    cells = posterior[IMAGE].reshape(-1, 6, 4)
    assert torch.allclose(mean, cells.mean(0)) and torch.allclose(std, cells.std(0))


def test_an_unreliable_posterior_with_no_runs_says_both(posterior, tmp_path):
    facts = replace(posterior.diagnostics, verdict="unreliable", reasons=("It <b>failed</b>.",))
    report(replace(posterior, diagnostics=facts, runs=posterior.runs[:0], forecaster=None), tmp_path / "report.html")
    first, reason, _, fit, *_ = Page(tmp_path / "report.html").texts["p"]
    assert first.startswith("Do not rely") and reason == "It <b>failed</b>." and "it has 0" in fit


def test_bad_arguments_name_the_mend(posterior, tmp_path):
    with pytest.raises(IsADirectoryError, match="Give the name of a file"):
        report(posterior, tmp_path)
    with pytest.raises(TypeError, match="path must be the name of a file"):
        report(posterior, None)
    with pytest.raises(TypeError, match=r"must be a torchlis\.Posterior"):
        report("report.html", posterior)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of the case's own options, and of its fit
def test_a_pest_case_is_reported_in_its_own_names_units_and_groups(tmp_path):
    file = PestFile(write_case(tmp_path))
    problem = file.problem(tl.Simulator(lambda x: np.array([100 + x[0], x[1], 5.0, 6.0])))
    posterior = tl.solve(
        problem, budget=40, num_samples=100, seed=0, checkpoint=tmp_path / "checkpoint", **file.options
    )
    write_results(posterior, file, tmp_path)
    cells, samples = Page(tmp_path / "report.html").texts["td"], pd.read_csv(tmp_path / "samples.csv")
    labels = list(problem.whitened.names())
    assert any(label.startswith("log10(") for label in labels) and len(labels) < len(samples.columns)
    for name in (label.removeprefix("log10(").removesuffix(")") for label in labels):
        assert float(cells[cells.index(name) + 1]) == pytest.approx(samples[name].mean(), rel=1e-4)
    assert {file.groups[0], "case.pst"} <= set(cells)


def test_of_many_parameters_the_informed_one_leads_and_chance_is_not_taken_for_more(tmp_path):
    prior = {f"p{index}": Normal(double(0), 1.0) for index in range(200)}
    problem = tl.InverseProblem(lambda x: x[:, 77:78], prior, Normal(0.0, 0.1), [1.0])
    posterior = tl.solve(problem, budget=60, seed=0)
    report(posterior, tmp_path / "report.html")
    texts = Page(tmp_path / "report.html").texts
    first, *others = (int(cell[:-1]) for cell in texts["td"] if cell.endswith("%"))
    chance = int(re.search(r"about (\d+)% can be chance", " ".join(texts["p"]))[1])
    second_by_chance = 100 * tl.analysis.information(posterior)["narrowing"].nlargest(3).iloc[-1]
    assert first == pytest.approx(90, abs=1.5) and len(others) <= 1 and chance < 3 * second_by_chance


def test_a_field_on_points_is_mapped_and_a_constant_is_no_forecast(tmp_path, monkeypatch):
    def model(x):
        return {"seen": x[:, :3], "sum": x.sum(1), "closed": 0 * x[:, 0]}

    points = randn(20, 2)
    data = {"seen": [0.1, 0.2, 0.3], "sum": np.nan, "closed": np.nan}
    problem = tl.InverseProblem(model, {"k": tl.FieldPrior.on_points(points, length_scale=1.0)}, Normal(0.0, 0.1), data)
    posterior = tl.solve(problem, budget=80, num_samples=100, seed=0)
    report(posterior, tmp_path / "report.html")
    cells = Page(tmp_path / "report.html").texts["td"]
    assert "sum" in cells and "closed" not in cells and not posterior.predict(outputs="closed").any()
    monkeypatch.setattr(pictures, "picture", lambda figure, caption: figure)
    (dots,) = pictures.field_pictures(posterior, ["k"])[0].axes[0].collections
    assert np.allclose(dots.get_offsets(), points) and np.allclose(dots.get_array(), posterior["k"].mean(0), atol=1e-6)
