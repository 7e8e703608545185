"""Realizations fit the data, keep the posterior's spread, and survive all that a job may meet."""

import csv
import warnings
import zlib

import numpy as np
import pytest
import torch
from torch.distributions import Categorical, HalfNormal, Independent, MixtureSameFamily, Normal

import torchlis as tl
from benchmarks.tables.waves import Cluster
from tests.oracles import Counted, assert_drawn_from, correlated, limit, randn
from torchlis.cli import main
from torchlis.design.members import realize
from torchlis.design.reserve import Reserve
from torchlis.design.search import Search
from torchlis.runs.runner import Runner

SD, CELLS = 0.01, 300
WINDOWS = torch.exp(-(((torch.linspace(0, 1, CELLS)[:, None] - torch.linspace(0.05, 0.95, 12)) / 0.06) ** 2)).double()
PRIOR = tl.FieldPrior((CELLS,), length_scale=0.08, mean=torch.tensor(0.0).double())


def averages(x):
    """The logarithms of twelve local means of exp(x), which the detail that they cannot resolve still moves."""
    return (x.exp() @ (WINDOWS / WINDOWS.sum(0))).log()


def field(model=averages, noise=None):
    truth = tl.InverseProblem(None, PRIOR, Normal(0.0, 1.0), [0]).whitened.prior.inv(randn(1, CELLS))[0]
    return tl.InverseProblem(model, PRIOR, noise or Normal(0.0, SD), averages(truth) + SD * randn(12, seed=1))


def solve(problem, **options):
    with warnings.catch_warnings(action="ignore"):
        return tl.solve(problem, **{"budget": 400, "gradients": False, "num_samples": 200, "seed": 0} | options)


def misfit(inputs):
    return float(((averages(inputs) - field().observation) / SD).square().mean(1).median())


@pytest.fixture(scope="module")
def posterior():
    return solve(field())


def test_members_are_exact_draws_of_a_linear_model():
    case = correlated()
    runner = Runner(case.problem(), torch.Generator().manual_seed(0))
    found = runner.serve(Search(runner, False).run(60, 60))
    rows = runner.serve(realize(runner, found.ledger, found.approximation.basins[0], 200, 2000))
    assert_drawn_from(runner.runs.inputs[rows[::2]], case.posterior())


def test_realizations_fit_where_single_samples_do_not_and_the_summary_says_so(posterior):
    members = posterior.realizations
    assert torch.allclose(members.outputs, averages(members.inputs)) and len(posterior.runs) <= 400
    assert misfit(members.inputs) < 2 < 5 < misfit(posterior.samples)
    assert f"Realizations: {len(members)}" in posterior.summary() and "Single samples" in posterior.summary()


def test_a_better_emulator_leaves_members_their_runs_until_it_makes_them_needless():
    reserve = Reserve(budget=600, outputs=36, wanted=0, most=270, error=200.0, curvature=200.0)
    assert reserve._replace(error=10.0).runs == reserve.runs > 0 == reserve._replace(error=0.1).runs


def test_they_have_not_collapsed(posterior):
    ratio = (posterior.realizations.inputs.var(0).mean() / posterior.std.square().mean()).sqrt()
    assert abs(ratio.log()) < limit(1) / len(posterior.realizations) ** 0.5 / 2  # the cells make 4 independent groups


def test_they_are_saved_with_the_posterior(posterior, tmp_path):
    tl.save(posterior, tmp_path / "posterior")
    loaded = tl.load(tmp_path / "posterior")
    assert torch.equal(loaded.realizations.outputs, posterior.realizations.outputs)
    assert torch.equal(loaded.samples, posterior.samples)


@pytest.mark.parametrize("wanted", [None, 40])
def test_a_good_emulator_needs_none_iterated(wanted):
    case = correlated()
    posterior = solve(case.problem(), budget=150, realizations=wanted)
    members = posterior.realizations
    assert len(members) in ([wanted] if wanted else [7, 8])  # one of the check's 8 runs may go to a tail
    assert len(members) == len(members.inputs.unique(dim=0)) and not members.designed.any()
    assert posterior.diagnostics.model_runs == len(posterior.runs) <= 150 and "Single" not in posterior.summary()
    assert_drawn_from(members.inputs, case.posterior())


def test_a_budget_that_cannot_pay_is_refused_before_any_run():
    model = Counted(averages)
    with pytest.raises(ValueError, match=r"cannot pay for realizations=40.* 70 or more"):
        tl.solve(field(model), budget=60, realizations=40)
    with pytest.raises(TypeError, match="gradients must be"):
        tl.solve(field(model), budget=60, gradients="no")
    assert model.rows == 0


def test_a_black_box_is_asked_for_no_gradients(posterior):
    assert posterior.diagnostics.model_gradients == 0


@pytest.mark.slow
def test_gradients_are_more_evidence():
    posterior = solve(field(), gradients=None)
    assert posterior.diagnostics.model_gradients > 1 and misfit(posterior.realizations.inputs) < 2


@pytest.mark.slow
def test_a_member_with_slow_runs_holds_up_no_other_and_still_comes_to_fit(monkeypatch):
    monkeypatch.setattr("benchmarks.tables.waves.POLL", 0.5)
    workers = Cluster(averages, lambda x: 40.0 if zlib.crc32(x.tobytes()) % 8 == 0 else 1.0, 16)
    with warnings.catch_warnings(action="ignore"):
        found = workers.solve(field(), budget=400, num_samples=200, asynchronous=True, seed=0)
    runs, members = found.runs, found.realizations
    steps = runs.ids[runs.ids > runs.ids[~runs.designed].max()]
    assert sorted(runs.ids.tolist()) == list(range(len(workers.started))) and len(runs) <= 400
    assert steps.tolist() != sorted(steps.tolist()), "no step came late"
    assert torch.allclose(members.outputs, averages(members.inputs)) and misfit(members.inputs) < 2


@pytest.mark.slow
def test_they_fit_though_runs_are_lost():
    def model(x):
        return np.full(12, np.nan) if zlib.crc32(x.tobytes()) % 8 == 0 else averages(torch.tensor(x)).numpy()

    members = solve(field(tl.Simulator(model)), budget=500, realizations=16).realizations
    assert len(members) >= 16 and not members.failed.any() and misfit(members.inputs) < 2


@pytest.mark.slow
def test_they_fit_under_an_observation_model():
    noise = tl.ObservationModel(lambda outputs, sd: Normal(outputs, SD + sd), {"sd": HalfNormal(SD / 10)})
    assert misfit(solve(field(noise=noise)).realizations.inputs) < 2


@pytest.mark.slow
def test_ask_and_tell_with_a_restart_among_the_members_repeats_no_run(posterior, tmp_path):
    told = 0
    for stop in len(posterior.runs) - 30, np.inf:
        with tl.Inversion(field(None), budget=400, num_samples=200, checkpoint=tmp_path, seed=0) as job:
            while told < stop and not job.done:
                ids, inputs = job.ask()
                job.tell(ids, averages(inputs))
                told += len(ids)
            if job.done:
                with warnings.catch_warnings(action="ignore"):
                    found = job.posterior()
    assert told == len(found.runs) and len(found.realizations) >= 20 and misfit(found.realizations.inputs) < 2


@pytest.mark.slow
def test_exact_draws_are_run_if_realizations_are_wanted():
    case = correlated()
    posterior = solve(case.problem(), exact=True, budget=3000, min_ess=100, realizations=25)
    assert len(posterior.realizations) == 25 and posterior.diagnostics.model_runs <= 3000
    assert_drawn_from(posterior.realizations.inputs, case.posterior())


@pytest.mark.slow
def test_the_command_line_writes_them(tmp_path):
    main(["init", str(tmp_path)])
    problem, out = next(tmp_path.glob("*.toml")), tmp_path / "out"
    main(["solve", str(problem), "--budget", "80", "--realizations", "12", "--seed", "0", "--out", str(out)])
    header, *rows = csv.reader((out / "realizations.csv").read_text().splitlines())
    members = tl.load(out / "posterior.safetensors").realizations
    assert len(rows) >= 12 and len(header) == members.inputs.shape[1] + members.outputs.shape[1]
    written = torch.tensor([[float(cell) for cell in row] for row in rows], dtype=torch.float64)
    assert torch.allclose(written, torch.cat([members.inputs, members.outputs], dim=1).double())


@pytest.mark.slow
def test_members_are_not_iterated_under_a_prior_that_they_would_take_for_gaussian():
    """The model never sees the last parameter, which its prior holds at ±3 with an sd of 0.2."""
    mixing = randn(19, 10) / 4
    means, sds = torch.zeros(2, 20).double(), torch.ones(2, 20).double()
    means[:, -1], sds[:, -1] = torch.tensor([-3, 3]), 0.2
    prior = MixtureSameFamily(Categorical(torch.ones(2)), Independent(Normal(means, sds), 1))

    def model(x):
        return (x[:, :-1] @ mixing).exp() + x[:, :10] * x[:, 9:19] / 3

    problem = tl.InverseProblem(model, prior, Normal(0.0, 0.02), model(randn(1, 20))[0])
    unseen = solve(problem, budget=90, realizations=20).realizations.inputs[:, -1]
    assert len(unseen) >= 20 and (unseen.abs() - 3).abs().max() < 0.2 * limit(20)
