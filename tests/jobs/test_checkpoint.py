import errno
import multiprocessing
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchlis as tl
from tests.oracles import Counted, assert_drawn_from, correlated, moment_ess
from tests.test_package import ROOT

CASE = correlated()
FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


class Stop(BaseException):
    pass


def simulator(stop_at=None):
    def run(x):
        calls.append(x)
        if len(calls) == stop_at:
            raise Stop
        return CASE.matrix.numpy() @ x

    calls = []
    return CASE.problem(tl.Simulator(run)), calls


def small(**changes):
    parts = {
        "prior": {"a": Uniform(0.0, 1.0), "b": Uniform(0.0, 1.0)},
        "noise": Normal(0.0, 0.1),
        "observation": [1, 2],
    }
    return tl.InverseProblem(None, **parts | changes)


@pytest.mark.parametrize("options", [{"budget": 100}, {"budget": 600, "exact": True, "min_ess": 300}], ids=str)
@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
def test_a_job_that_is_stopped_goes_on_to_the_same_samples(options, tmp_path):
    problem, calls = simulator()
    unbroken, made = tl.solve(problem, seed=0, **options), 0
    for stop_at in 3, len(calls) // 2:
        with pytest.raises(Stop):
            tl.solve(simulator(stop_at)[0], checkpoint=tmp_path, seed=0, **options)
        made += stop_at - 1
    problem, rest = simulator()
    assert torch.equal(tl.solve(problem, checkpoint=tmp_path, **options).samples, unbroken.samples)
    assert made + len(rest) == len(calls)


def test_a_larger_budget_extends_a_finished_job_and_a_smaller_one_is_refused(tmp_path):
    problem, calls = simulator()
    first = tl.solve(problem, budget=40, checkpoint=tmp_path)
    second = tl.solve(problem, budget=150, checkpoint=tmp_path, runs=first.runs)
    assert len(first.runs) < len(second.runs) == second.diagnostics.model_runs == len(calls) <= 150
    assert torch.equal(second.runs.inputs[: len(first.runs)], first.runs.inputs)
    again = tl.solve(problem, budget=150, checkpoint=tmp_path, runs=first.runs)
    assert torch.equal(again.samples, second.samples) and len(calls) == len(second.runs)
    with pytest.raises(ValueError, match="budget=30 is less than"):
        tl.solve(problem, budget=30, checkpoint=tmp_path)


def test_a_repaired_model_goes_on_after_too_many_failures(tmp_path):
    with pytest.raises(ValueError, match="too few"):
        tl.solve(CASE.problem(lambda x: torch.nan * x[:, :5]), budget=150, checkpoint=tmp_path, seed=0)
    posterior = tl.solve(CASE.problem(), budget=150, checkpoint=tmp_path, seed=0)
    assert not posterior.runs.failed.any()
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))


def test_runs_under_way_can_be_told_whatever_else_has_changed(tmp_path):
    ids, inputs = tl.Inversion(small(), budget=100, checkpoint=tmp_path, seed=0).ask()
    with tl.Inversion(small(), budget=900, checkpoint=tmp_path, seed=1) as later:
        later.tell(ids[1:], inputs[1:])
        assert torch.equal(later.ask()[1], inputs[:1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"observation": [1, 2.0001]}, "observation"),
        ({"noise": Normal(0.0, 0.1001)}, "noise"),
        ({"prior": {"a": Uniform(0.0, 1.0), "b": Uniform(0.0, 1.001)}}, "prior"),
        ({"prior": {"b": Uniform(0.0, 1.0), "a": Uniform(0.0, 1.0)}}, "order or names"),
        ({"stochastic": True}, "setting of `stochastic`"),
        ({}, "model_id"),
    ],
)
def test_a_checkpoint_of_a_different_problem_is_refused(changes, words, tmp_path):
    tl.Inversion(small(), budget=100, checkpoint=tmp_path, model_id="v1").close()
    with pytest.raises(ValueError, match=f"different problem: it has another {words}"):
        tl.Inversion(small(**changes), budget=100, checkpoint=tmp_path, model_id="v1" if changes else "v2")


def test_a_checkpoint_in_use_by_another_process_is_refused(tmp_path):
    def hold():
        with tl.Inversion(small(), budget=100, checkpoint=tmp_path):
            ready.set()
            time.sleep(60)

    ready, holder = FORK.Event(), FORK.Process(target=hold)
    holder.start()
    try:
        assert ready.wait(30)
        with pytest.raises(ValueError, match="in use by another process"):
            tl.Inversion(small(), budget=100, checkpoint=tmp_path)
    finally:
        holder.kill()
        holder.join()
    tl.Inversion(small(), budget=100, checkpoint=tmp_path).close()


def test_a_backup_by_the_same_process_does_not_let_another_in(tmp_path):
    code = "from tests.jobs.test_checkpoint import *; tl.Inversion(small(), budget=99, checkpoint=sys.argv[1])"
    with tl.Inversion(small(), budget=100, checkpoint=tmp_path / "job") as inversion:
        asked = inversion.ask()[0]
        shutil.copytree(tmp_path / "job", tmp_path / "backup")
        other = subprocess.run([sys.executable, "-c", code, tmp_path / "job"], cwd=ROOT, capture_output=True, text=True)
        assert "in use by another process" in other.stderr
        with tl.Inversion(small(), budget=100, checkpoint=tmp_path / "backup") as restored:
            assert torch.equal(restored.ask()[0], asked)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_works_and_is_named(number, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(number, "no locks")))
    awaited = []
    for _ in range(2):
        with pytest.warns(UserWarning, match="has no locks"):
            inversion = tl.Inversion(small(), budget=100, checkpoint=tmp_path / "a folder? 100% #1")
        with inversion:
            ids, inputs = inversion.ask()
            inversion.tell(ids[:1], inputs[:1])
            awaited.append(ids.tolist())
    assert awaited[1] == awaited[0][1:]


def test_a_forked_worker_that_outlives_the_job_does_not_keep_its_lock(tmp_path):
    worker = FORK.Process(target=time.sleep, args=(60,))
    with tl.Inversion(small(), budget=100, checkpoint=tmp_path):
        worker.start()
    try:
        with tl.Inversion(small(), budget=100, checkpoint=tmp_path) as inversion:
            assert len(inversion.ask()[0])
    finally:
        worker.kill()
        worker.join()


@pytest.mark.parametrize("fault", ["newer", "truncated", "foreign"])
def test_a_file_that_cannot_be_used_is_left_as_it_is(fault, tmp_path):
    with tl.Inversion(small(), budget=100, checkpoint=tmp_path) as inversion:
        inversion.ask()
    path = tmp_path / "journal.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 4")
    path.write_bytes(
        before := {"newer": path.read_bytes(), "truncated": path.read_bytes()[:5000], "foreign": b"x" * 500}[fault]
    )
    with pytest.raises(ValueError, match="Upgrade" if fault == "newer" else "cannot be opened"):
        tl.Inversion(small(), budget=100, checkpoint=tmp_path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("version", "stored"), [(1, 7), (2, 5), (3, 4)])
def test_a_checkpoint_of_each_format_goes_on(version, stored, tmp_path):
    shutil.copytree(Path(__file__).with_name(f"checkpoint-{version}"), tmp_path, dirs_exist_ok=True)
    model, problem = Counted(lambda x: 4 * x), small()
    posterior = tl.solve(tl.InverseProblem(model, problem.prior, problem.noise, [1, 2]), budget=60, checkpoint=tmp_path)
    assert len(posterior.runs) == model.rows + stored and posterior.diagnostics.verdict == "approximate"
    assert torch.equal(posterior.runs.outputs, 4 * posterior.runs.inputs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is unreliable")  # it has several modes, which keeps the job busy
@pytest.mark.long
def test_twenty_kills_repeat_only_the_runs_in_flight_and_change_no_sample(tmp_path):
    def job(log, checkpoint):
        def run(x):
            with log.open("a") as file:
                print(*x, file=file)
            time.sleep(0.01)
            return np.sin(2 * x) + x.sum() ** 2

        problem = tl.InverseProblem(tl.Simulator(run), Normal(torch.zeros(4), 0.5), Normal(0.0, 0.1), [1, 0, 1, 0])
        return tl.solve(problem, budget=300, checkpoint=checkpoint, seed=0)

    def lines(log):
        return log.read_text().splitlines() if log.exists() else []

    unbroken, log, chance = job(tmp_path / "unbroken", None), tmp_path / "broken", random.Random(0)
    for started in sorted(chance.sample(range(len(unbroken.runs) - 15), 20)):  # the last 15 end the job at once
        (process := FORK.Process(target=job, args=(log, tmp_path / "checkpoint"))).start()
        while len(set(lines(log))) < started and process.is_alive():
            time.sleep(0.002)
        time.sleep(chance.uniform(0, 0.15))  # into a run, a write, a fit or a replay
        process.kill()
        process.join()
        assert process.exitcode == -9
    assert torch.equal(job(log, tmp_path / "checkpoint").samples, unbroken.samples)
    assert set(lines(log)) == set(lines(tmp_path / "unbroken")) and len(lines(log)) <= len(unbroken.runs) + 20
