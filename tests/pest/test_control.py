"""The cells and the options of a control file."""

import numpy as np
import pytest

import torchlis as tl
from tests.oracles import double
from tests.pest_cases import FILES, VERSION_2, write_case
from torchlis.pest.case import Case
from torchlis.pest.control import ControlFile
from torchlis.priors.whitening import linear_part

pytestmark = pytest.mark.filterwarnings("ignore:.*steer PEST's own solvers")
PST = "case.pst"
EXPECTED = [[104, -96, 5, 6]]


def run(path):
    return tl.read_pest(path).forward([[4.0, 2.0]]).tolist()


def with_column(heading, *cells):
    """The observations of the case of version 2, with one more column."""
    lines = VERSION_2["obs_txt"].splitlines()
    return VERSION_2 | {"obs_txt": "".join(f"{a} {b}\n" for a, b in zip(lines, [heading, *cells], strict=True))}


@pytest.mark.parametrize("files", [{}, VERSION_2], ids=["classic", "version 2"])
@pytest.mark.parametrize("name", ["ca++", "well#1", "01646500", "NA", "null", "1e3", "x=1", "höhe"])
def test_a_name_of_any_spelling_is_kept(files, name, tmp_path):
    changes = ("obs.txt", "h2", name) if files else (PST, "h2", name), ("model.ins", "H2", name)
    path = write_case(tmp_path, *changes, **files)
    assert Case(path).outputs[1] == name.lower()
    assert run(path) == EXPECTED


@pytest.mark.parametrize(
    "change",
    [
        (PST, "0 0 g 2.0", "0 0 zone#2 2.0"),
        (PST, "4 4 1", "0004 0004 01"),
        (PST, "21 g 1.0 0.0 1", "21 # the others have their defaults"),
        (PST, "groups\nheads", "groups\nheads 1.5D+2"),
    ],
)
def test_classic_rows_are_read_as_they_stand(change, tmp_path):
    assert run(write_case(tmp_path, change)) == EXPECTED


def test_a_parameter_and_its_parent_that_start_at_0_stay_equal(tmp_path):
    path = write_case(tmp_path, (PST, "relative 1.0", "relative 0"), (PST, "factor 0.5", "factor 0"))
    assert run(path)[0][3] == 2 * 4 - 4


@pytest.mark.parametrize(
    ("line", "table"),
    [
        ("obs.txt", "name,weight,obsnme,value,obsval\nMill,10,h1,0,12\nFarm,10,h2,0,-8\n,1,flow,,5.5\n,0,later,,\n"),
        ("obs.txt SEP :", "obsnme:obsval:weight\nh1:12:10\nh2:-8:10\nflow:5.5:1\nlater:0:0\n"),
        ("obs.txt sep w", "name extra value weight\nh1  12 10\nh2 x -8 10\nflow  5.5 1\nlater  0 0\n"),
        ("obs.txt sep w", "name\tvalue\tweight\nh1 12 10\nh2\t-8 10\nflow 5.5\t1\nlater 0 0\n"),
        ("obs.txt missing_value gap", "name,value,weight\nh1,12,10\nh2,-8,10\nflow,5.5,1\nlater,GAP,0\n"),
        ("obs.txt\n* observation data\nflow 5.5 1 g\nlater 0 0 g", "name,value,weight\nh1,12,10\nh2,-8,10\n"),
    ],
)
def test_external_tables_are_read_by_their_headings(line, table, tmp_path):
    problem = tl.read_pest(write_case(tmp_path, (PST, "obs.txt sep=w", line), **VERSION_2 | {"obs_txt": table}))
    assert problem.whitened.observations.residuals(double([11, -6, 5, 0])).tolist() == pytest.approx([10, -20, 0.5])


@pytest.mark.parametrize("cell", ["-999", "-999.0", "-9.99E2"])
def test_a_mark_for_a_missing_value_is_never_fitted(cell, tmp_path):
    changes = (PST, "sep=w", "sep w missing_values -999"), ("obs.txt", "-8", cell)
    with pytest.raises(ValueError, match=r"obs\.txt, line 3: the observation 'h2' has a weight, so it needs a finite"):
        tl.read_pest(write_case(tmp_path, *changes, **VERSION_2))


@pytest.mark.parametrize(("cell", "mark"), [("999", "999"), ("Gap", "gap"), ("0", "x"), ("-1", "x")])
def test_a_missing_prior_sd_comes_from_the_bounds(cell, mark, tmp_path):
    changes = (PST, "Par.csv", f"Par.csv missing_values {mark}"), ("par.csv", "0.25", cell)
    prior = tl.read_pest(write_case(tmp_path, *changes, **VERSION_2)).whitened.prior
    assert linear_part(prior, 2)[1, 1] == pytest.approx(4 / 8, rel=1e-3)


@pytest.mark.parametrize(
    ("files", "change", "words"),
    [
        (VERSION_2, ("par.csv", "A,none", "A,"), "par.csv, line 2: the parameter 'a' has an unknown transform"),
        (VERSION_2, ("obs.txt", "h2", "H1"), "obs.txt, line 3: the observation 'h1' is given twice"),
        (VERSION_2, (PST, "sep=w", "missing -999"), "line 10: 'missing -999' is not understood"),
        ({}, (PST, "d a\n", "d a\nc a\n"), "line 19: 'c' is not a tied parameter"),
        ({}, (PST, "d a\n", "d a\nd untied\n"), "line 19: 'd' is not a tied parameter that lacks a parent"),
        ({}, (PST, "++ies", "++parcov(a.cov)\n++parameter_covariance(b.cov) ++ies"), "another value on line 33"),
        (with_column("cycle", 0, 0, 1, 0), (PST, "", ""), "obs.txt, line 4: the column cycle"),
        (with_column("cycle", "0:4", -1, -1, -1), (PST, "", ""), "obs.txt, line 2: the column cycle"),
        (with_column("cycle", 0, 0, 0, 0), ("in.csv", "\nmodel.tpl,in/model.in", ",cycle\na,b,1"), "in.csv, line 2"),
    ],
)
def test_cells_that_would_be_misread_are_refused(files, change, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        tl.read_pest(write_case(tmp_path, change, **files))


def test_a_case_with_one_cycle_is_an_ordinary_case(tmp_path):
    assert run(write_case(tmp_path, **with_column("cycle", 0, -1, 0, 0))) == EXPECTED


@pytest.mark.parametrize(
    "name",
    [
        *(f"{a}_{b}_{c}" for a in ("ies", "DA") for b in ("weight", "weights") for c in ("en", "ensemble")),
        *(f"da_{kind}_cycle_table" for kind in ("parameter", "observation", "weight")),
        "da_phi_factor_file",
    ],
)
def test_an_option_that_replaces_the_data_is_refused_under_all_its_names(name, tmp_path):
    with pytest.raises(ValueError, match=r"line 33: \w+ (asks for|rescales)"):
        tl.read_pest(write_case(tmp_path, (PST, "++ies", f"++{name}(table.csv) ++ies")))


def test_an_unknown_setting_is_not_said_to_steer_the_solvers(tmp_path):
    text = FILES[PST] + "++par_cov(p.cov) ++glm_num_reals(5)\n* prior infomation\n* svd assist\n"
    with pytest.warns(UserWarning) as caught:
        tl.read_pest(write_case(tmp_path, case_pst=text))
    steering, unknown = (str(warning.message).rpartition("passed over: ")[2] for warning in caught)
    assert steering == "ies_num_reals, glm_num_reals, * svd assist."
    assert unknown.startswith("par_cov (is it parcov?), * prior infomation (is it prior information?).")


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("additional_ins_delimiters =", "additional_ins_delimiters", "="),
        ("additional_ins_delimiters\t=;", "additional_ins_delimiters", "=;"),
        ("additional_ins_delimiters=;", "additional_ins_delimiters", ";"),
        ("Parcov_Filename = 'my prior.cov' # from pyEMU", "parcov", "my prior.cov"),
        ("++parcov prior.cov", "parcov", "prior.cov"),
    ],
)
def test_a_keyword_keeps_its_whole_value(line, name, value, tmp_path):
    assert ControlFile(write_case(tmp_path, (PST, "par_sigma_range 8", line), **VERSION_2)).option(name) == value


def test_tie_by_group_ties_to_the_first_of_a_group_what_is_in_no_other_tie(tmp_path):
    changes = ("c fixed factor 3.0 0 0", "c none factor 3.0 0 9"), ("++ies", "++tie_by_group(true) ++ies")
    parameters = Case(write_case(tmp_path, *[("case.pst", *change) for change in changes])).parameters
    assert parameters.labels == ["a", "log10(untied)"]
    assert parameters.values(np.array([4.0, 2.0])).tolist() == [4, 100, 30, 2]
