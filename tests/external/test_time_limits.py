import ctypes
import os
import subprocess
import sys
import time
from contextlib import redirect_stdout, suppress

import psutil
import pytest
import torch

import torchlis as tl

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
LIMIT = 0.5  # seconds, in which a shell starts its children even on a busy machine
LAUNCHERS = {
    "one that returns at once": "(sleep 30 & echo $! > {note})",
    "a session of its own": "(setsid sh -c 'echo $$ > {note}; exec sleep 30' &)",
    "one that ignores SIGTERM": "(trap '' TERM; sleep 30 & echo $! > {note})",
    "an empty environment": "env -i sleep 30 & echo $! > {note}",
}


def survives(note):
    with suppress(psutil.NoSuchProcess):
        if (solver := psutil.Process(int(note.read_text()))).status() != psutil.STATUS_ZOMBIE:
            solver.kill()
            return True
    return False


def test_a_programs_limit_ends_all_that_it_started(tmp_path, monkeypatch):
    monkeypatch.setattr("torchlis.external.processes._GRACE", 0.1)
    notes = {kind: tmp_path / str(index) for index, kind in enumerate(LAUNCHERS)}
    script = "; ".join([*(LAUNCHERS[kind].format(note=note) for kind, note in notes.items()), "sleep 30"])
    assert tl.Simulator.from_command(["sh", "-c", script], folder=tmp_path, timeout=LIMIT)(torch.zeros(1, 1)).isnan()
    assert not [kind for kind, note in notes.items() if survives(note)]


@pytest.mark.parametrize("end", [lambda: time.sleep(30), lambda: os._exit(1)], ids=["hang", "crash"])
def test_a_functions_limit_ends_what_it_started_and_nothing_else(end, tmp_path):
    def run(x):
        os.system(LAUNCHERS["one that returns at once"].format(note=tmp_path / "pid"))
        end()

    with subprocess.Popen(["sleep", "30"]) as bystander:
        assert tl.Simulator(run, timeout=LIMIT)(torch.zeros(1, 1)).isnan()
        is_spared = bystander.poll() is None
        bystander.kill()
    assert is_spared and not survives(tmp_path / "pid")


def test_a_program_may_clean_up_before_it_is_killed(tmp_path):
    script = "trap 'echo cancelled the job >&2; exit' TERM; sleep 30 & wait"
    simulator = tl.Simulator.from_command(["sh", "-c", script], folder=tmp_path, timeout=LIMIT)
    simulator(torch.zeros(1, 1))
    assert "took more than" in str(simulator.last_error) and "cancelled the job" in str(simulator.last_error)


def test_what_a_program_printed_before_its_limit_is_kept(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    argv = [sys.executable, "-S", "-c", "import time; print('step 1'); time.sleep(30)"]
    tl.Simulator.from_command(argv, folder=tmp_path, timeout=LIMIT)(torch.zeros(1, 1))
    assert next(tmp_path.glob("*/stdout.txt")).read_text() == "step 1\n"


def test_what_a_function_printed_is_kept_once_even_if_it_is_ended(tmp_path, capfd):
    def run(x):
        print(f"run {x[0]:g}", end=";")
        ctypes.CDLL(None).printf(b"from C;")
        time.sleep(30 * x[0])
        return x

    with open(tmp_path / "log", "w") as log, redirect_stdout(log):
        print("job", end=";")
        tl.Simulator(run, timeout=LIMIT)(torch.tensor([[0.0], [1.0]]))
    assert (tmp_path / "log").read_text() == "job;run 0;run 1;" and capfd.readouterr().out == "from C;" * 2
