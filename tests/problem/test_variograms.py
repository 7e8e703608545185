"""Fields whose sd and length scale are unknown, against quadrature over the two."""

import csv
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist
from torch import distributions as td

import torchlis as tl
from benchmarks.tables.variograms import LENGTH, STD, matern, quadrature
from tests.oracles import limit, randn
from torchlis.cli import main
from torchlis.cli.problem_file import ProblemFile
from torchlis.conventions.seeds import make_generator
from torchlis.design.members import _anchors_under, _opposed
from torchlis.runs.ledger import Ledger
from torchlis.runs.table import RunTable
from torchlis.surrogate.approximation import Basin

POINTS = np.random.default_rng(0).uniform(size=(24, 2))
ROWS = np.eye(24)[:12]
DATA = 1.8 * (np.linalg.cholesky(matern(cdist(POINTS, POINTS), 0.12)) @ randn(24).numpy())[:12]
NOISE = td.Normal(0.0, 0.1)


def field(**options):
    return tl.FieldPrior.on_points(POINTS, **{"std": STD, "length_scale": LENGTH} | options)


def assert_matches(draws, effective, rows=ROWS):
    """The columns are the sd, the length and the field. The spread of a skewed sd is known half as well as a mean."""
    mean, sd = quadrature(POINTS, rows, DATA[: len(rows)], 0.1)
    error = limit(2 * len(mean)) / effective**0.5
    assert abs((draws.mean(0) - mean) / sd).max() < error
    assert abs(np.log(draws.std(0) / sd)).max() < 2 * error


@pytest.fixture(scope="module")
def solved():
    """Half of the data are outputs of the model, and the others are measurements of the field."""
    prior = {"fixed": 2.0, "free": td.Normal(0.0, 1.0), "k": field().given(range(6), DATA[:6], std=0.1)}
    problem = tl.InverseProblem(tl.Simulator(lambda p: p["k"][6:12], named=True), prior, NOISE, DATA[6:])
    return tl.solve(problem, budget=100, num_samples=2000, seed=0)


def test_the_model_and_the_measurements_give_the_variogram_and_the_field_of_quadrature(solved):
    assert solved.diagnostics.verdict == "approximate" and list(solved.unknowns) == ["k.std", "k.length_scale"]
    assert_matches(np.column_stack([*solved.unknowns.values(), solved["k"]]), solved.diagnostics.ess)
    assert abs(solved["free"].std() - 1) < limit(1) / 4000**0.5


def test_the_summary_gives_the_field_a_line_and_the_plots_know_the_unknowns(solved):
    lines = [line.split()[0] for line in solved.summary().partition("95%\n")[2].splitlines()]
    assert lines == ["fixed", "free", "k:", "Unknowns:", "k.std", "k.length_scale"]
    assert "k.std" in solved.to_arviz().posterior and np.isnan(solved.log_evidence.estimate)
    assert tl.plot.marginals(solved, ["k.length_scale"]).axes


@pytest.mark.slow
def test_a_saved_likelihood_still_infers_them(solved, tmp_path):
    tl.save(solved, tmp_path / "saved")
    loaded = tl.load(tmp_path / "saved")
    assert torch.equal(loaded.unknowns["k.std"], solved.unknowns["k.std"])
    again = tl.sample(loaded.likelihood, sampler="hmc", seed=1)
    assert_matches(np.column_stack([*again.unknowns.values(), again["k"]]), again.diagnostics.ess)


def test_draws_of_a_measured_field_have_the_moments_of_quadrature():
    torch.manual_seed(0)
    draws = field().given(range(4), DATA[:4], std=0.1).sample((2000,)).numpy()
    mean, sd = (each[2:] for each in quadrature(POINTS, ROWS[:4], DATA[:4], 0.1))
    assert abs((draws.mean(0) - mean) / sd).max() < limit(48) / 1000**0.5  # the resampling halves their worth
    assert abs(np.log(draws.std(0) / sd)).max() < limit(48) / 1000**0.5


def test_members_of_a_linear_model_are_draws_under_their_own_variogram():
    problem = tl.InverseProblem(None, field(), NOISE, DATA)
    x = problem.whitened.prior.inv(randn(60, 24))
    basin = Basin.at(Ledger(RunTable(problem, tl.Runs(x, x[:, :12]))), 0)
    generator = make_generator(0, "test")
    noises = _opposed(4000, 12, generator)
    anchors = _anchors_under(torch.tensor([[1.0, -1.0]]).double(), basin, noises, generator)
    root = problem.whitened.prior.inv(torch.eye(24).double())
    slopes = root[:, :12] / 0.1
    pulls = anchors + (torch.tensor(DATA) / 0.1 + noises) @ slopes.T
    members = (torch.linalg.solve(torch.eye(24) + slopes @ slopes.T, pulls.T).T @ root).numpy()

    prior = np.exp(0.5) ** 2 * matern(cdist(POINTS, POINTS), 0.25 * np.exp(-0.5))
    gain = prior[:, :12] @ np.linalg.inv(prior[:12, :12] + 0.01 * np.eye(12))
    sd = np.sqrt(np.diag(prior - gain @ prior[:12]))
    assert abs((members.mean(0) - gain @ DATA) / sd).max() < 1e-3  # opposite pairs leave no Monte Carlo error
    assert abs(np.log(members.std(0) / sd)).max() < limit(24) / 4000**0.5


@pytest.mark.slow
def test_two_lengths_of_a_positive_field_on_a_grid_are_told_apart():
    torch.manual_seed(0)
    truth = tl.FieldPrior((9, 9), length_scale=(6.0, 1.0), spacing=1).sample().double()
    grid = tl.FieldPrior((9, 9), length_scale=(stats.lognorm(0.6, scale=2.5),) * 2, spacing=1)
    prior = td.TransformedDistribution(grid, td.ExpTransform())
    posterior = tl.solve(tl.InverseProblem(tl.Simulator(np.log), prior, NOISE, truth), budget=250, seed=0)
    lengths = posterior.unknowns["length_scale"]
    assert lengths.shape == (1000, 2) and (lengths[:, 0] > 2 * lengths[:, 1]).all()


def test_what_takes_the_variogram_as_known_is_refused(solved):
    problem = tl.InverseProblem(lambda x: x[:, :12], field(), NOISE, DATA)
    mixture = td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(torch.tensor([-1.0, 1.0]), 0.5))
    for call in (
        lambda: tl.solve(problem, exact=True),
        lambda: tl.sample_tempered(problem, [1.0]),
        lambda: tl.metrics.linear_posterior(problem),
        lambda: solved.reduction.lift(torch.zeros(solved.reduction.input.dim)),
        lambda: tl.InverseProblem(None, {"k": field(), "m": mixture}, NOISE, DATA),
    ):
        with pytest.raises(ValueError, match="needs a field's std and length_scale to be known"):
            call()


@pytest.mark.parametrize("on_grid", [True, False])
def test_gradients_reach_the_arguments_of_a_field(on_grid):
    def scalars(mean, std, lengths):
        options = {"mean": mean, "std": std, "length_scale": lengths}
        prior = tl.FieldPrior((4, 6), **options) if on_grid else field(**options)
        torch.manual_seed(0)
        return prior.rsample().square().sum(), prior.log_prob(randn(24))

    arguments = [torch.tensor(value).double().requires_grad_() for value in (0.5, 1.2, [0.1, 0.2])]
    assert torch.autograd.gradcheck(scalars, arguments, rtol=1e-4)


FIELD = """observations = [{ name = "a", value = 1.0, std = 0.1 }]
[fields.k]
points = "cells.csv"
"""


def problem_file(folder, lines, head=""):
    (folder / "cells.csv").write_text("Y,X\n" + "".join(f"{y!r},{x!r}\n" for x, y in POINTS[:5].tolist()))
    (folder / "problem.toml").write_text(head + FIELD + lines)
    return folder / "problem.toml"


def test_a_problem_file_states_the_same_field_as_python(tmp_path):
    file = ProblemFile(problem_file(tmp_path, "length_scale = [0.4, 0.1]\nangle = 30\nmean = -4\nstd = 2\nlog = true"))
    expected = tl.FieldPrior.on_points(POINTS[:5], length_scale=(0.4, 0.1), angle=30, mean=-4, std=2)
    assert file.parameters == [f"k[{index}]" for index in range(5)]
    assert torch.allclose(file.problem().whitened.prior.inv(randn(3, 5)).log(), expected._map.inv(randn(3, 5)))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("", "needs points"),
        ("length_scale = 1\nsd = 1", "'sd' is not known"),
        ("length_scale = 'far'", "length_scale must be a number"),
        ("length_scale = [1, 2, 3]", "one for each of 2 axes"),
        ("length_scale = { distribution = 'normal', mean = 1, std = 1 }", "must stay above zero"),
        ("length_scale = 1\n[fields.K]\npoints = 'cells.csv'\nlength_scale = 1", "name that is taken"),
    ],
)
def test_a_faulty_field_is_refused_with_its_file(tmp_path, lines, words):
    with pytest.raises(ValueError, match=rf"problem\.toml.*{words}"):
        ProblemFile(problem_file(tmp_path, lines))


@pytest.mark.slow
def test_the_command_line_writes_a_map_and_a_column_for_each_unknown_length(tmp_path):
    length = "{ distribution = 'lognormal', log_mean = -1, log_std = 0.3 }"
    program = "import sys; open(sys.argv[2], 'w').write(open(sys.argv[1]).readline().split()[-1])"
    model = f"[model]\ncommand = {[sys.executable, '-S', '-c', program, '{input}', '{output}']!r}"
    path = problem_file(tmp_path, f"length_scale = [{length}, {length}]\n{model}", "budget = 40\nseed = 0\n")
    assert not main(["solve", str(path), "--out", str(tmp_path / "out")])
    with open(tmp_path / "out" / "samples.csv") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[-3:] == ["k[4]", "k.length_scale[0]", "k.length_scale[1]"]
    assert (tmp_path / "out" / "plots" / "field-k.png").exists()
    assert abs(np.mean([float(row["k[0]"]) for row in rows]) - 1 / 1.01) < limit(1) * 0.1 / 400**0.5
