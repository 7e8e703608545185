"""Only the model's own failures are charged. A run that was lost counts as not made, and is made again."""

import errno
import resource
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchlis as tl
from tests.oracles import double
from torchlis.runs.batch import Finished
from torchlis.runs.failures import TooManyFailures
from torchlis.runs.runner import Runner

OUTAGE = 24  # failures in a row, as the manual says
OPTIONS = {"budget": 100, "num_samples": 100, "seed": 0}


def posed(forward):
    return tl.InverseProblem(forward, {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}, Normal(0.0, 0.1), [0.5, 0.2])


class Licensed:
    """The identity, until its licence server goes down."""

    def __init__(self, works=np.inf):
        self.works = works
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        if self.calls > self.works:
            raise OSError("the licence server is down")
        return x


@pytest.fixture(scope="module")
def unbroken():
    return tl.solve(posed(tl.Simulator(Licensed())), **OPTIONS)


def stored_runs(checkpoint):
    with closing(sqlite3.connect(checkpoint / "journal.sqlite")) as database:
        return database.execute("SELECT count(*) FROM outputs").fetchone()[0]


@pytest.mark.parametrize("when", ["search", "check"])
def test_after_an_outage_the_job_ends_as_if_there_had_been_none(when, unbroken, tmp_path):
    works = 5 if when == "search" else len(unbroken.runs) - 8
    for model in Licensed(works), Licensed(0):  # it is started again too early
        with pytest.raises(ValueError, match=r"none of the last \d+ model runs.*licence server is down.*not counted"):
            tl.solve(posed(tl.Simulator(model)), checkpoint=tmp_path, **OPTIONS)
        assert model.calls <= model.works + OUTAGE and stored_runs(tmp_path) == works
    posterior = tl.solve(posed(tl.Simulator(model := Licensed())), checkpoint=tmp_path, **OPTIONS)
    assert torch.equal(posterior.samples, unbroken.samples)
    assert posterior.diagnostics.model_runs == works + model.calls == len(unbroken.runs)


def test_an_outage_late_in_a_large_budget_costs_no_whole_batch():
    times = np.linspace(0, 4, 12)
    licence = Licensed(60)

    def curve(x):
        return (2 + 0.5 * x[0]) * np.exp(-np.exp(-0.7 + 0.5 * x[1]) * times)

    model = tl.Simulator(lambda x: curve(licence(x)))
    problem = tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.05), curve([0.4, -0.3]))
    with pytest.raises(ValueError, match="licence server is down") as stop:
        tl.solve(problem, budget=3000, seed=0)
    assert licence.calls == licence.works + OUTAGE == len(stop.value.runs)


def awaiting(count):
    runner = Runner(posed(None), torch.Generator())
    batch = next(runner.ask(torch.zeros(count, 2).double(), 0.0))

    def tell(rows, value):
        for row in rows:
            runner.take(batch, Finished(torch.tensor([row]), double([[value, value]])))

    return tell


def test_an_outage_is_noticed_within_a_batch_while_slow_runs_are_still_out():
    tell = awaiting(500)
    tell([1, 4], 0.0)
    tell(range(8, 8 + OUTAGE - 1), np.nan)
    with pytest.raises(TooManyFailures) as stop:
        tell([8 + OUTAGE - 1], np.nan)
    assert stop.value.lost == list(range(8, 8 + OUTAGE))


def test_failures_that_only_finish_first_are_no_outage():
    tell = awaiting(500)
    tell(range(0, 400, 2), np.nan)
    tell([499], 0.0)
    tell(range(400, 499), np.nan)  # a later run has shown that the model works


def tell_until_stopped(inversion):
    """Tell that every run fails, and return the inputs of all that were asked for."""
    asked = {}
    with pytest.raises(ValueError, match=f"none of the last {OUTAGE} model runs"):
        for _ in range(OUTAGE + 1):
            ids, inputs = inversion.ask()
            asked |= dict(zip(ids.tolist(), inputs.tolist(), strict=True))
            inversion.tell(ids[0], None)
    return asked


@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_ask_and_tell_pay_nothing_for_an_outage_and_no_id_changes_its_inputs(has_checkpoint, tmp_path):
    with tl.Inversion(posed(None), checkpoint=tmp_path if has_checkpoint else None, **OPTIONS) as inversion:
        asked = tell_until_stopped(inversion)
        told = 0
        while not inversion.done:
            ids, inputs = inversion.ask()
            assert all(asked.get(id, row) == row for id, row in zip(ids.tolist(), inputs.tolist(), strict=True))
            inversion.tell(ids, inputs)
            told += len(ids)
        posterior = inversion.posterior()
    assert posterior.diagnostics.model_runs == len(posterior.runs) == told and not posterior.runs.failed.any()


def test_another_seed_lets_the_failures_of_the_awaited_runs_stand(tmp_path):
    problem = tl.InverseProblem(None, Normal(torch.zeros(2), 1.0), Normal(0.0, 0.1), [0, 0], stochastic=True)
    with tl.Inversion(problem, budget=1000, checkpoint=tmp_path, seed=0) as inversion:
        first = inversion.ask()[0]
        assert len(first) > OUTAGE
        tell_until_stopped(inversion)
    with tl.Inversion(problem, budget=1000, checkpoint=tmp_path, seed=1) as inversion:
        assert torch.equal(inversion.ask()[0], first)
        for id in first:
            inversion.tell(id, None)
        assert inversion.ask()[0].min() > first.max()


@contextmanager
def files_limited_to(size):
    """It stands in for a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("workers", [1, 2])
def test_no_room_for_a_copy_of_the_folder_stops_the_job_and_leaves_nothing(workers, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/grid.dat").write_bytes(bytes(2_000_000))
    with ThreadPoolExecutor(workers) as pool:
        executor = pool if workers > 1 else None
        model = tl.Simulator.from_command(
            ["cat"], files=tmp_path / "model", folder=tmp_path / "runs", executor=executor
        )
        with files_limited_to(1_000_000), pytest.raises(OSError, match=r"could not be put into.*Free some space"):
            tl.solve(posed(model), checkpoint=tmp_path / "job", **OPTIONS)
    assert stored_runs(tmp_path / "job") == 0 and not list((tmp_path / "runs").iterdir())


def test_a_program_that_fails_for_want_of_room_is_not_blamed(tmp_path):
    with pytest.raises(OSError, match="no room to write"):
        tl.Simulator.from_command([sys.executable, "-S", "-c", "open('/dev/full', 'wb', 0).write(b'1')"])([[0.0]])
    silent = tl.Simulator.from_command(["false"], folder=tmp_path)
    with files_limited_to(1000), pytest.raises(OSError, match="no room to write"):
        silent([[0.0]])
    assert silent([[0.0]]).isnan().all()


def test_a_function_that_finds_the_disk_full_is_not_blamed(tmp_path):
    model = tl.Simulator(Mock(side_effect=[[1, 2], OSError(errno.ENOSPC, "No space left on device")]))
    with pytest.raises(OSError, match="Free some space") as stop:
        tl.solve(posed(model), checkpoint=tmp_path, **OPTIONS)
    assert stored_runs(tmp_path) == len(stop.value.runs) == 1


def test_a_checkpoint_with_no_room_says_so_and_still_awaits_the_run(tmp_path):
    with tl.Inversion(posed(None), checkpoint=tmp_path, **OPTIONS) as inversion:
        ids, inputs = inversion.ask()
        with files_limited_to(1000), pytest.raises(OSError, match=r"journal\.sqlite cannot be written"):
            inversion.tell(ids, inputs)
        assert torch.equal(inversion.ask()[0], ids)


def test_our_own_error_is_not_blamed_on_the_model(tmp_path, monkeypatch):
    monkeypatch.setattr("torchlis.external.command.read_outputs", Mock(side_effect=KeyError("a bug")))
    with pytest.raises(OSError, match="torchlis itself failed"):
        tl.solve(posed(tl.Simulator.from_command(["cat"])), checkpoint=tmp_path, **OPTIONS)
    assert stored_runs(tmp_path) == 0
