import csv

import numpy as np
import pytest
from scipy import stats

from tests.oracles import double
from torchlis.cli import main
from torchlis.cli.problem_file import ProblemFile

HEAD = """budget = 60
seed = 0
parameters = [{ name = "a", distribution = "normal", mean = 4, std = 1 }]
observations = "data.csv"
[noise]
"""
PRIOR = '{ distribution = "uniform", low = 1, high = 3 }'  # with a median of 2
DATA = "name,value,std,group\np,3,0.5,heads\nq,5,0.25,flows\nr,0,1,heads\nlater,,,flows\n"
BARE = "name,value,group\np,3,heads\nq,5,flows\nr,0,heads\nlater,,flows\n"
Y, G, STD = np.array([3, 5, 0]), np.array([2.0, 6, 1]), np.array([0.5, 0.25, 1])


def write(folder, section, data):
    (folder / "data.csv").write_text(data)
    (folder / "problem.toml").write_text(HEAD + section)
    return folder / "problem.toml"


@pytest.mark.parametrize(
    ("section", "data", "names", "expected"),
    [
        (f"std = {PRIOR}", BARE, ["noise_std"], stats.norm.logpdf(Y, G, 2)),
        (f"std = {PRIOR}", DATA, ["noise_std"], stats.norm.logpdf(Y, G, np.hypot(STD, 2))),
        (f"factor = {PRIOR}", DATA, ["noise_factor"], stats.norm.logpdf(Y, G, 2 * STD)),
        (
            f"factor = {PRIOR}\nby_group = true",
            DATA,
            ["noise_factor_heads", "noise_factor_flows"],
            stats.norm.logpdf(Y, G, 2 * STD),
        ),
        (
            "relative = 0.1\nstd = 0.3",
            BARE,
            ["noise_relative", "noise_std"],
            stats.norm.logpdf(Y, G, np.hypot(G / 10, 0.3)),
        ),
        (
            'distribution = "Student t"\ndegrees_of_freedom = 4',
            DATA,
            ["noise_degrees_of_freedom"],
            stats.t.logpdf(Y, 4, G, STD),
        ),
        ('distribution = "poisson"', BARE, [], stats.poisson.logpmf(Y, G)),
        (
            'distribution = "poisson"',
            BARE.replace("3", "<3").replace("5", ">5").replace("0", "<=0"),
            [],
            np.log([stats.poisson.cdf(2, 2), stats.poisson.sf(5, 6), stats.poisson.pmf(0, 1)]),
        ),
        (
            'distribution = "student-t"\ndegrees_of_freedom = 4',
            DATA.replace("p,3", "p,<3").replace("q,5", "q,>5"),
            ["noise_degrees_of_freedom"],
            np.log([stats.t.cdf(2, 4), stats.t.sf(-4, 4), stats.t.pdf(1, 4)]),
        ),
        (
            f'distribution = "negative-binomial"\ndispersion = {PRIOR}',
            BARE,
            ["noise_dispersion"],
            stats.nbinom.logpmf(Y, 0.5, 1 / (1 + 2 * G)),
        ),
        (
            f'std = {PRIOR}\n[noise.groups.heads]\ndistribution = "poisson"',
            BARE,
            ["noise_std"],
            np.where([1, 0, 1], stats.poisson.logpmf(Y, G), stats.norm.logpdf(Y, G, 2)),
        ),
    ],
)
def test_each_kind_of_noise_has_its_density(section, data, names, expected, tmp_path):
    observations = ProblemFile(write(tmp_path, section, data)).problem().whitened.observations
    assert list(observations.unknowns.shapes) == names
    assert observations.log_prob(double([*G, np.nan])) == pytest.approx(expected.sum())


@pytest.mark.parametrize(
    ("section", "data", "words"),
    [
        ("sdt = 1", DATA, "'sdt' is not known.*'std'"),
        ("std = -1", DATA, "above zero"),
        ('std = "unknown"', DATA, "or a prior such as"),
        ('std = { distribution = "normal", mean = 1, std = 1 }', DATA, "its prior reaches -inf"),
        ('std = { distribution = "uniform", low = 1 }', DATA, "'std' has no high"),
        ("factor = 2", BARE, "line 2: 'p' has no std"),
        ('distribution = "student"', DATA, "Did you mean 'student-t'"),
        ('distribution = "student-t"', DATA, "needs degrees_of_freedom"),
        ('distribution = "poisson"', DATA, "line 2: poisson would ignore std"),
        ('distribution = "poisson"', BARE.replace("5", "5.5"), "line 3: poisson is for counts"),
        *[
            ("", DATA.replace("p,3", f"p,{cell}"), "line 2: .* is not a number")
            for cell in ("<", "<LOD", "<NA>", "<<3")
        ],
        ("", DATA.replace("0.25", "<0.25"), "line 3: '<0.25' is not a number"),
        ("dispersion = 2", DATA, "would use dispersion"),
        ("std = 1\nby_group = true", "name,value\np,1\n", "has no group"),
        ("[noise.groups.head]\nstd = 1", DATA, "group 'head'. Did you mean 'heads'"),
        ("groups = 3", DATA, "a section for each group"),
        ("num_samples = 3", DATA, "above all sections"),
    ],
)
def test_a_wrong_section_is_refused_with_the_cause(section, data, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        ProblemFile(write(tmp_path, section, data))


@pytest.mark.parametrize(
    "observations",
    [
        "name,value,std\np,<0.05,0.5\nq,>3,2\nr,1,1\n",
        "name;value;std\np;< 0,05;0,5\nq;>=3;2\nr;1;1\n",
        "name value std\np ≤5e-2 0.5\nq ≥+3 2\nr 1 1\n",
        '[{name="p", value="<0.05", std=0.5}, {name="q", value="> 3", std=2}, {name="r", value=1, std=1}]',
    ],
)
def test_a_value_with_a_sign_is_censored(observations, tmp_path):
    (tmp_path / "data.csv").write_text(observations, encoding="utf-8")
    source = observations if observations.startswith("[") else '"data.csv"'
    (path := tmp_path / "problem.toml").write_text(HEAD.partition('"data.csv"')[0] + source)
    expected = stats.norm.logcdf(0.05, 2, 0.5) + stats.norm.logsf(3, 6, 2) + stats.norm.logpdf(0)
    assert ProblemFile(path).problem().whitened.observations.log_prob(double(G)) == pytest.approx(expected)


def test_the_option_for_factors_stands_for_a_section(tmp_path):
    path = write(tmp_path, "", DATA)
    with pytest.raises(ValueError, match="--noise-factors cannot be used"):
        ProblemFile(path, noise_factors=True)
    path.write_text(HEAD.replace("[noise]", ""))
    given = ProblemFile(path, noise_factors=True).problem().whitened.observations
    assert list(given.unknowns.shapes) == ["noise_factor_heads", "noise_factor_flows"]
    expected = stats.norm.logpdf(Y, G, STD * [10, 1, 10]).sum()
    assert given.log_prob(double([*G, np.nan]), double([1, 0])) == pytest.approx(expected)


@pytest.mark.slow
def test_a_job_with_groups_writes_its_unknowns(tmp_path):
    section = f'std = {PRIOR}\n[noise.groups.heads]\ndistribution = "poisson"\n[model]\n'
    command = """command = ["awk", "{ print $1, $1 + 1, $1 / 4, 2 * $1 }", "{input}"]"""
    main(["solve", str(write(tmp_path, section + command, BARE)), "--out", str(tmp_path / "out"), "--strict"])
    rows = list(csv.DictReader((tmp_path / "out" / "samples.csv").read_text().splitlines()))
    assert list(rows[0]) == ["a", "noise_std"] and all(1 < float(row["noise_std"]) < 3 for row in rows)
    assert "noise_std" in (tmp_path / "out" / "summary.txt").read_text()
