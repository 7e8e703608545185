import re
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist
from torch.distributions import MultivariateNormal, Normal

import torchlis as tl
from benchmarks.tables.pest import CASE
from tests.oracles import double, randn
from tests.pest_cases import VERSION_2, write_case
from torchlis.cli import main
from torchlis.priors.whitening import linear_part

pytestmark = pytest.mark.filterwarnings("ignore:.*steer PEST's own solvers")
PST = "case.pst"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("files", "stds"), [({}, [10, 1]), (VERSION_2, [5, 0.25])], ids=["classic", "version 2"])
def test_transforms_ties_scales_weights_and_the_prior_are_pests(files, stds, tmp_path):
    path = write_case(tmp_path, **files, MODEL_OUT="stale")
    before, problem = contents(tmp_path), tl.read_pest(path)
    # The second row is beyond both bounds. c is 3 × 2 − 1, and d is −a / 2.
    assert torch.allclose(
        problem.forward(double([[4, 2], [99, -9]])), double([[104, -96, 5, 6], [21.1, 20.9, 5, 31.5]])
    )
    assert list(problem.whitened.names()) == ["a", "log10(untied)"] and problem.observation[3].isnan()
    assert torch.allclose(problem.whitened.observations.residuals(double([11, -8, 5, 0])), double([10, 0, 0.5]))
    law = stats.truncnorm(*np.outer([-1, 1], np.divide([20, 2], stds)), 1, stds)
    assert np.allclose(problem.whitened.prior.inv(z := 2 * randn(5, 2)), law.ppf(stats.norm.cdf(z)))
    assert contents(tmp_path) == before


def test_what_only_steers_pest_is_listed_once(tmp_path):
    with pytest.warns(UserWarning, match="passed over: ies_num_reals") as caught:
        tl.read_pest(write_case(tmp_path))
    assert len(caught) == 1


MATRIX = "2 2 1\n4e-8 1e-8\n1e-8 2e-8\n* row and column names\nUNTIED\na\n"


@pytest.mark.parametrize("name", ["Prior.cov", "prior.unc", "prior.jcb"])
def test_a_covariance_that_the_file_names_is_used(name, tmp_path):
    import pyemu

    block = 'START COVARIANCE_MATRIX\nfile "prior.cov"\nvariance_multiplier 1.0\nEND COVARIANCE_MATRIX\n'
    path = write_case(tmp_path, (PST, "++ies", f"++parcov({name}) ++ies"), prior_cov=MATRIX, prior_unc=block)
    pyemu.Cov(1e-8 * np.array([[4.0, 1], [1, 2]]), ["untied", "a"]).to_coo(str(path.with_name("prior.jcb")))
    root = linear_part(tl.read_pest(path).whitened.prior, 2)
    assert torch.allclose(1e8 * root @ root.T, double([[2, 1], [1, 4]]))


def test_stated_sds_and_the_users_own_prior_replace_the_bounds(tmp_path):
    block = "START STANDARD_DEVIATION\nstd_multiplier 2\nA 0.05\nEND STANDARD_DEVIATION\n"
    path = write_case(tmp_path, (PST, "++ies", "++parcov(p.unc) ++ies"), p_unc=block)
    assert linear_part(tl.read_pest(path).whitened.prior, 2)[0, 0] == pytest.approx(0.1)
    for prior in Normal(double([1, 2]), 1.0), {"Untied": Normal(2.0, 1.0), "a": Normal(1.0, 1.0)}:
        assert tl.read_pest(path, prior=prior).whitened.prior.inv(double([0, 0])).tolist() == [1, 2]
    for prior, words in (Normal(torch.zeros(4), 1.0), "expected 2"), ({"a": Normal(0.0, 1.0)}, "untied"):
        with pytest.raises(ValueError, match=words):
            tl.read_pest(path, prior=prior)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ((PST, "estimation", "prediction"), "line 3: the mode 'prediction'"),
        ((PST, "estimation", "pareto"), "line 3: the mode 'pareto'"),
        ((PST, "++ies", "++enforce_tied_bounds(true) ++ies"), "line 33: enforce_tied_bounds asks for"),
        ((PST, "model.py", "model.py | tee log"), "line 28: .* needs a shell.* 'sh run.sh'"),
        ((PST, '" -S', 'x" -S'), "line 28: the program .* is not in the case's folder"),
        pytest.param((PST, '" -S', "x" * 300 + '" -S'), "line 28: the program .* is not in", id="long name"),
        ((PST, "d a\n", "d a\ne = 2 * a\n"), "line 19: .* secondary parameter"),
        ((PST, "d a\n", "d c\n"), "line 17: the parameter 'd' must be tied to an adjustable"),
        ((PST, "1e-1", "0"), "line 15: the parameter 'untied' is log-transformed"),
        ((PST, "-19", "5"), "line 14: the parameter 'a' has an initial value outside"),
        ((PST, "-19", "low"), "line 14: 'low' is not a number"),
        ((PST, "-8.0 10.0", "-8.0 -1"), "line 24: the observation 'h2' needs a finite weight"),
        ((PST, "4 4 1", "4 5 1"), "line 4: NOBS is 5, but there are 4"),
        ((PST, "in\\model.in", "../model.in"), "is not within"),
        (("model.tpl", "~c ", "~a "), "case.pst, line 16: no template uses the parameter 'c'"),
        (("model.tpl", "~c ", "~cc"), "model.tpl, line 4: 'cc' is no parameter. Did you mean 'c'"),
        (("model.tpl", "d = ~", "d = "), "model.tpl, line 5: a marker '~' has no partner"),
        (("model.ins", "!flow!", "!dum!"), "case.pst, line 25: no instruction reads the observation 'flow'"),
        (("model.ins", "l1", "x1"), "model.ins, line 3: 'x1' is no instruction"),
    ],
)
def test_a_case_that_would_be_misread_is_refused_with_the_file_and_the_line(change, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        tl.read_pest(write_case(tmp_path, change))


def test_bounds_that_stand_for_none_do_not_make_an_endless_prior(tmp_path):
    with pytest.warns(UserWarning, match="'a' are all but infinite"):
        problem = tl.read_pest(write_case(tmp_path, (PST, "-19 21", "-1e10 1e10")))
    assert linear_part(problem.whitened.prior, 2)[0, 0] == pytest.approx(1e6)


def test_what_has_no_weight_changes_nothing(tmp_path):
    changes = (PST, "0.0 flows", "0.0 g_q"), (PST, "information", "information\npi1 1.0 * a\n& = 2 0.0 regul")
    assert tl.read_pest(write_case(tmp_path, *changes)).whitened.output_dim == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("model.py", '"MODEL.out"', '"other"'), "model.ins, line 1: the model wrote no MODEL.OUT"),
        (("model.py", "nheads", "nlevels"), "model.ins, line 2: the marker 'heads' is not found, in MODEL.out"),
        (("model.py", "{c!r}", "***"), "model.ins, line 3: 'flow' should be a number.* line 3: 'flow=\\*\\*\\*"),
        (("model.py", "with open", "raise SystemExit(print('no mesh') or 4)\nwith open"), "status 4.* ends: 'no mesh'"),
    ],
)
def test_check_shows_why_a_run_failed_and_where_and_reads_no_stale_output(change, words, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(SystemExit):
        main(["check", str(write_case(tmp_path, change, MODEL_OUT="heads 1 2\nflow=3;later=4\n"))])
    message = capsys.readouterr().err
    assert re.search(words, message) and str(next(tmp_path.glob("torchlis-check-*/run-*"))) in message


def test_check_reports_the_initial_values(tmp_path, capsys):
    main(["check", str(write_case(tmp_path)), "--budget", "7000", "--workers", "2"])
    printed = capsys.readouterr().out
    assert "Φ = 200.25" in printed and "heads: 200, or 99.9%" in printed and "7000 runs" in printed


def test_a_narrow_field_is_recorded_as_the_model_got_it_and_named(tmp_path):
    problem = tl.read_pest(
        write_case(tmp_path, ("model.tpl", "UNTIED" + " " * 18, "untied"), ("model.tpl", "a" + " " * 23, "a  "))
    )
    runs = tl.calibrate(problem, ensemble_size=6, alphas=[0], seed=0)
    assert torch.allclose(runs.inputs[:, 0] + 10 ** runs.inputs[:, 1], runs.outputs[:, 0], rtol=1e-12, atol=0)
    assert torch.allclose(runs.inputs[:, 0], runs.inputs[:, 0].round(decimals=4), rtol=1e-12, atol=0)


@pytest.mark.slow
def test_a_field_that_is_too_coarse_for_the_posterior_gets_a_warning(tmp_path):
    path = write_case(tmp_path, ("model.tpl", "a" + " " * 23, "a "), (PST, "10.0 heads", "100.0 heads"))
    with pytest.warns(UserWarning) as caught:
        tl.solve(tl.read_pest(path), budget=60, seed=0)
    assert any("fields for 'a' are so narrow" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_case_runs_in_other_processes(tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert tl.read_pest(write_case(tmp_path), executor=pool).forward(double([[4, 2]]))[0, 0] == 104


def table(path):
    import pandas

    return pandas.read_csv(path)


@pytest.mark.slow
def test_solve_writes_results_in_the_cases_terms_and_keeps_no_runs(tmp_path, capsys):
    out = (path := write_case(tmp_path)).with_name("results")
    words = ["solve", str(path), "--budget", "80", "--seed", "0", "--workers", "2", "--out", str(out), "--strict"]
    main(words)
    samples, predictions = table(out / "samples.csv"), table(out / "predictions.csv")
    assert (
        list(samples) == ["a", "untied", "c", "d"] and (samples.c == 3).all() and np.allclose(samples.d, samples.a / 2)
    )
    assert np.allclose(samples.mean()[:2], [2, 10], atol=0.02) and np.allclose(
        samples.std()[:2], 0.02**0.5 / 2, rtol=0.2
    )
    assert np.allclose(predictions.later, 1.5 * samples.a, atol=1e-3) and not any((out / "runs").iterdir())
    assert "Φ = " in (summary := (out / "summary.txt").read_text()) and "flows: 0.25" in summary
    write_case(tmp_path, (PST, "fixed factor 3.0", "fixed factor 3.1"))
    with pytest.raises(SystemExit):
        main(words)
    assert "different problem" in capsys.readouterr().err


def test_ask_and_tell_speak_the_cases_terms(tmp_path):
    words = [str(write_case(tmp_path)), "--out", str(tmp_path / "out")]
    main(["ask", *words, "--budget", "40"])
    x = table(tmp_path / "out" / "inputs.csv")
    assert x.iloc[0].tolist() == pytest.approx([0, 1, 10, 3, 0.5])
    x.assign(H1=x.a + x.untied, h2=x.a - x.untied, flow=5).to_csv(tmp_path / "told.csv", index=False)
    main(["tell", *words, str(tmp_path / "told.csv")])
    main(["ask", *words, "--budget", "40"])
    assert table(tmp_path / "out" / "inputs.csv").id.min() == len(x)


def correlated_prior(problem):
    """The same means and sds, with the correlation exp(−distance / 1 km) within each field."""
    case = problem.forward.function.case
    groups, tril = np.array([name.rsplit("_", 2)[0] for name in case.names]), np.eye(len(case.names))
    for group in {group for group in groups if group.startswith(("npf_", "sto_"))}:
        index = (groups == group).nonzero()[0]
        cells = 250 * np.array([case.names[i].split("_")[-2:] for i in index], dtype=float)  # in metres
        tril[np.ix_(index, index)] = np.linalg.cholesky(np.exp(-cdist(cells, cells) / 1000))
    tril *= np.diff(case.bounds, axis=0).T / 4
    return MultivariateNormal(torch.tensor(case.initial), scale_tril=torch.from_numpy(tril), validate_args=False)


@pytest.fixture
def freyberg():
    if shutil.which("mf6") is None or not CASE.is_file():
        pytest.skip("this needs MODFLOW 6 on the path as mf6, and the Freyberg case among the data")
    return CASE


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # pyEMU leaves its files open
@pytest.mark.filterwarnings("ignore:.*which ies_par_en names")  # the copy of the case has no ensemble
def test_freyberg_runs_on_modflow_and_agrees_with_pyemu(freyberg, tmp_path, capsys, monkeypatch):
    import pyemu

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    main(["check", str(freyberg), "--keep-runs"])
    assert "Φ = 381.85" in capsys.readouterr().out
    monkeypatch.chdir(next(tmp_path.glob("*/run-*/model")))
    case, problem = pyemu.Pst(freyberg.name, parse_metadata=False), tl.read_pest(freyberg)
    ours = problem.forward(problem.forward.function.case.initial[None])[0]
    assert np.array_equal(ours, case.process_output_files().obsval[case.obs_names])
    filled = np.loadtxt("npf_k_0.dat")
    case.write_input_files()
    assert np.allclose(filled, np.loadtxt("npf_k_0.dat"), rtol=1e-6)
    assert len(tl.read_pest(freyberg, prior=correlated_prior(problem)).whitened.prior.parts) == 12
