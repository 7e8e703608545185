"""Each release's commands and problem files still work.

Together its problem files hold every key and distribution that it knew. The release began the job beside each.
"""

import contextlib
import shutil
from pathlib import Path
from unittest.mock import create_autospec

import pandas as pd
import pytest

from torchlis import cli
from torchlis.cli import commands, main

HERE = Path(__file__).parent
LINES = sorted({line for path in HERE.glob("*/commands.txt") for line in path.read_text().splitlines()})
FILES = sorted(path for path in HERE.glob("*/problem-files/*") if path.suffix in (".toml", ".pst"))
PROGRAMS = [path for path in FILES if path.stem != "server"]


def named(path):
    return f"{path.parents[1].name} {path.name}"


def copied(path, folder):
    """The words that name the file and its job, in a copy of both. A PEST case has no budget of its own."""
    folder = shutil.copytree(path.parent, folder / "copy")
    flags = ["--budget", "60", "--seed", "0"] if path.suffix == ".pst" else []
    return [str(folder / path.name), "--out", str(folder / f"{path.stem}-job"), *flags]


@pytest.mark.parametrize("line", LINES)
def test_every_command_takes_its_flags_and_passes_their_values_on(line, monkeypatch):
    name, *words = line.split()
    run = create_autospec(getattr(cli, f"run_{name}"))
    monkeypatch.setattr(cli, f"run_{name}", run)
    main([name, *words])
    values = [part for value in run.call_args.kwargs.values() for part in (value if type(value) is list else [value])]
    assert {word for word in words if not word.startswith("--")} <= set(map(str, values))
    assert sum(value is True for value in values) == words.count("--strict") + words.count("--keep-runs")


@pytest.mark.parametrize("path", FILES, ids=named)
def test_every_problem_file_states_the_same_problem_and_awaits_the_same_runs(path, tmp_path):
    """A checkpoint refuses a problem whose prior, noise or data are not those that the release read from the file."""
    words = copied(path, tmp_path)
    asked = Path(words[2]) / "inputs.csv"
    then = pd.read_csv(asked, float_precision="round_trip")
    asked.unlink()
    main(["ask", *words])
    now = pd.read_csv(asked, float_precision="round_trip")
    pd.testing.assert_frame_equal(now, then, rtol=1e-15, atol=0)  # versions of NumPy round a power's last bit apart


@pytest.mark.parametrize("path", PROGRAMS, ids=named)
def test_every_program_is_still_run_and_read(path, tmp_path, capsys):
    main(["check", copied(path, tmp_path)[0]])
    first = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("first"))
    assert list(map(float, first.split()[1:3])) == [1, 1.5]  # the model gives back its first parameter


@pytest.mark.parametrize("path", [path for path in FILES if path.stem == "program"], ids=named)
def test_the_settings_of_a_file_and_the_flags_reach_the_job(path, tmp_path, monkeypatch):
    solve = create_autospec(commands.solve, side_effect=StopIteration)
    monkeypatch.setattr(commands, "solve", solve)
    words = copied(path, tmp_path)
    in_file = {"budget": 400, "seed": 3, "num_samples": 200, "exact": True, "min_ess": 150, "workers": 2}
    for flags in {}, {"budget": 500, "seed": 4, "workers": 3}:
        with contextlib.suppress(StopIteration):
            main(["solve", *words, *(f"--{flag}={value}" for flag, value in flags.items())])
        assert (in_file | {"model_id": "v1"} | flags).items() <= solve.call_args.kwargs.items()
