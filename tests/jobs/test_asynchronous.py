import csv
import os
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from benchmarks.tables.waves import Cluster
from tests.oracles import Counted, assert_drawn_from, assert_matches_quadrature, correlated, double, moment_ess
from torchlis.cli import main
from torchlis.conventions.settings import SETTINGS
from torchlis.jobs.rounds import count_checks
from torchlis.runs.batch import Finished
from torchlis.runs.runner import Runner

CASE = correlated(inputs=3, outputs=3)
MATRIX = CASE.matrix.numpy()
SMALL = {"budget": 80, "workers": 8, "asynchronous": True, "num_samples": 200, "seed": 0}
BEYOND = 9  # runs: more than the first batch has


def is_slow(x):
    return zlib.crc32(x.tobytes()) % 8 == 0


def cluster(model=CASE.forward):
    return Cluster(model, lambda x: 40.0 if is_slow(x) else 1.0, SMALL["workers"])


def assert_all_joined(posterior, made):
    ids = posterior.runs.ids.tolist()
    assert ids != sorted(ids), "no run came late"
    assert sorted(ids) == list(range(made)) and posterior.diagnostics.model_runs == made
    assert not posterior.runs.failed.any()


def bent(x):
    """Only the runs beyond 0.6 show that the first output bends there."""
    return torch.stack([x[:, 0] + 3 * (x[:, 0] - 0.6).relu() ** 2, x[:, 1] + 0.3 * x[:, 0]], dim=1)


@pytest.mark.slow
def test_runs_that_are_slow_on_one_side_of_the_posterior_match_quadrature(monkeypatch):
    monkeypatch.setattr("benchmarks.tables.waves.POLL", 0.5)
    prior, noise, data = Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.3), double([0.35, 0.0])
    workers = Cluster(bent, lambda x: 200.0 if x[0] > 0.6 else 1.0, 64)
    posterior = workers.solve(tl.InverseProblem(None, prior, noise, data), budget=400, asynchronous=True, seed=0)
    assert_all_joined(posterior, len(workers.started))
    assert posterior.diagnostics.verdict == "approximate"
    assert_matches_quadrature(
        posterior,
        [torch.linspace(-4, 4, 401).double()] * 2,
        lambda x: prior.log_prob(x).sum(1) + noise.log_prob(bent(x) - data).sum(1),
    )
    checked = posterior.runs.ids.sort().values[-count_checks(400, 400) :]
    random = checked[int(SETTINGS.tails_share * len(checked)) :]  # the first may have gone to the tails
    assert torch.equal(posterior.realizations.ids[-len(random) :], random), "the check left out its slow runs"


@pytest.mark.slow
def test_a_mode_that_only_slow_runs_reach_is_found(monkeypatch):
    def folded(x):
        return x[:, :1] - 4 * (x[:, :1] - 1).relu()

    monkeypatch.setattr("benchmarks.tables.waves.POLL", 0.5)
    prior, noise = Normal(torch.zeros(1).double(), 1.0), Normal(0.0, 0.05)
    workers = Cluster(folded, lambda x: 200.0 if x[0] > 1 else 1.0, 32)
    posterior = workers.solve(tl.InverseProblem(None, prior, noise, [0.0]), budget=200, asynchronous=True, seed=0)
    edges = [torch.linspace(-1, 2, 3001).double()]
    assert_matches_quadrature(posterior, edges, lambda x: (prior.log_prob(x) + noise.log_prob(folded(x))).sum(1))


def test_a_resumed_job_replays_its_order_and_makes_each_run_once(tmp_path):
    model = Counted(CASE.forward)
    workers = cluster(model)
    for started in 25, 50:
        with tl.Inversion(CASE.problem(), checkpoint=tmp_path, **SMALL) as job:
            workers.serve(job, until=lambda started=started: len(workers.started) >= started)
            assert workers.running
    with tl.Inversion(CASE.problem(), checkpoint=tmp_path, **SMALL) as job:
        workers.serve(job)
        posterior = job.posterior()
    assert_all_joined(posterior, model.rows)
    assert model.rows <= SMALL["budget"]
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))
    again = tl.solve(CASE.problem(model), checkpoint=tmp_path, gradients=False, **SMALL | {"asynchronous": False})
    assert torch.equal(again.runs.ids, posterior.runs.ids) and torch.equal(again.samples, posterior.samples)
    assert model.rows == len(posterior.runs)


@pytest.mark.parametrize("changes", [{"seed": 1}, {"workers": 3}, {"asynchronous": False}], ids=str)
def test_stragglers_are_still_awaited_under_other_settings(changes, tmp_path):
    workers = cluster()
    with tl.Inversion(CASE.problem(), checkpoint=tmp_path, **SMALL) as job:
        workers.serve(job, until=lambda: len(job.driver.unfinished) > 1)
        ids, inputs = job.ask()
    with tl.Inversion(CASE.problem(), checkpoint=tmp_path, **SMALL | changes) as job:
        assert torch.equal(job.ask()[0], ids)
        job.tell(ids.flip(0), CASE.forward(inputs.flip(0)))
        assert job.ask()[0].min() > ids.max()


@pytest.mark.slow
@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_stragglers_that_an_outage_takes_are_not_charged(has_checkpoint, tmp_path):
    workers = cluster()
    with tl.Inversion(
        CASE.problem(), checkpoint=tmp_path if has_checkpoint else None, **SMALL | {"budget": 150}
    ) as job:
        workers.serve(job, until=lambda: len(job.driver.unfinished) > 1)
        workers.model = lambda x: torch.nan * x
        with pytest.raises(ValueError, match="none of the last"):
            workers.serve(job)
        cluster().serve(job)
        assert not job.posterior().runs.failed.any()


@pytest.mark.slow
def test_a_straggler_that_fails_is_counted_once():
    workers = cluster(lambda x: CASE.forward(x) * (torch.nan if is_slow(x[0].numpy()) else 1))
    with pytest.warns(UserWarning, match="model runs failed") as caught:
        runs = workers.solve(CASE.problem(), budget=80, asynchronous=True, num_samples=200, seed=0).runs
    assert runs.failed.tolist() == [is_slow(x) for x in runs.inputs.numpy()]
    assert str(caught[0].message).startswith(f"{int(runs.failed.sum())} of {len(workers.started)} ")


class Held:
    """A model whose first run ends only once so many others have begun."""

    def __init__(self, others, then=lambda: None):
        self.others, self.then = others, then
        self.calls, self.lock, self.released = [], threading.Lock(), threading.Event()

    def __call__(self, x):
        with self.lock:
            self.calls.append(x.tobytes())
            count = len(self.calls)
        if count == 1:
            assert self.released.wait(60), "the job waited for this run"
        if count == self.others:
            self.released.set()
            self.then()
        return MATRIX @ x


def test_solve_goes_on_while_a_run_is_out():
    with ThreadPoolExecutor(8) as pool:
        posterior = tl.solve(CASE.problem(tl.Simulator(model := Held(BEYOND), executor=pool)), **SMALL)
    assert_all_joined(posterior, len(model.calls))
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))


def test_a_job_that_is_stopped_with_runs_out_loses_none(tmp_path):
    def stop():
        raise KeyboardInterrupt

    with ThreadPoolExecutor(8) as pool:
        problem = CASE.problem(tl.Simulator(model := Held(BEYOND, stop), executor=pool))
        with pytest.raises(KeyboardInterrupt) as stopped:
            tl.solve(problem, checkpoint=tmp_path, **SMALL)
        posterior = tl.solve(problem, checkpoint=tmp_path, **SMALL)
    assert_all_joined(posterior, len(posterior.runs))
    assert all(model.calls.count(x.tobytes()) == 1 for x in stopped.value.runs.inputs.numpy())


@pytest.mark.slow
def test_a_job_on_dask_survives_the_loss_of_the_worker_with_its_straggler(tmp_path):
    from distributed import Client, LocalCluster

    matrix, beyond = MATRIX, BEYOND

    def run(x):
        (tmp_path / f"run {x[0]} {x[1]}").touch()
        try:
            (tmp_path / "held").touch(exist_ok=False)
        except FileExistsError:
            return matrix @ x
        for _ in range(6000):
            if len(list(tmp_path.glob("run*"))) >= beyond:
                (tmp_path / "killed").touch()
                os.kill(os.getpid(), 9)
            time.sleep(0.01)

    options = {"n_workers": 2, "threads_per_worker": 4, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as local, Client(local) as client:
        posterior = tl.solve(CASE.problem(tl.Simulator(run, executor=client)), **SMALL)
    assert (tmp_path / "killed").exists()
    assert_all_joined(posterior, len(posterior.runs))
    assert_drawn_from(posterior.samples, CASE.posterior(), moment_ess(posterior))


@pytest.mark.parametrize(
    ("duration", "is_said"), [(lambda x: 600.0 if is_slow(x) else 20.0, True), (lambda x: 600.0, False)]
)
def test_a_plain_job_names_the_option_if_slow_runs_kept_its_workers_idle(duration, is_said, caplog, monkeypatch):
    monkeypatch.setattr("benchmarks.tables.waves.POLL", np.inf)
    posterior = Cluster(CASE.forward, duration, 8).solve(CASE.problem(), budget=60, num_samples=200, seed=0)
    assert posterior.runs.ids.tolist() == list(range(len(posterior.runs)))
    assert ("asynchronous=True" in caplog.text) == is_said


def test_a_value_that_is_no_truth_value_is_refused():
    with pytest.raises(TypeError, match="asynchronous must be True or False"):
        tl.solve(CASE.problem(), asynchronous="no")


def test_ask_goes_on_without_a_slow_run_and_tell_takes_it_later(tmp_path, capsys):
    (path := tmp_path / "problem.toml").write_text(
        'budget = 60\nparameters = [{ name = "a", distribution = "normal", mean = 0, std = 1 }]\n'
        'observations = [{ name = "y", value = 1, std = 0.1 }]\n'
    )

    def ask(*flags):
        main(["ask", str(path), "--out", str(tmp_path / "job"), "--seed", "0", *flags])
        return list(csv.reader((tmp_path / "job" / "inputs.csv").read_text().splitlines()))[1:]

    def tell(rows):
        (tmp_path / "outputs.csv").write_text("id,y\n" + "".join(f"{id},{a}\n" for id, a in rows))
        main(["tell", str(path), str(tmp_path / "outputs.csv"), "--out", str(tmp_path / "job")])

    *quick, slow = ask("--asynchronous")
    tell(quick)
    assert ask() == [slow]
    awaited = ask("--asynchronous")
    assert awaited[0] == slow and len(awaited) > 1
    tell(awaited)
    assert f"Took {len(awaited)} new runs. Run `torchlis ask` again." in capsys.readouterr().out
    assert int(ask("--asynchronous")[0][0]) > int(awaited[-1][0])


def test_a_batch_is_made_whole_by_its_own_stragglers_alone():
    def answer(job, batch, rows):
        runner.take(batch, Finished(torch.tensor(rows), CASE.forward(batch.inputs[rows])))
        try:
            return job.send(batch)
        except StopIteration as stop:
            return stop.value

    runner = Runner(CASE.problem(), torch.Generator())
    with runner.hurrying():
        first = next(job := runner.ask(torch.eye(3).double(), 1.0))
        answer(job, first, [0, 1])
        second = next(job := runner.ask(-torch.eye(3).double(), 1.0))
        quick = answer(job, second, [0, 2])
    assert (runner.spent, runner.count) == (6, 4)
    job = runner.whole(quick)
    assert next(job) is first and answer(job, first, [2]) is second
    runs = answer(job, second, [1])
    assert runs.ids.tolist() == [3, 4, 5] and torch.allclose(runs.outputs, CASE.forward(second.inputs))
    assert (runner.spent, runner.count) == (6, 6)
