import sys

import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import double
from torchlis.cli import main
from torchlis.cli.problem_file import ProblemFile

SCRIPT = "#!/bin/sh\necho touched >> linked.txt\ngrep -q -- - deck.in || cp deck.in deck.out\n"


@pytest.fixture
def deck(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (folder := tmp_path / "a deck").mkdir()
    files = {"run": SCRIPT, "deck.in.tpl": "ptf #\n#b     # #a     #\n", "deck.out.ins": "pif #\nl1 !first! !second!\n"}
    for name, text in (files | {"deck.out": "7 7\n", "../shared.txt": "mine"}).items():
        (folder / name).write_text(text)
    (folder / "run").chmod(0o555)
    (folder / "linked.txt").symlink_to(tmp_path / "shared.txt")
    return folder


def posed(deck, **options):
    model = tl.Simulator.from_command(
        ["./run"], files=deck, templates=["deck.in.tpl"], instructions={"deck.out.ins": "deck.out"}, **options
    )
    prior = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
    return tl.InverseProblem(model, prior, Normal(0.0, 1.0), {"second": 0.0, "first": 0.0})


def test_each_run_has_its_own_copy_and_reads_no_stale_output(deck, tmp_path):
    before, model = sorted(deck.iterdir()), posed(deck).forward
    outputs = model(double([[1, 2], *[[-1, 2]] * 8, [3, 4]]))
    assert outputs[[0, -1]].tolist() == [[1, 2], [3, 4]] and outputs[1:-1].isnan().all()
    assert sorted(deck.iterdir()) == before and (tmp_path / "shared.txt").read_text() == "mine"
    assert len(list(tmp_path.glob("failed-*"))) == 5 and not list(tmp_path.glob("run-*"))


def test_runs_that_are_kept_within_the_models_folder_are_not_copied_again(deck):
    posed(deck, folder=deck / "runs").forward(torch.ones(2, 2))
    assert len(list(deck.glob("runs/run-*/model/deck.out"))) == 2 and not list(deck.glob("runs/*/model/runs"))


def test_templates_need_the_priors_names(deck):
    with pytest.raises(ValueError, match="the prior has no names"):
        tl.InverseProblem(posed(deck).forward, Normal(torch.zeros(2), 1.0), Normal(0.0, 1.0), [0, 0])


HEAD = """parameters = [
    { name = "a", distribution = "normal", mean = 2, std = 1 },
    { name = "b", distribution = "fixed", value = 5 },
]
"""


def test_the_problem_file_takes_a_folder_and_a_program_gets_the_folders_that_it_names(deck, tmp_path, capsys):
    data = 'observations = [{ name = "first", value = 4, std = 0.5 }]\n[model]\n'
    models = (
        'command = ["sh", "run"]\nfiles = "a deck"\ntemplates = ["deck.in.tpl"]\ninstructions = ["deck.out.ins"]',
        """command = ["sh", "-c", 'echo 5 > "$0/new"; cat "$0/new" && test -f "$0/run"', "a deck"]""",
    )
    for model in models:
        (tmp_path / "problem.toml").write_text(HEAD + data + model)
        main(["check", str(tmp_path / "problem.toml"), "--timeout", "60"])
        assert "Φ = 4." in capsys.readouterr().out and not (deck / "new").exists()


@pytest.mark.parametrize(("line", "kept"), [("", 0), ("keep_runs = true", 1)])
def test_the_problem_file_says_whether_copies_are_kept(line, kept, deck, tmp_path):
    model = 'command = ["sh", "run"]\nfiles = "a deck"\ntemplates = ["deck.in.tpl"]\ninstructions = ["deck.out.ins"]'
    data = 'observations = [{ name = "first", value = 4, std = 0.5 }]'
    (tmp_path / "problem.toml").write_text(f"{HEAD}{data}\n[model]\n{line}\n{model}")
    file = ProblemFile(tmp_path / "problem.toml")
    assert file.problem(file.simulator(tmp_path / "runs", None)).forward(double([[1, 2]])).tolist() == [[2]]
    assert len(list((tmp_path / "runs").rglob("deck.out"))) == kept


def test_observations_may_be_series_with_gaps(tmp_path):
    code = "print('date,w1,w2'); [print(f'{day} Feb 2020,{day},{-day}') for day in range(1, 9)]"
    (tmp_path / "problem.toml").write_text(
        f'{HEAD}observations = "o.csv"\n[model]\ncommand = ["{sys.executable}", "-S", "-c", "{code}"]'
    )
    (tmp_path / "o.csv").write_text(
        text := "name,Time,value,std\nw2,2020-02-03,1,1\nw1,2020/2/8,,\nw1,2020-02-01,1,1\n"
    )
    file = ProblemFile(tmp_path / "problem.toml")
    assert file.outputs == ["w2 2020-02-03", "w1 2020-02-08", "w1 2020-02-01"]
    assert file.simulator(tmp_path, None)(torch.zeros(1, 2)).tolist() == [[-3, 8, 1]]
    for date, words in ("8/2/2020", "line 3: '8/2/2020' is ambiguous"), ("1 Feb 2020", "line 4: .* is taken by"):
        (tmp_path / "o.csv").write_text(text.replace("2020/2/8", date))
        with pytest.raises(ValueError, match=words):
            ProblemFile(tmp_path / "problem.toml")
