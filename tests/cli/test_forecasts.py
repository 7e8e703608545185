import csv
from contextlib import nullcontext

import pytest
import torch

import torchlis as tl
from torchlis.cli import main

TOML = """budget = {}
seed = 0
parameters = [{{ name = "a", distribution = "normal", mean = 0, std = 1 }}]
observations = [{{ name = "now", value = 1, std = 1 }}, {{ name = "=later"{} }}]
"""


def table(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return header, torch.tensor([[float(cell) for cell in row] for row in rows], dtype=torch.float64)


def finish(folder, toml, *more):
    folder.mkdir()
    (folder / "problem.toml").write_text(toml)
    words = [str(folder / "problem.toml"), "--out", str(folder)]
    while main(["ask", *words, *more]) or (folder / "inputs.csv").exists():
        rows = (f"{id:.0f},{2 * a!r},{a!r}\n" for id, a in table(folder / "inputs.csv")[1].tolist())
        (folder / "told.csv").write_text("id,=later,now\n" + "".join(rows))
        main(["tell", *words, str(folder / "told.csv")])


@pytest.mark.slow
def test_a_forecast_is_written_and_its_runs_serve_the_job_that_observes_it(tmp_path, capsys):
    finish(first := tmp_path / "first", TOML.format(60, ""))
    (header, predicted), samples = table(first / "predictions.csv"), table(first / "samples.csv")[1]
    assert header == ["now", "'=later"] and torch.allclose(predicted, samples * torch.tensor([1, 2]), atol=1e-6)
    assert "=later" in (first / "summary.txt").read_text() and (first / "plots" / "predictions.png").is_file()
    finish(second := tmp_path / "second", TOML.format(10, ", value = 4, std = 1"), "--runs", str(first))
    posterior = tl.load(second / "posterior.safetensors")
    assert posterior.diagnostics.model_runs <= 10 and posterior.diagnostics.verdict == "approximate"
    assert abs(posterior.mean - 9 / 6) < 4 / (6 * posterior.diagnostics.ess) ** 0.5
    for source, words in (second, "own folder"), (tmp_path, "Finish that job"):
        with pytest.raises(SystemExit):
            main(["ask", str(second / "problem.toml"), "--out", str(second), "--runs", str(source)])
        assert words in capsys.readouterr().err


@pytest.mark.parametrize(("theirs", "ours"), [("v1", "v2"), ("v1", "v1"), ("v1", None), (None, "v1")])
def test_runs_of_another_model_id_are_refused(theirs, ours, tmp_path, capsys):
    def ask(name, model_id, *more):
        (tmp_path / "problem.toml").write_text(TOML.format(60, "") + (f'model.id = "{model_id}"' if model_id else ""))
        main(["ask", str(tmp_path / "problem.toml"), "--out", str(tmp_path / name), *more])

    ask("first", theirs)
    tl.save(tl.Runs([[0.5]], [[0.5, 1.0]]), tmp_path / "first/posterior.safetensors")
    with pytest.raises(SystemExit) if ours == "v2" else nullcontext():
        ask("second", ours, "--runs", str(tmp_path / "first"))
    assert ("are of the model id 'v1'" in capsys.readouterr().err) == (ours == "v2")
