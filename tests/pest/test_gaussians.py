"""The prior and the noise that a case states."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchlis as tl
from tests.oracles import double, randn
from tests.pest_cases import VERSION_2, write_case
from torchlis.pest.case import Case
from torchlis.pest.matrices import read_matrix
from torchlis.priors.whitening import linear_part

pytestmark = pytest.mark.filterwarnings("ignore:.*steer PEST's own solvers", "ignore::ResourceWarning")
PST = "case.pst"
BARE = "2 2 1\n4 1\n1 2\n"
NAMED = BARE + "* row and column names\nA\nuntied\n"
SPAN = "file p.cov\nfirst_parameter a\nlast_parameter untied"
FIXED = "c fixed factor 3.0 0 0 g 2.0 -1.0 1\n"
FIXED_BETWEEN = (PST, FIXED, ""), (PST, "untied log", FIXED + "untied log")


def block(text, kind="COVARIANCE_MATRIX"):
    return f"START {kind}\n{text}\nEND {kind}\n"


def option(text):
    return PST, "++ies", f"++{text} ++ies"


def equations(text):
    return PST, "* prior information", f"* prior information\n{text}"


def covariance(whitening):
    root = linear_part(whitening, whitening.dim)
    return (root @ root.T).numpy()


def noise_of(path):
    return covariance(tl.read_pest(path).whitened.observations.whitening.noise)


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("p.csv", {"p_csv": ",untied,a,c\nA,1,4,0\nc,0,0,9\nuntied,2,1,0\n"}),
        ("p.cov", {"p_cov": "2 2 2\n1 4\n2D0 1\n* row names\na\nuntied\n* column names\nuntied\na\n"}),
        ("p.csv", {"p_csv": "name;a;untied;\na;4,0;1;\nuntied;1;2;\n"}),
        ("p.cov", {"p_cov": NAMED.replace("4 1", "4 0")}),
        ("p.unc", {"p_unc": block(SPAN), "p_cov": BARE}),
        ("p.unc", {"p_unc": block(SPAN), "p_cov": "3 3 1\n4 0 1\n0 9 0\n1 0 2\n"}),
        ("p.unc", {"p_unc": block("file p.cov\nparameter_list_file l.txt"), "p_cov": BARE, "l_txt": "A\nuntied\n"}),
    ],
)
def test_every_form_of_parcov_gives_the_same_prior(name, files, tmp_path):
    path = write_case(tmp_path, option(f"parcov({name})"), *FIXED_BETWEEN, **files)
    assert np.allclose(covariance(tl.read_pest(path).whitened.prior), [[4, 1], [1, 2]])


def test_a_matrix_is_looked_for_in_the_cases_folder_before_its_uncertainty_files(tmp_path):
    path = write_case(tmp_path, option("parcov(../p.unc)"))
    (tmp_path / "p.unc").write_text(block("file p.cov"))
    (tmp_path / "p.cov").write_text(NAMED.replace("4", "9"))
    assert covariance(tl.read_pest(path).whitened.prior)[0, 0] == pytest.approx(9)
    path.with_name("p.cov").write_text(NAMED)
    assert covariance(tl.read_pest(path).whitened.prior)[0, 0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "matrix", "words"),
    [
        (block("a 1\nA 2", "STANDARD_DEVIATION"), "", "line 3: 'a' is listed twice"),
        (block("a -1", "STANDARD_DEVIATION"), "", "'a' needs a finite number of 0 or more"),
        (block("a 1", "STANDARD_DEVIATION") + block("file p.cov"), NAMED, "the variance of 'a' is given twice"),
        (block("file p.cov"), BARE, "name its rows"),
        (block("file p.cov\nlast_parameter a"), NAMED, "name its rows"),
        (block(SPAN.replace("untied", "a")), BARE, "2 rows, for 1 names"),
        (block("file p.cov"), NAMED.replace("4 1", "4 2"), "not symmetric"),
        (block("file p.cov"), NAMED.replace("4 1", "0.1 1"), "not positive definite"),
        (block("file p.cov"), NAMED.replace("4 1", "4"), "not a matrix file"),
    ],
)
def test_a_covariance_that_would_be_misread_is_refused(text, matrix, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        tl.read_pest(write_case(tmp_path, option("parcov(p.unc)"), p_unc=text, p_cov=matrix))


def test_a_misspelt_name_in_a_covariance_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="no entry for 'untied', but has 'united'"):
        tl.read_pest(write_case(tmp_path, option("parcov(p.cov)"), p_cov=NAMED.replace("untied", "united")))


@pytest.mark.parametrize("writer", ["to_binary", "to_coo", "to_dense", "to_ascii"])
def test_what_pyemu_writes_is_read_back_and_half_of_it_is_refused(writer, tmp_path):
    pyemu = pytest.importorskip("pyemu")
    values = np.array([[1.5, 0, 3], [4, 5, -6]])
    path = tmp_path / ("m.mat" if writer == "to_ascii" else "m.jcb")
    getattr(pyemu.Matrix(values, ["r", "long"], ["a", "b", "other"]), writer)(str(path))
    rows, columns, found = read_matrix(path)
    assert (rows, columns, found.toarray().tolist()) == (["r", "long"], ["a", "b", "other"], values.tolist())
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(ValueError, match=r"Is it whole|Name each row"):
        read_matrix(path)


@pytest.mark.parametrize("pair", [(7, 8), (3, 19_990)], ids=["neighbours", "far apart"])
def test_a_large_case_keeps_only_what_is_correlated_as_a_matrix(pair, tmp_path):
    count = 20_000
    table = "name,transform,value,lower_bound,upper_bound\n" + "".join(f"p{i},none,1,-5,7\n" for i in range(count))
    matrix = BARE + "* row and column names\np{}\np{}\n".format(*pair)
    change = PST, "par_sigma_range 8", "parcov p.cov"
    prior = (
        Case(write_case(tmp_path, change, **VERSION_2 | {"par_csv": table, "p_cov": matrix})).problem().whitened.prior
    )
    assert sum(buffer.numel() for buffer in prior.buffers()) < 5 * count
    x = 1 + randn(3, count)
    linked = stats.multivariate_normal([1, 1], [[4, 1], [1, 2]]).logpdf(x[:, pair])
    density = stats.norm(1, 3).logpdf(np.delete(x.numpy(), pair, 1)).sum(1) + linked
    assert np.allclose(np.diff(-0.5 * prior(x).square().sum(1)), np.diff(density))


@pytest.mark.parametrize("parcov", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "p 1.0 * a - 2 * LOG(untied) = 3 0.5 g\nq 1 * a = 4 2 regul",
        "p -2*log( untied )\n& + 0.5 * A + 5D-1 * a + 1 * c = 6 0.5 g\nq - 1 * a = -4 2 g\noff 1 * d = 9 0 g",
    ],
)
def test_a_weighted_equation_is_one_more_datum(text, parcov, tmp_path):
    path = write_case(tmp_path, equations(text), *[option("parcov(p.cov)")] * parcov, p_cov=NAMED)
    precision = np.linalg.inv([[4, 1], [1, 2]] if parcov else np.diag([100, 1]))
    rows, data = np.array([[0.5, -1], [2, 0]]), np.array([1.5, 8])
    expected = np.linalg.inv(precision + rows.T @ rows)
    prior = tl.read_pest(path).whitened.prior
    assert np.allclose(covariance(prior), expected)
    assert np.allclose(prior.inv(double([0, 0])), expected @ (precision @ [1, 1] + rows.T @ data))


def test_an_equation_in_one_parameter_keeps_its_bounds(tmp_path):
    table = "pilbl,equation,weight,obgnme,names\nnear,1.0 * log(untied) = 4,4,expert,['untied']\n"
    change = PST, "* model command", "* prior information external\npi.csv\n* model command"
    prior = tl.read_pest(write_case(tmp_path, change, **VERSION_2, pi_csv=table)).whitened.prior
    std = 0.25 / 2**0.5
    law = stats.truncnorm(-3.5 / std, 0.5 / std, 2.5, std)
    assert np.allclose(prior.inv(z := 2 * randn(9, 2))[:, 1], law.ppf(stats.norm.cdf(z[:, 1])))


def test_a_very_heavy_equation_is_not_lost_to_rounding(tmp_path):
    prior = tl.read_pest(write_case(tmp_path, equations("p 1 * a - 1 * log(untied) = 2 1e9 g"))).whitened.prior
    root = linear_part(prior, 2)
    assert float((root[0] - root[1]).norm()) == pytest.approx(1e-9, rel=1e-4)
    assert float(root[1].norm()) == pytest.approx(1.01**-0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("p 1 * untied = 2 1 g", r"in terms of log\(untied\)"),
        ("p 1 * log(a) = 2 1 g", "in terms of a"),
        ("p 1 * d = 2 1 g", "which is tied"),
        ("p 1 * aa = 2 1 g", "Did you mean 'a'"),
        ("p 1 * a 2 * c = 2 1 g", r"cannot be read at '2 \* c'"),
        ("p 1 * a = 2 1", "needs a name, an equation, a weight and a group|in place of a number"),
        ("p 1 * a = 2 -1 g", "needs a finite weight"),
        ("p 1 * a = 2 1 less_than", "an inequality equation"),
    ],
)
def test_an_equation_that_would_be_misread_is_refused(text, words, tmp_path):
    with pytest.raises(ValueError, match=f"line 33: .*({words})"):
        tl.read_pest(write_case(tmp_path, equations(text)))


def test_the_users_prior_is_said_to_replace_the_equations(tmp_path):
    with pytest.warns(UserWarning, match="replaces its prior information"):
        tl.read_pest(write_case(tmp_path, equations("p 1 * a = 2 1 g")), prior=stats.norm([0, 0]))


def test_rows_that_only_regularise_are_passed_over_with_the_reason(tmp_path):
    changes = (
        (PST, "estimation", "regularisation"),
        (PST, "1.0 flows", "1.0 regul_q"),
        (PST, "\nflows", "\nregul_q x.cov"),
    )
    with pytest.warns(UserWarning, match="'regul_[pq]' gets a weight of 0. .* rescales") as caught:
        problem = tl.read_pest(write_case(tmp_path, *changes, equations("p 1 * a = 9 9 regul_p\nq 1 * a = 1 1 g")))
    assert sum("rescales" in str(warning.message) for warning in caught) == 2
    assert problem.observation.isnan().tolist() == [False, False, True, True]
    assert covariance(problem.whitened.prior)[0, 0] == pytest.approx(1 / 1.01)


@pytest.mark.parametrize("more", ["", "ies_phi_factor_file factors.csv"])
def test_a_column_of_sds_wins_over_the_weights(more, tmp_path):
    table = (
        f"name value weight standard_deviation\nh1 12 10 3\nh2 -8 10 {0.1 if more else 0}\nflow 5 1 2\nlater 0 0 1\n"
    )
    path = write_case(tmp_path, (PST, "par_sigma_range 8", more), **VERSION_2 | {"obs_txt": table})
    assert np.allclose(noise_of(path), np.diag([9, 0.01, 4]))


@pytest.mark.parametrize(
    ("change", "matrix"),
    [
        (option("obscov(r.cov)"), "2 2 1\n2 1\n1 4\n* row and column names\nh2\nH1\n"),
        ((PST, "groups\nheads", "groups\nheads r.cov"), "2 2 1\n2 1\n1 4\n* row and column names\nh2\nH1\n"),
        ((PST, "groups\nheads", "groups\nheads 5.0 r.cov"), "4 1\n1 2\n"),
    ],
)
def test_a_covariance_of_the_noise_wins_over_the_weights(change, matrix, tmp_path):
    assert np.allclose(noise_of(write_case(tmp_path, change, r_cov=matrix)), [[4, 1, 0], [1, 2, 0], [0, 0, 1]])


@pytest.mark.parametrize("count", [1, 3000])
def test_forecasts_between_correlated_observations_have_no_noise(count, tmp_path):
    table = "name value weight\nh1 0 1\n" + "".join(f"f{i} 0 0\n" for i in range(count)) + "h2 0 1\n"
    files = VERSION_2 | {"obs_txt": table, "r_cov": BARE + "* row and column names\nh1\nh2\n"}
    problem = Case(write_case(tmp_path, (PST, "par_sigma_range 8", "obscov r.cov"), **files)).problem()
    observations = problem.whitened.observations
    assert np.allclose(covariance(observations.whitening.noise), [[4, 1], [1, 2]])
    zeros = torch.zeros(1, count + 2, dtype=torch.float64)
    assert torch.equal(
        observations.sample(zeros, zeros[:, :0], torch.Generator())[0].isnan(), problem.observation.isnan()
    )


@pytest.mark.parametrize(
    ("more", "table"),
    [
        ("", "real_name,H1,h2,later\n0,10,-8,\n1,12,-8,\n2,14,-8,\nbase,12,-8,\n"),
        ("++ies_csv_by_reals(false)", ",0,1,2,3\nh1,10,,12,14\n"),
    ],
)
def test_an_ensemble_of_the_noise_gives_the_sds_where_it_has_spread(more, table, tmp_path):
    path = write_case(tmp_path, option(f"ies_observation_ensemble(noise.csv) {more}"), noise_csv=table)
    with pytest.warns(UserWarning, match="estimated from these .* no spread for 'h2', 'flow'"):
        assert np.allclose(noise_of(path), np.diag([4, 0.01, 1]))


@pytest.mark.slow
def test_a_job_with_correlated_noise_and_an_equation_finds_the_closed_form_and_is_saved(tmp_path):
    changes = (
        (PST, "untied log factor 1.0D+01 1e-1 1e3", "untied none factor 1 -19 21"),
        (PST, "later 0.0 0.0 flows\n", ""),
        (PST, "h2 -8.0", "later 0.0 0.0 flows\nh2 -8.0"),
        option("obscov(r.cov)"),
        equations("p 1 * a + 2 * untied = 20 1 g"),
    )
    path = write_case(tmp_path, *changes, r_cov=BARE + "* row and column names\nh1\nh2\n")
    tl.save(tl.solve(tl.read_pest(path), budget=50, seed=0), tmp_path / "saved")
    posterior = tl.load(tmp_path / "saved")
    rows = np.array([[1, 1], [1, -1], [1, 2], [1, 0], [0, 1]])
    noise = np.diag([4.0, 2, 1, 100, 100])
    noise[0, 1] = noise[1, 0] = 1
    expected = np.linalg.inv(rows.T @ np.linalg.solve(noise, rows))
    mean = expected @ rows.T @ np.linalg.solve(noise, [12, -8, 20, 1, 1])
    error = 0.25  # in sd, which is five standard errors of the mean of 400 independent draws
    assert (np.abs(posterior.mean.numpy() - mean) < error * expected.diagonal() ** 0.5).all()
    assert np.allclose(posterior.std, expected.diagonal() ** 0.5, rtol=error / 2**0.5)


def test_a_prior_far_wider_than_its_bounds_is_uniform_between_them(tmp_path):
    path = write_case(tmp_path, option("parcov(p.cov)"), p_cov="1 1 -1\n1e285\n* row and column names\na\n")
    found = tl.read_pest(path).whitened.prior.inv(double([1, 0]))[0]
    assert float(found) == pytest.approx(-19 + 40 * stats.norm.cdf(1))
