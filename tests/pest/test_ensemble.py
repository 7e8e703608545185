"""A case whose prior is an ensemble."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchlis as tl
from tests.oracles import double, randn
from tests.pest.test_gaussians import covariance, option
from tests.pest_cases import write_case

pytestmark = pytest.mark.filterwarnings("ignore:.*steer PEST's own solvers", "ignore::ResourceWarning")
MEMBERS = (randn(200, 2) @ double([[2.0, 0.3], [0.0, 0.2]]) + 0.2).numpy()  # of a and log10(untied)
TABLE = pd.DataFrame({"UNTIED": 10 ** MEMBERS[:, 1], "c": 3.0, "a": MEMBERS[:, 0]})


def case(folder, table, *changes):
    return write_case(folder, option("ies_parameter_ensemble(Prior.csv)"), *changes, prior_csv=table.to_csv())


@pytest.mark.parametrize("by_reals", [True, False])
def test_the_ensemble_is_the_prior_by_name_in_logarithms_and_without_base(tmp_path, by_reals):
    table = pd.concat([TABLE, pd.DataFrame({"UNTIED": 900, "c": 3, "a": 20}, index=["BASE"])])
    path = case(tmp_path, table if by_reals else table.T, option(f"ies_csv_by_reals({by_reals})"))
    with pytest.warns(UserWarning, match="estimated from these 200 realizations"):
        prior = tl.read_pest(path).whitened.prior
    assert prior.labels.names == ["a", "log10(untied)"]
    assert np.allclose(prior.inv(torch.zeros(2).double()), MEMBERS.mean(0))
    assert np.allclose(covariance(prior), np.cov(MEMBERS.T), rtol=0.01)


def test_a_fixed_parameter_that_varies_is_named(tmp_path):
    with pytest.warns(UserWarning, match="The fixed 'c' vary"):
        tl.read_pest(case(tmp_path, TABLE.assign(c=MEMBERS[:, 0])))


def test_a_case_that_lacks_the_file_still_loads_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="prior comes from the control file instead"):
        prior = tl.read_pest(write_case(tmp_path, option("ies_par_en(gone.csv)"))).whitened.prior
    assert prior.bounds().tolist() == [[-19, -1], [21, 3]]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.drop(columns="a"), "no column for 'a'"),
        (TABLE.assign(A=1.0), "two columns of one name"),
        (TABLE.assign(UNTIED=MEMBERS[:, 1]), r"'log10\(untied\)'.*values above 0"),
        (TABLE[:1], "two or more.*remove ies_par_en"),
    ],
)
def test_bad_ensembles_are_refused(tmp_path, table, words):
    with pytest.raises(ValueError, match=words):
        tl.read_pest(case(tmp_path, table))


def test_a_given_ensemble_wins_and_is_matched_by_name(tmp_path):
    given = tl.EnsemblePrior({"log10(untied)": MEMBERS[:, 1], "a": 5 + MEMBERS[:, 0]})
    prior = tl.read_pest(case(tmp_path, TABLE), prior=given).whitened.prior
    assert np.allclose(prior.inv(torch.zeros(2).double()), MEMBERS.mean(0) + np.array([5, 0]))
    with pytest.raises(ValueError, match=r"has no label 'log10\(untied\)'"):
        tl.read_pest(case(tmp_path, TABLE), prior=tl.EnsemblePrior(TABLE[["a", "UNTIED"]]))
