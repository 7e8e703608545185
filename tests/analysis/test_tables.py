"""The three tables, against the closed forms of linear models."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, LowRankMultivariateNormal, MultivariateNormal, Normal

import torchlis as tl
from tests.oracles import Linear, correlated, covariance, double, limit, randn
from torchlis.analysis import data_worth, information, residuals

NAN = float("nan")
CASE = correlated(inputs=6, outputs=12, rank=4)
FACTOR, SCALES = randn(12, 2, seed=7), 0.5 + torch.arange(12.0).double() / 10
OFFSET = randn(12, seed=8)
NOISES = {
    "independent": Normal(OFFSET, SCALES),
    "dense": MultivariateNormal(OFFSET, CASE.noise),
    "low rank": LowRankMultivariateNormal(OFFSET, FACTOR, SCALES),
    "blocks": [Normal(OFFSET[:5], SCALES[:5]), MultivariateNormal(OFFSET[5:], CASE.noise[5:, 5:])],
}


def dense(noise):
    if isinstance(noise, list):
        return torch.block_diag(*map(dense, noise))
    return noise.variance.diag() if isinstance(noise, Normal) else noise.covariance_matrix


def only(case, rows):
    return case._replace(matrix=case.matrix[rows], noise=case.noise[rows][:, rows], data=case.data[rows])


def left_out(case, row):
    """A datum's residual and conflict, from the joint Gaussian of the data; and its influence, by refitting."""
    others = torch.arange(len(case.data)) != row
    joint, gaps = case.matrix @ case.prior @ case.matrix.T + case.noise, case.data - case.matrix @ case.mean
    weights = torch.linalg.solve(joint[others][:, others], joint[others, row])
    residual = (gaps[row] - weights @ gaps[others]) / (joint[row, row] - weights @ joint[others, row]).sqrt()
    shift = case.posterior().mean - only(case, others).posterior().mean
    influence = (shift @ case.posterior().precision_matrix @ shift).sqrt()
    return [float(value) for value in (residual, gaps[row] / joint[row, row].sqrt(), influence)]


@pytest.mark.parametrize("kind", NOISES)
def test_residuals_are_those_of_leaving_each_datum_out(kind):
    data = (CASE.data + OFFSET).index_fill(0, torch.tensor(3), NAN)
    problem = tl.InverseProblem(CASE.forward, MultivariateNormal(CASE.mean, CASE.prior), NOISES[kind], data)
    table = residuals(tl.solve(problem, budget=60, num_samples=100, seed=0))
    case = only(CASE._replace(noise=dense(NOISES[kind])), ~data.isnan())
    assert table["residual"].abs().is_monotonic_decreasing and 3 not in table.index
    table = table.sort_index()
    expected = [left_out(case, row) for row in range(11)]
    assert np.allclose(table[["residual", "prior_conflict", "influence"]], expected, atol=1e-4)
    assert np.allclose(table["fit"], case.forward(case.posterior().mean), atol=1e-4)
    assert np.array_equal(table["datum"], data[~data.isnan()])


@pytest.mark.filterwarnings("ignore:.*had NaN for a few outputs")
def test_an_output_that_most_runs_lack_hides_no_conflict_among_the_others():
    def model(x):
        return torch.cat([x.expand(-1, 7), x.where((1e6 * x).sin() > 0.5, NAN)], 1)

    problem = tl.InverseProblem(model, Normal(double([0]), 1.0), Normal(0.0, 1.0), [0.0] * 6 + [5.0, 0.0])
    table = residuals(tl.solve(problem, budget=60, num_samples=100, seed=0))
    assert table["residual"].iloc[0] == pytest.approx(5 / (8 / 7) ** 0.5, abs=1e-4) and table["beyond_chance"][6]
    assert table.loc[7, ["fit", "residual"]].isna().all()


def test_rounding_makes_no_conflict_of_very_precise_data():
    problem = tl.InverseProblem(lambda x: x, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 1e-9), [0.5, 0.2])
    table = residuals(tl.solve(problem, budget=60, num_samples=100, seed=0)).sort_index()
    assert ((table["residual"] >= 0) & (table["residual"] <= table["datum"])).all()  # the datum is the exact residual


TIMES = torch.linspace(0, 1, 20).double()
LINE = torch.stack([TIMES**0, TIMES], 1).repeat(2, 1)


def two_wells(errors):
    """A straight line that is read 20 times in each of two wells, with these errors (40,) in noise sd."""
    data = dict(zip(("east", "west"), (LINE @ double([0.5, -1]) + 0.1 * errors).split(20), strict=True))
    problem = tl.InverseProblem(lambda x: x @ LINE.T, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.1), data)
    return tl.solve(problem, budget=40, num_samples=100, seed=0)


@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
def test_blunders_are_named_and_the_neighbours_that_they_spoil_are_not():
    errors = randn(40)
    errors[19] += 100
    errors[25] -= 8
    posterior = two_wells(errors)
    table, lines = residuals(posterior), posterior.summary(rows=0).splitlines()
    assert list(table.index[:2]) == list(table.index[table["beyond_chance"]]) == ["east[19]", "west[5]"]
    assert (table["residual"].abs() > 5).sum() > 10
    assert lines[-3].startswith("Conflicts") and "east[19]" in lines[-2] and "sd above" in lines[-2]
    assert "west[5]" in lines[-1] and "sd below" in lines[-1] and "west[5]" in posterior._repr_html_()


@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
def test_the_summary_has_each_groups_misfit_and_blames_no_datum_where_all_fit_poorly():
    posterior = two_wells(3 * randn(40))
    data, units = posterior.problem.observation, torch.eye(40).double()
    mean = Linear(LINE, double([0, 0]), units[:2, :2], 0.01 * units, data).posterior().mean
    east, west = ((data - LINE @ mean) / 0.1).reshape(2, 20).square().mean(1).sqrt()
    last = posterior.summary(rows=0).splitlines()[-1]
    assert last.startswith("RMS misfit by group") and f"east {east:.2f}" in last and f"west {west:.2f}" in last
    assert residuals(posterior)["residual"].abs().max() > 5


@pytest.mark.filterwarnings("ignore:The posterior is unreliable")
def test_two_data_that_only_check_each_other_are_both_suspected():
    matrix = torch.block_diag(torch.ones(2, 1), torch.ones(8, 1)).double()
    data = {"pair": [0.0, 1.0], "many": [0.0] * 7 + [0.8]}
    problem = tl.InverseProblem(lambda x: x @ matrix.T, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 0.1), data)
    *_, alone, pair = tl.solve(problem, budget=40, num_samples=100, seed=0).summary(rows=0).splitlines()
    assert "many[7]" in alone and "would explain" not in alone
    assert pair.strip().startswith("pair[1]") and pair.endswith("A mistake in pair[0] would explain that too.")


@pytest.mark.slow
def test_clean_data_are_named_once_in_fifty_jobs():
    posterior, trials = two_wells(randn(40)), 2000
    precision = (LINE @ LINE.T + 0.01 * torch.eye(40)).inverse()
    data = randn(trials, 2, seed=1) @ LINE.T + 0.1 * randn(trials, 40, seed=2)
    alarms = sum(bool(posterior._left_out._replace(pulls=pulls).beyond_chance()) for pulls in data @ precision)
    assert stats.binom.ppf(0.0005, trials, 0.02) <= alarms <= stats.binom.isf(0.0005, trials, 0.02)


@pytest.fixture(scope="module")
def field():
    """A field of 6 × 5 cells and a level are measured; a rate is not. The last 7 outputs are not observed."""
    cells = randn(8, 30, seed=1) * 0.2
    observed = torch.cat([cells, torch.ones(8, 1), torch.zeros(8, 1)], 1)
    units = torch.eye(32).double()
    unseen = torch.stack([units[0], units[0], units[1], units[31], 0 * units[0], units[0] + 0.7 * units[1], units[30]])
    spread = torch.block_diag(covariance(30, 2), double([[4.0]]), double([[1.0]]))
    case = Linear(observed, torch.zeros(32).double(), spread, 0.1 * units[:8, :8], randn(8, seed=3))

    def model(x):
        return torch.cat([x[:, :30], x[:, 31:32], x[:, 32:].log() / 3], 1) @ torch.cat([observed, unseen]).T

    prior = {
        "k": MultivariateNormal(case.mean[:30], spread[:30, :30]),
        "fixed": 2.0,
        "level": Normal(double(0), 2.0),
        "rate": LogNormal(double(0), 3.0),
    }
    labels = ["well", "twin", "other", "useless", "constant", "flow", "stage"]
    data = {"head": case.data} | dict.fromkeys(labels, NAN)
    problem = tl.InverseProblem(model, prior, Normal(0.0, 0.1**0.5), data)
    return tl.solve(problem, budget=150, num_samples=4000, seed=0), case, dict(zip(labels, unseen, strict=True))


def test_information_is_that_of_the_posterior_covariance(field):
    posterior, case, _ = field
    table, after = information(posterior), case.posterior().covariance_matrix
    assert list(table.index) == ["k", "level", "rate"] and list(table["size"]) == [30, 1, 1]
    ratios = (after.diagonal() / case.prior.diagonal()).sqrt()
    # A 90% width has a relative error of 0.88 / √n, a variance one of √(2 / n), and the prior has 10,000 draws.
    error = limit(7) * (1 / posterior.diagnostics.ess + 1e-4) ** 0.5
    assert np.allclose(1 - table["narrowing"][:2], [ratios[:30].mean(), ratios[30]], rtol=0.88 * error)
    assert table.loc["level", "prior_width"] == pytest.approx(2 * 2 * 1.645, rel=limit(7) * 0.0088)
    directions = 30 - torch.linalg.solve(case.prior[:30, :30], after[:30, :30]).trace()
    assert table.loc["k", "directions"] == pytest.approx(float(directions), abs=error * (2 * 8) ** 0.5)
    assert 1 - table.loc["level", "directions"] == pytest.approx(float(ratios[30]) ** 2, rel=error * 2**0.5)
    assert table.loc["rate", "directions"] < error * 2**0.5


def test_a_short_array_has_a_row_for_each_entry():
    posterior = tl.solve(CASE.problem(), budget=60, seed=0)
    table, left = information(posterior), CASE.posterior().variance / CASE.prior.diagonal()
    assert list(table.index) == [f"x[{index}]" for index in range(6)]
    assert np.allclose(1 - table["directions"], left, rtol=limit(6) * (2 / posterior.diagnostics.ess + 2e-4) ** 0.5)


def worth_by_solving_again(case, candidate, forecast, std):
    more = case._replace(
        matrix=torch.cat([case.matrix, candidate[None]]),
        noise=torch.block_diag(case.noise, double([[std**2]])),
        data=torch.cat([case.data, double([0])]),
    )
    before, after = (forecast @ each.posterior().covariance_matrix @ forecast for each in (case, more))
    return float(1 - after / before)


def worth_error(posterior, count):
    """A squared correlation has a standard error of at most 0.77 / √n, and 4 / n is taken off for chance."""
    return limit(count) * 0.77 / posterior.diagnostics.ess**0.5 + 4 / posterior.diagnostics.ess


def test_data_worth_is_the_variance_that_solving_again_removes(field):
    posterior, case, rows = field
    stds = {"useless": 0.01, "twin": 0.3, "constant": 0.1, "other": 1.0, "well": 0.2}
    table = data_worth(posterior, sorted(stds), ["flow", "stage"], std=stds)
    for candidate, std in stds.items():
        expected = [worth_by_solving_again(case, rows[candidate], rows[name], std) for name in table.columns]
        assert np.allclose(table.loc[candidate], expected, atol=worth_error(posterior, 10))
    assert table.loc[["useless", "constant"]].to_numpy().max() < 1e-3 < 0.5 < table.loc["well", "flow"]
    assert table.equals(data_worth(posterior, sorted(stds), ["flow", "stage"], std=pd.Series(stds)))


def test_a_twin_of_the_best_candidate_is_not_the_second_of_a_set(field):
    table = data_worth(field[0], ["useless", "twin", "other", "well"], "flow", std=[0.01, 0.2, 0.1, 0.1])
    assert list(table.index[:2]) == ["well", "other"] and table.loc["twin", "flow"] > table.loc["other", "flow"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # pyEMU's own
def test_data_worth_agrees_with_pyemus_schur(field, tmp_path, monkeypatch):
    pyemu, (posterior, case, rows) = pytest.importorskip("pyemu"), field
    monkeypatch.chdir(tmp_path)
    names, heads = [f"p{index}" for index in range(32)], [f"h{index}" for index in range(8)]

    def variance(*added):
        matrix = torch.cat([case.matrix, *(rows[name][None] for name in added)]).numpy()
        noise = np.diag([0.1] * 8 + [0.25] * len(added))
        return pyemu.Schur(
            jco=pyemu.Jco(matrix, row_names=[*heads, *added], col_names=names),
            parcov=pyemu.Cov(case.prior.numpy(), names=names),
            obscov=pyemu.Cov(noise, names=[*heads, *added]),
            forecasts=pyemu.Matrix(rows["flow"].numpy()[:, None], row_names=names, col_names=["flow"]),
            verbose=False,
        ).posterior_forecast["flow"]

    table = data_worth(posterior, ["well", "other"], "flow", std=0.5)
    expected = [1 - variance(name) / variance() for name in table.index]
    assert np.allclose(table["flow"], expected, atol=worth_error(posterior, 2))


def test_the_emulators_errors_give_no_worth_by_chance():
    def model(x):  # but for the first, the outputs are too rough to learn, and independent
        return torch.cat([x[:, :1], (1e4 * x[:, 1:] * torch.arange(1, 42)).sin()], 1)

    problem = tl.InverseProblem(model, Normal(torch.zeros(2).double(), 1.0), Normal(0.0, 1.0), [0.0] + [NAN] * 41)
    runs = tl.calibrate(problem, ensemble_size=30, alphas=[1], schedule="fixed", seed=0)
    likelihood = tl.ReducedLikelihood(problem, tl.reduce(problem, runs), tl.GPEmulator(steps=3)).fit(runs)
    posterior = tl.sample(likelihood, sampler="hmc", seed=0)
    plain = posterior.predict(seed=0).T.corrcoef()[1, 2:].square()
    assert data_worth(posterior, range(2, 42), 1, std=0)[1].mean() < 0.02 < plain.mean()


@pytest.mark.parametrize(
    ("candidates", "std", "words"),
    [
        ("wel", 1, "Did you mean 'well'"),
        ([], 1, "candidates is empty"),
        ([99], 1, "candidates=99 is larger than the last index"),
        ("well", -1, "std holds a negative"),
        ("head", [1, 2], "one for each of 8"),
        (["head", "well"], {"head": 1}, "no entry for the candidate 'well'"),
    ],
)
def test_bad_questions_name_the_mend(field, candidates, std, words):
    with pytest.raises(ValueError, match=words):
        data_worth(field[0], candidates, "flow", std=std)


@pytest.mark.parametrize("ask", [residuals, information, lambda other: data_worth(other, 0, 1, std=1)])
def test_only_a_posterior_is_taken(ask):
    with pytest.raises(TypeError, match=r"must be a torchlis\.Posterior"):
        ask(CASE.problem())
