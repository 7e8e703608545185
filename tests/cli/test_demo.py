import subprocess
import sys

import pytest
from matplotlib.image import imread

from torchlis.cli import main


@pytest.mark.slow
def test_the_demo_prints_a_verdict_and_saves_a_picture(tmp_path):
    command = [sys.executable, "-W", "error", "-m", "torchlis", "demo"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.startswith("Verdict: approximate")
    assert result.stderr.startswith("Finding 64 parameters") and "run/s" in result.stderr  # the bar
    assert imread(tmp_path / "darcy.png")[..., :3].std() > 0.1


@pytest.mark.parametrize(("arguments", "words"), [(["--budget", "3"], "at least 30"), (["--out", "a.txt"], ".png")])
def test_bad_arguments_get_a_message_and_no_traceback(arguments, words, capsys):
    with pytest.raises(SystemExit):
        main(["demo", *arguments])
    assert words in capsys.readouterr().err
