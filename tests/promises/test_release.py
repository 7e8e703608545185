"""What was written against a release, or stored with it, still works. Each release made the files in its folder."""

import ast
import csv
import functools
import inspect
import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchlis as tl
from tests.oracles import Counted, assert_matches_quadrature
from torchlis.cli import main
from torchlis.jobs.plan import Plan

RELEASE = Path(__file__).parent / "d8d731f"
RELEASES = [RELEASE, RELEASE.with_name("2ee9e7e")]
NAMES = sorted({line for release in RELEASES for line in (release / "calls.txt").read_text().splitlines()})
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
DATA = torch.tensor([1.2, 1.8, -0.5], dtype=torch.float64)


def values(release):
    return json.loads((release / "values.json").read_text())


def model(x):
    return torch.stack([x[:, 0] + x[:, 1] ** 2, 2 * x[:, 1], x[:, 0] - x[:, 1]], 1).detach()


def problem(forward):
    return tl.InverseProblem(forward, {"a": Normal(0.0, 1.0), "b": Uniform(0.0, 2.0)}, Normal(0.0, 0.1), DATA)


def assert_right(posterior):
    axes = torch.linspace(-0.5, 1.5, 400).double(), torch.linspace(0.5, 1.3, 400).double()
    assert_matches_quadrature(posterior, axes, lambda x: -(50 * (DATA - model(x)).square().sum(1) + x[:, 0] ** 2 / 2))


@pytest.fixture(scope="module")
def instances():
    posterior = tl.load(RELEASES[-1] / "solved.safetensors")
    with tl.Inversion(problem(None), budget=50) as inversion:
        yield {
            "FieldPrior": tl.FieldPrior((4, 4), length_scale=0.3),
            "InverseProblem": problem(model),
            "Inversion": inversion,
            "Posterior": posterior,
            "ReducedLikelihood": tl.ReducedLikelihood(problem(model), posterior.reduction),
            "Reduction": posterior.reduction,
            "Runs": posterior.runs,
            "Simulator": tl.Simulator(abs),
            "Subspace": posterior.reduction.input,
        }


@pytest.mark.parametrize("line", [line for line in NAMES if "(" in line])
def test_every_call_binds_and_keeps_its_defaults(line):
    name, rest = line.split("(", 1)
    signature = inspect.signature(functools.reduce(getattr, name.split("."), tl))
    then = ast.parse(f"def call({rest}: ...").body[0].args
    now = [parameter for parameter in signature.parameters.values() if parameter.name != "self"]
    positional = [parameter.name for parameter in now if parameter.kind == parameter.POSITIONAL_OR_KEYWORD]
    assert positional[: len(then.args)] == [argument.arg for argument in then.args]
    optional = [*zip(then.args[::-1], then.defaults[::-1], strict=False)]
    optional += zip(then.kwonlyargs, then.kw_defaults, strict=True)
    defaults = {argument.arg: ast.literal_eval(default) for argument, default in optional if default is not None}
    assert {name: signature.parameters[name].default for name in defaults} == defaults
    required = {argument.arg for argument in then.args + then.kwonlyargs} - set(defaults)
    assert {parameter.name for parameter in now if parameter.default is parameter.empty} <= required


@pytest.mark.parametrize("line", [line for line in NAMES if "(" not in line])
def test_every_attribute_is_there(line, instances):
    owner, *path, last = line.split(".")
    assert hasattr(functools.reduce(getattr, path, instances[owner]), last)


@each_release
def test_a_saved_posterior_opens_whole(release):
    posterior = tl.load(release / "solved.safetensors")
    assert (
        posterior.mean.tolist() == pytest.approx(values(release)["mean"])
        and len(posterior.runs) == values(release)["finished runs"]
    )
    assert f"Verdict: {values(release)['verdict']}" in posterior.summary() and (posterior.likelihood is None) == (
        release == RELEASE
    )
    assert torch.equal(posterior.runs.outputs, model(posterior.runs.inputs))


@pytest.mark.parametrize("budget", [80, 200])
@each_release
def test_a_finished_checkpoint_keeps_its_runs_and_can_be_extended(budget, release, tmp_path):
    shutil.copytree(release / "finished", tmp_path / "job")
    counted, then = Counted(model), tl.load(release / "solved.safetensors").runs
    posterior = tl.solve(problem(counted), budget=budget, seed=0, checkpoint=tmp_path / "job")
    assert torch.equal(posterior.runs.inputs[: len(then)], then.inputs) and counted.rows <= budget - len(then) + 1
    assert posterior.diagnostics.verdict == "approximate"
    assert_right(posterior)


@each_release
def test_a_half_finished_checkpoint_awaits_the_same_runs_under_the_same_ids(release, tmp_path):
    shutil.copytree(release / "half-finished", tmp_path / "job")
    with tl.Inversion(problem(None), budget=120, seed=0, checkpoint=tmp_path / "job") as inversion:
        ids, inputs = inversion.ask()
        assert ids.tolist() == values(release)["ids"] and inputs.tolist() == values(release)["inputs"]
        while not inversion.done:
            ids, inputs = inversion.ask()
            inversion.tell(ids, model(inputs))
        posterior = inversion.posterior()
    assert posterior.runs.ids.tolist() == list(range(len(posterior.runs)))
    assert_right(posterior)


def with_another_first_batch(begin):
    def changed(plan, *arguments):
        runner, job = begin(plan, *arguments)

        def longer():
            yield from runner.ask(runner.problem.whitened.prior.draw(7, runner.generator), 0.0)
            return (yield from job)

        return runner, longer()

    return changed


def with_other_draws(begin):
    def changed(plan, *arguments):
        runner, job = begin(plan, *arguments)
        runner.generator.manual_seed(runner.generator.initial_seed() + 1)
        return runner, job

    return changed


def awaited(release, folder):
    path = release / folder / "awaited.json"
    return json.loads(path.read_text()) if path.exists() else values(release)


@pytest.mark.parametrize("folder", ["half-finished", "nearly-finished"])
@each_release
def test_the_awaited_runs_come_from_the_checkpoint_and_not_from_the_method(release, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(Plan, "begin", lambda *arguments: pytest.fail("the method was started"))
    shutil.copytree(release / folder, tmp_path / "job")
    then = awaited(release, folder)
    for told in range(2):
        with tl.Inversion(problem(None), budget=120, seed=0, checkpoint=tmp_path / "job") as inversion:
            ids, inputs = inversion.ask()
            assert ids.tolist() == then["ids"][told:] and inputs.tolist() == then["inputs"][told:]
            inversion.tell(ids[:1], model(inputs[:1]))


@pytest.mark.slow
@pytest.mark.parametrize("change", [with_another_first_batch, with_other_draws])
@each_release
def test_a_changed_method_goes_on_from_every_run_of_a_checkpoint(release, change, tmp_path, monkeypatch):
    monkeypatch.setattr(Plan, "begin", change(Plan.begin))
    shutil.copytree(release / "nearly-finished", tmp_path / "job")
    then = awaited(release, "nearly-finished")
    told = []
    with tl.Inversion(problem(None), budget=120, seed=0, checkpoint=tmp_path / "job") as inversion:
        while not inversion.done:
            ids, inputs = inversion.ask()
            inversion.tell(ids, model(inputs))
            told.append(ids.tolist())
        posterior = inversion.posterior()
    runs = posterior.runs
    assert told[0] == then["ids"] and all(min(ids) > max(then["ids"]) for ids in told[1:])
    assert runs.ids.tolist() == list(range(len(runs))) and len(runs) == posterior.diagnostics.model_runs <= 120
    assert runs.inputs[then["ids"]].tolist() == then["inputs"]
    assert_right(posterior)


@pytest.mark.slow
def test_a_job_of_the_command_line_asks_again_for_the_same_runs_and_finishes(tmp_path):
    folder = shutil.copytree(RELEASE / "command-line", tmp_path / "job")
    arguments, asked = [str(folder / "problem.toml"), "--out", str(folder / "results")], folder / "results/inputs.csv"
    then = list(csv.reader(asked.read_text().splitlines()))
    asked.unlink()
    main(["ask", *arguments])
    assert list(csv.reader(asked.read_text().splitlines())) == then
    main(["solve", *arguments])
    assert "Verdict: approximate" in (folder / "results/summary.txt").read_text()
