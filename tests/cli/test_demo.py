import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks.catalog.problems import tomography
from torchlis.cli import main
from torchlis.cli.demo import log_drawdowns


def test_the_demos_model_is_that_of_the_benchmarks_pumping_tests():
    log_k = tomography.prior.mean + np.random.default_rng(0).normal(size=900)
    *tests, _ = log_drawdowns(log_k).values()
    assert np.allclose(np.concatenate(tests), tomography.forward(log_k))


@pytest.mark.slow
def test_the_demo_prints_a_verdict_and_saves_a_picture_and_a_report(tmp_path):
    command = [sys.executable, "-W", "error", "-m", "torchlis", "demo"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.startswith("Verdict: approximate")
    assert result.stderr.startswith("Finding the conductivity of 900 cells") and "run/s" in result.stderr  # the bar
    assert imread(tmp_path / "darcy.png")[..., :3].std() > 0.1
    assert "new_well" in (tmp_path / "darcy.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("arguments", "words"), [(["--budget", "3"], "at least 30"), (["--out", "a.txt"], ".png")])
def test_bad_arguments_get_a_message_and_no_traceback(arguments, words, capsys):
    with pytest.raises(SystemExit):
        main(["demo", *arguments])
    assert words in capsys.readouterr().err
