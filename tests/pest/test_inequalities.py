"""Cases with inequalities, and cases whose weights only balance their groups."""

import re

import numpy as np
import pytest
import torch
from scipy import stats

import torchlis as tl
from tests.oracles import double, limit
from tests.pest.test_gaussians import option
from tests.pest_cases import VERSION_2, omit_pictures, write_case
from torchlis.cli import main
from torchlis.cli.objective import describe_objective
from torchlis.cli.pest_file import PestFile

pytestmark = pytest.mark.filterwarnings("ignore:.*steer PEST's own solvers")
PST = "case.pst"
OUTPUTS = double([[12.1, -8.2, 7.0, 1.0], [12.0, -8.0, 2.0, 1.0]])
HEADS = stats.norm.logpdf([12, -8], OUTPUTS[:, :2], 0.1).sum(1)
FLOWS = OUTPUTS[:, 2].numpy()
BELOW, ABOVE = stats.norm.logcdf(5.5, FLOWS), stats.norm.logsf(5.5, FLOWS)
WITHIN = np.log(stats.norm.cdf(6, FLOWS) - stats.norm.cdf(3, FLOWS))


def with_row(folder, row):
    rows = "h1,12,10,heads,,", "h2,-8,10,heads,,", f"flow,{row}", "later,0,0,flows,1,2"
    table = "\n".join(["obsnme,obsval,weight,obgnme,greater_than,less_than", *rows])
    return write_case(folder, (PST, " sep=w", ""), **VERSION_2 | {"obs_txt": table})


@pytest.mark.parametrize(
    ("row", "expected", "violations"),
    [
        *[(f"5.5,1,{group},,", BELOW, [1.5, 0]) for group in ("L_q", "less_than", ">@q")],
        *[(f"5.5,1,{group},,", ABOVE, [0, 3.5]) for group in ("g_q", "Greater", "<@q")],
        ("5.5,1,less,3,4", BELOW, [1.5, 0]),
        ("0,1,flows,,5.5", BELOW, [1.5, 0]),
        (",1,flows,5.5,inf", ABOVE, [0, 3.5]),
        ("4,1,flows,3,6", WITHIN, [1, 1]),
        ("5.5,1,lake,,", stats.norm.logpdf(5.5, FLOWS), [1.5, 3.5]),
    ],
)
def test_an_inequality_is_a_censored_datum_and_adds_to_phi_only_if_it_is_violated(row, expected, violations, tmp_path):
    file = PestFile(with_row(tmp_path, row))
    problem = file.problem()
    assert np.allclose(problem.whitened.observations.log_prob(OUTPUTS), HEADS + expected)
    for outputs, phi in zip(OUTPUTS, np.square(violations) + np.array([5, 0]), strict=True):
        assert describe_objective(file, problem, outputs[None])[0].startswith(f"Φ = {phi:g}.")


@pytest.mark.parametrize(("gaps", "median"), [((0.9, 0.1, 0.2), 4), ((0.9, 0.1, 0.2, 0.3), 6.5)])
def test_the_groups_add_up_to_phi_although_its_median_is_not_its_mean(gaps, median, tmp_path):
    file = PestFile(write_case(tmp_path))
    outputs = double([[12 + gap, -8, 5.0, 0] for gap in gaps])
    phi, *parts = (
        float(re.search(r"[=:] ([\d.]+)", line)[1]) for line in describe_objective(file, file.problem(), outputs)
    )
    assert [phi, *parts] == pytest.approx([median + 0.25, median, 0.25])


@pytest.mark.parametrize(
    ("row", "words"),
    [("4,1,flows,6,3", "Swap the two"), (",1,less,,", "finite value"), ("4,1,q,-inf,", "finite value")],
)
def test_an_inequality_that_says_nothing_is_refused(row, words, tmp_path):
    with pytest.raises(ValueError, match=f"line 4: the observation 'flow' .*{words}"):
        tl.read_pest(with_row(tmp_path, row))


def test_each_group_of_measurements_has_its_own_factor_and_a_forecast_has_no_noise(tmp_path):
    path = write_case(tmp_path, (PST, "-8.0 10.0 heads", "-8.0 10.0 less"), option("ies_phi_factor_file(f.csv)"))
    with pytest.raises(ValueError, match="--noise-factors"):
        tl.read_pest(path)
    given = tl.read_pest(path, noise_factors=True).whitened.observations
    u = given.unknowns.whiten({"noise_factor_heads": 3.0, "noise_factor_flows": 0.5}, torch.Size())
    expected = stats.norm.logpdf([12, 5.5], OUTPUTS[:, [0, 2]], [0.3, 0.5]).sum(1)
    assert np.allclose(given.log_prob(OUTPUTS, u), expected + stats.norm.logcdf(-8, OUTPUTS[:, 1], 0.1))
    draws = given.sample(OUTPUTS, torch.ones(2, 2).double(), torch.Generator())
    assert draws.isnan().tolist() == [[False, False, False, True]] * 2


def test_correlated_noise_is_not_dropped_for_factors(tmp_path):
    matrix = "2 2 1\n4 1\n1 2\n* row and column names\nh1\nh2\n"
    with pytest.raises(ValueError, match="states correlated noise"):
        tl.read_pest(write_case(tmp_path, option("obscov(o.cov)"), o_cov=matrix), noise_factors=True)


@pytest.mark.parametrize(("gap", "words"), [(3.0, "far above"), (0.001, "far below"), (0.2, None), (0.04, None)])
@pytest.mark.parametrize("has_factors", [False, True])
def test_factors_are_suggested_only_if_phi_is_far_from_the_number_of_data(gap, words, has_factors, tmp_path):
    file = PestFile(write_case(tmp_path), has_factors)
    last = describe_objective(file, file.problem(), double([[12 + gap, -8, 5.5, 0]]), advises=True)[-1]
    assert (words in last and "--noise-factors" in last) if words and not has_factors else "flows" in last


@pytest.mark.slow
@pytest.mark.filterwarnings("default:The posterior is unreliable")
def test_the_suggested_command_finds_the_factor_of_a_group_that_cannot_be_fitted(tmp_path, capsys, monkeypatch):
    import pandas

    omit_pictures(monkeypatch)
    path = write_case(tmp_path, (PST, "5.5 1.0 flows", "5.5 100.0 heads"))  # it is always 5, and so 50 sd off
    words = ["solve", str(path), "--budget", "60", "--seed", "0", "--out"]
    main([*words, str(tmp_path / "first")])
    assert "--noise-factors" in capsys.readouterr().out
    a, b, logs = np.meshgrid(np.linspace(-19, 21, 81), np.linspace(-1, 3, 201), np.linspace(2, 9, 71), sparse=True)
    squares = 100 * (a + 10**b - 12) ** 2 + 100 * (a - 10**b + 8) ** 2 + 50**2
    squares = squares / np.exp(2 * logs) + ((a - 1) / 10) ** 2 + (b - 1) ** 2 + (logs / np.log(10)) ** 2
    weights = np.exp(-squares / 2 - 3 * logs)
    mean = (weights * logs).sum() / weights.sum()
    gaps = []
    for seed in "012":
        main([*words[:-2], seed, "--out", str(tmp_path / seed), "--runs", str(tmp_path / "first"), "--noise-factors"])
        found = np.log(pandas.read_csv(tmp_path / seed / "samples.csv").noise_factor_heads)
        ess = tl.load(tmp_path / seed / "posterior.safetensors").diagnostics.ess
        gaps.append((found.mean() - mean) / found.std() * ess**0.5)
    assert np.median(np.abs(gaps)) < limit(1), gaps
