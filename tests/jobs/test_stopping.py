"""A job that is stopped keeps its finished runs, ends the others, and leaves no copy of the model's folder."""

import multiprocessing
import os
import random
import signal
import sqlite3
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress

import numpy as np
import psutil
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from torchlis.cli import main
from torchlis.cli.problem_file import ProblemFile
from torchlis.conventions.libraries import load_arviz
from torchlis.jobs.journal import Journal

FORK = multiprocessing.get_context("fork")
PATIENCE = 120  # seconds, after which a test that hangs fails
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
POOLS = {
    "no pool": nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, FORK),
}
# The first run finishes, and the others hang. Asked to end, they claim to have succeeded.
HANGING = """mkdir "$1/first" 2> /dev/null && exec cat
trap 'echo 7 7; exit 0' TERM
sleep 300 &
echo $$ $! >> "$1/pids"
wait
"""


def posed(forward):
    return tl.InverseProblem(forward, {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}, Normal(0.0, 0.1), [0.5, 0.2])


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def survivors(pids):
    found = []
    for pid in " ".join(lines(pids)).split():
        with suppress(psutil.NoSuchProcess):
            found += [pid] * (psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE)
    return found


def stored(checkpoint):
    """The inputs of the finished runs, and how many of those failed."""
    if not (checkpoint / "journal.sqlite").exists():
        return [], 0
    with closing(sqlite3.connect(checkpoint / "journal.sqlite")) as database:
        if not database.execute("SELECT name FROM sqlite_master").fetchall():
            return [], 0
        rows = database.execute("SELECT inputs.row, error FROM inputs JOIN outputs USING (id)").fetchall()
    inputs = [np.frombuffer(row, f"<f{len(row) // 2}").tolist() for row, _ in rows]
    return inputs, sum(error is not None for _, error in rows)


@contextmanager
def started(job):
    """A job in a process group of its own, as a shell starts it. Whatever is left of it is killed afterwards."""

    def run():
        os.setpgid(0, 0)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # the tests may have been started with these ignored
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        try:
            job()
        except KeyboardInterrupt:
            raise SystemExit(128 + signal.SIGINT) from None

    load_arviz()  # once, and not in each job
    process = FORK.Process(target=run)
    process.start()
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()


def stop(process, number, *, group=False):
    (os.killpg if group else os.kill)(process.pid, number)
    wait_until(lambda: process.exitcode is not None)


@pytest.fixture
def hanging(tmp_path, monkeypatch):
    """A job with the program that hangs, whose runs are made in `runs`."""
    (tmp_path / "runs").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "runs"))
    (tmp_path / "model").mkdir()
    (tmp_path / "model/run.sh").write_text(HANGING)

    def job(pool):
        with POOLS[pool]() as executor:
            model = tl.Simulator.from_command(["sh", "run.sh", tmp_path], files=tmp_path / "model", executor=executor)
            tl.solve(posed(model), budget=30, checkpoint=tmp_path / "job", seed=0)

    return job


@pytest.mark.parametrize(
    ("number", "pool"),
    [
        (signal.SIGTERM, "threads"),
        (signal.SIGHUP, "no pool"),
        (signal.SIGINT, "threads"),
        (signal.SIGTERM, "processes"),
    ],
)
def test_a_signal_ends_the_runs_and_removes_their_copies(number, pool, hanging, tmp_path):
    with started(lambda: hanging(pool)) as process:
        wait_until(lambda: len(lines(tmp_path / "pids")) == (1 if pool == "no pool" else 2))
        stop(process, number)
        assert process.exitcode == 128 + number and not survivors(tmp_path / "pids")
    inputs, failed = stored(tmp_path / "job")
    assert len(inputs) == 1 and not failed and not list((tmp_path / "runs").iterdir())


def test_a_run_that_a_queues_signal_reaches_first_is_no_failure(hanging, tmp_path, monkeypatch):
    monkeypatch.setattr("torchlis.external.claims._SPREAD", PATIENCE)
    (tmp_path / "model/run.sh").write_text('echo $$ >> "$1/pids"; exec sleep 300')
    with started(lambda: hanging("no pool")) as process:
        wait_until(lambda: lines(tmp_path / "pids"))
        os.kill(run := int(lines(tmp_path / "pids")[0]), signal.SIGTERM)
        wait_until(lambda: not psutil.pid_exists(run))
        stop(process, signal.SIGTERM)
    assert stored(tmp_path / "job") == ([], 0) and not list((tmp_path / "runs").iterdir())


def test_a_run_that_is_told_to_stop_alone_has_failed_and_leaves_no_copy(hanging, tmp_path, monkeypatch):
    monkeypatch.setattr("torchlis.external.claims._SPREAD", 0)
    model = tl.Simulator.from_command(["sh", "-c", "kill $$"], files=tmp_path / "model")
    assert model([[0.0]]).isnan().all() and "exited with status -15" in str(model.last_error)
    assert not list((tmp_path / "runs").iterdir())


def test_going_on_clears_away_what_a_killed_job_left_and_nothing_else(hanging, tmp_path):
    with started(lambda: hanging("threads")) as process:
        wait_until(lambda: len(lines(tmp_path / "pids")) == 2)
        stop(process, signal.SIGKILL)
        broken = tl.Simulator.from_command(["echo", "nan", "nan"])  # it soon stops a job
        for checkpoint, left in ("another job", 2), ("job", 0):
            with pytest.raises(ValueError, match="too few to go on"):
                tl.solve(posed(broken), budget=30, checkpoint=tmp_path / checkpoint, seed=0)
            assert len(survivors(tmp_path / "pids")) == 2 * left
            assert len(list(tmp_path.glob("runs/run-*/model"))) == left


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_function_with_a_time_limit_ends_with_its_job(number, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def run(x):
        with open(tmp_path / "pids", "a") as file:
            print(os.getpid(), file=file)
        time.sleep(300)

    def job():
        with ThreadPoolExecutor(2) as pool:
            tl.Simulator(run, executor=pool, timeout=300)(torch.zeros(5, 1))

    with started(job) as process:
        wait_until(lambda: len(lines(tmp_path / "pids")) == 2)
        stop(process, number)
        wait_until(lambda: not survivors(tmp_path / "pids"))


def test_a_signal_waits_for_a_finished_run_to_be_written(tmp_path, monkeypatch):
    record = Journal.record

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGTERM)
        record(*arguments)

    monkeypatch.setattr(Journal, "record", interrupted)
    with started(lambda: tl.solve(posed(tl.Simulator(abs)), budget=30, checkpoint=tmp_path)) as process:
        process.join(PATIENCE)
    assert process.exitcode == 128 + signal.SIGTERM and len(stored(tmp_path)[0]) == 1


def test_a_model_that_swallows_every_exception_cannot_turn_a_signal_into_a_failure(tmp_path):
    def careless(x):
        with suppress(BaseException):
            signal.raise_signal(signal.SIGTERM)

    with started(lambda: tl.solve(posed(tl.Simulator(careless)), budget=30, checkpoint=tmp_path)) as process:
        process.join(PATIENCE)
    assert process.exitcode == 128 + signal.SIGTERM and stored(tmp_path) == ([], 0)


def test_the_users_own_handler_stays_and_ours_do_not():
    def own(number, frame):
        pass

    seen = []
    earlier = signal.signal(signal.SIGHUP, own)
    before = signal.getsignal(signal.SIGTERM)
    try:
        tl.Simulator(lambda x: seen.append(signal.getsignal(signal.SIGHUP)))([[0.0]])
    finally:
        signal.signal(signal.SIGHUP, earlier)
    assert seen == [own] and signal.getsignal(signal.SIGTERM) is before


PROBLEM = """budget = 60
seed = 0
num_samples = 100
parameters = [
    { name = "a", distribution = "normal", mean = 0, std = 1 },
    { name = "b", distribution = "normal", mean = 0, std = 1 },
]
observations = [{ name = "y", value = 0.5, std = 0.1 }, { name = "z", value = 0.2, std = 0.1 }]
[model]
command = ["sh", "run.sh"]
files = "model"
workers = 4
"""
LOGGING = """read a; read b
echo $$ >> '{0}/pids'
echo $a $b >> '{0}/begun'
sleep 0.05
[ $(($$ % 8)) -ne 0 ] || sleep 0.3
echo $a $b
echo $a $b >> '{0}/ended'
"""


def kill_at_random(folder, kills, chance, *flags):
    """Stop a job of the command line so many times, the last of them while it writes its results. Then finish it."""
    (folder / "model").mkdir()
    (folder / "model/run.sh").write_text(LOGGING.format(folder))
    (folder / "problem.toml").write_text(PROBLEM)
    out = folder / "out"
    problem = ProblemFile(folder / "problem.toml").problem(tl.Simulator(lambda x: x))
    unbroken = tl.solve(problem, budget=60, num_samples=100, workers=4, seed=0)

    def job():
        main(["solve", str(folder / "problem.toml"), "--out", str(out), *flags])

    def begun():
        return [list(map(float, line.split())) for line in lines(folder / "begun")]

    def is_due(moment):
        return (out / result).exists() or (moment is not None and len(set(lines(folder / "begun"))) >= moment)

    result = chance.choice(["samples.csv", "summary.txt", "posterior.safetensors", "plots/marginals.png"])
    kept = []
    for moment in [*sorted(chance.sample(range(1, len(unbroken.runs)), kills - 1)), None]:
        number = chance.choice([signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGKILL])
        count = len(begun())
        left = set(out.glob("runs/*"))  # by a SIGKILL. They stay if the next job is stopped before its first run
        (folder / "pids").unlink(missing_ok=True)
        with started(job) as process:
            wait_until(lambda moment=moment: is_due(moment) and os.getpgid(process.pid) == process.pid)
            time.sleep(chance.uniform(0, 0.15))  # into a run, a write, a fit or a replay
            stop(process, number, group=chance.random() < 0.5)
            assert process.exitcode in (-number, 128 + number)
            if number != signal.SIGKILL:
                assert not survivors(folder / "pids")
                assert set(out.glob("runs/*")) <= (set() if lines(folder / "pids") else left)
        assert not [row for row in begun()[count:] if row in kept]
        inputs, failed = stored(out / "checkpoint")
        assert not failed and all(row in inputs for row in kept)
        kept = inputs
    job()
    assert not list(out.glob("runs/*")) and not survivors(folder / "pids")
    posterior = tl.load(out / "posterior.safetensors")
    assert sorted(posterior.runs.inputs.tolist()) == sorted(kept)
    return posterior, unbroken


@pytest.mark.slow
def test_signals_at_random_moments_lose_no_run_and_change_no_sample(tmp_path):
    posterior, unbroken = kill_at_random(tmp_path, 8, random.Random(0))
    assert torch.equal(posterior.samples, unbroken.samples)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("flags", [(), ("--asynchronous",)], ids=["plain", "asynchronous"])
def test_a_hundred_kills_lose_no_run_and_a_resumed_job_replays_its_order(flags, seed, tmp_path):
    posterior, unbroken = kill_at_random(tmp_path, 10, random.Random(seed), *flags)
    if flags:  # with no model, and without the option, the checkpoint alone must give the same job
        problem = ProblemFile(tmp_path / "problem.toml").problem()
        options = {"budget": 60, "num_samples": 100, "workers": 4, "seed": 0}
        with tl.Inversion(problem, checkpoint=tmp_path / "out/checkpoint", **options) as job:
            unbroken = job.posterior()
    assert torch.equal(posterior.runs.ids, unbroken.runs.ids) and torch.equal(posterior.samples, unbroken.samples)
