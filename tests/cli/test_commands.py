import csv
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import torchlis as tl
from tests.oracles import Linear, assert_drawn_from, double
from torchlis.cli import commands, main
from torchlis.cli.problem_file import ProblemFile

SOURCE = r"""
#include <stdio.h>
int main(int count, char **words) {
    double a, b;
    if (fscanf(fopen(words[1], "r"), "%lf %lf", &a, &b) != 2) return 2;
    if ((long) (a * a * 1e6) % 7 == 0) { fputs("no luck", stderr); return 1; }
    fprintf(fopen(words[2], "w"), "gap %.17g\nSUM %.17g\n", a - b, a + 2 * b);
}
"""
TOML = """
budget = 120
seed = 0
parameters = [
    { name = "=a", distribution = "normal", mean = 0, std = 1 },
    { name = "b/$c$", distribution = "Normal", mean = 1, std = 2 },
]
observations = "data.csv"

[model]
command = ["./model", "{input}", "{output}"]
"""
CASE = Linear(
    double([[1, 2], [1, -1]]), double([0, 1]), double([1, 4]).diag(), 0.01 * torch.eye(2).double(), double([3, 0.5])
)


def torchlis(*words):
    main(list(map(str, words)))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "problem.toml").write_text(TOML)
    (tmp_path / "data.csv").write_text("Name;Value;Std\nsum;3;0,1\ngap;0,5;0,1\n")
    return tmp_path


@pytest.fixture
def compiled(folder):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    subprocess.run(["cc", "-x", "c", "-o", folder / "model", "-"], input=SOURCE, text=True, check=True)
    return folder


def check_results(out):
    import arviz

    header, *rows = csv.reader((out / "samples.csv").read_text().splitlines())
    samples, chains = double(np.array(rows, dtype=float).tolist()), arviz.from_netcdf(out / "posterior.nc")
    assert header == ["'=a", "b/$c$"] and torch.equal(samples, tl.load(out / "posterior.safetensors").samples)
    least = min(float(ess.min()) for ess in arviz.ess(chains, method="sd").data_vars.values())
    assert_drawn_from(samples, CASE.posterior(), least)
    assert (out / "summary.txt").read_text().startswith("Verdict: approximate")
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Verdict: approximate" in page and f"<td>b/$c$</td><td>{samples[:, 1].mean():.5g}</td>" in page
    assert (out / "plots" / "marginals.png").exists() and not (out / "inputs.csv").exists()
    chains.posterior.close()


@pytest.mark.filterwarnings("default:.*model runs failed")
def test_a_compiled_program_is_calibrated_by_solve(compiled, capsys):
    torchlis("solve", compiled / "problem.toml", "--out", compiled / "out")
    check_results(compiled / "out")
    failures = list(csv.DictReader((compiled / "out" / "failures.csv").read_text().splitlines()))
    assert failures and all(
        "no luck" in row["cause"] and int(float(row["'=a"]) ** 2 * 1e6) % 7 == 0 for row in failures
    )
    assert f"torchlis: warning: {len(failures)} of" in capsys.readouterr().err


@pytest.mark.filterwarnings("default:.*model runs failed")
def test_a_compiled_program_is_calibrated_by_ask_and_tell_in_another_order(compiled):
    common, out = [compiled / "problem.toml", "--out", compiled / "out"], compiled / "out"
    lines = []  # a file that grows, as a queue would write it
    torchlis("ask", *common)
    while (out / "inputs.csv").exists():
        for id, *inputs in list(csv.reader((out / "inputs.csv").read_text().splitlines()))[1:]:
            run = subprocess.run(
                [compiled / "model", "/dev/stdin", "/dev/stdout"],
                input=" ".join(inputs),
                capture_output=True,
                text=True,
            )
            lines.insert(0, ",".join([*(run.stdout.split()[1::2] or ["NaN"] * 2), id]))
        (compiled / "outputs.csv").write_text("\n".join(["gap,sum,ID", *lines]))
        torchlis("tell", common[0], compiled / "outputs.csv", *common[1:])
        torchlis("ask", *common)
    check_results(out)


def refusal(capsys, *words):
    with pytest.raises(SystemExit, match="1"):
        torchlis(*words)
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("budget", "budgit", "line 2: the key 'budgit' is not known here. Did you mean 'budget'?"),
        ("command", "comand", "Did you mean 'command'?"),
        ("[model]", "[model]\nexact = true", "Move it above"),
        ("120", '"120"', "budget must be a whole number"),
        ("120", "", "not valid TOML"),
        ("120", "9" * 30, "larger than any job can spend"),
        pytest.param("120", "9" * 400, "budget has more than 300 digits", id="long budget"),
        pytest.param("std = 1", "std = 0x" + "f" * 5000, "std has more than 300 digits", id="long number"),
        pytest.param("budget", "a." * 20_000 + "a", "line 2: a key has more than 50 dots", id="dotted key"),
        pytest.param("[model]", "[" + "'a' . " * 20_000 + "a]", "a key has more than 50 dots", id="dotted section"),
        pytest.param("budget", "a" * 10**5, "has 100,000 characters", id="long key"),
        (
            '"normal"',
            '"nromal"',
            "entry 1 of parameters: the distribution 'nromal' is not known. Did you mean 'normal'?",
        ),
        ("std = 1", "std = 1, rate = 2", "would ignore rate"),
        ("std = 1", "std = 0", "above zero"),
        ('"b/$c$"', '"=A"', "is taken by"),
        ("data.csv", "date.csv", "date.csv is not a file"),
        ("./model", "./missing", "was not found"),
    ],
)
def test_a_fault_in_the_problem_file_is_named(old, new, words, folder, capsys):
    (folder / "problem.toml").write_text(TOML.replace(old, new))
    assert words in refusal(capsys, "solve", folder / "problem.toml", "--out", folder / "out")


@pytest.mark.parametrize("flag", ["--budget", "--seed", "--workers", "--realizations"])
def test_an_option_of_400_digits_is_named(flag, folder, capsys):
    error = refusal(capsys, "ask", folder / "problem.toml", "--out", folder / "out", flag, "9" * 400)
    assert f"{flag[2:]} has more than 300 digits" in error


@pytest.mark.parametrize(
    ("row", "words"), [("77,1,2", "77 was never asked for"), ("1,1,", "'gap' is blank"), ("0,1,3", "told before")]
)
def test_a_wrong_row_is_named_and_no_row_is_taken(row, words, folder, capsys):
    toml, out = folder / "problem.toml", ["--out", folder / "out"]
    torchlis("ask", toml, *out)
    asked = (folder / "out" / "inputs.csv").read_text()
    (folder / "outputs.csv").write_text(f"id,sum,gap\n0,1,2\n{row}\n")
    assert "line 3: " in (message := refusal(capsys, "tell", toml, folder / "outputs.csv", *out)) and words in message
    torchlis("ask", toml, *out)
    assert (folder / "out" / "inputs.csv").read_text() == asked


HEAD = 'observations = "data.csv"\n'
COMMAND = '[model]\ncommand = ["./model", "{input}", "{output}"]\n'


@pytest.mark.parametrize(
    ("wrong", "advice", "corrected"),
    [
        (COMMAND + "model.timeout = 60", "write timeout = ..., without 'model.'", COMMAND + "timeout = 60"),
        ("timout = 60\n" + COMMAND, "Did you mean 'timeout'? Move it under [model].", COMMAND + "timeout = 60"),
        ('timeout = 60\nmodel.id = "v1"', "Write it as model.timeout.", 'model.timeout = 60\nmodel.id = "v1"'),
        ('timeout = 60\nmodel = { id = "v1" }', "between the braces", 'model = { id = "v1", timeout = 60 }'),
        ("timeout = 60", "End the file with a line [model]", "[model]\ntimeout = 60"),
        (
            "[model]\ntimeout = 60\nseed = 1",
            "line 11: the key 'seed' is not known here. The file gives",
            "[model]\ntimeout = 60",
        ),
        ('[model]\ntimeout = 60\nid = "C:\\models"', "single quotes", "[model]\ntimeout = 60\nid = 'C:\\models'"),
    ],
)
def test_the_advice_in_an_error_leads_to_a_file_that_works(wrong, advice, corrected, folder):
    path, top = folder / "problem.toml", TOML[: TOML.index(HEAD)] + HEAD
    path.write_text(top + wrong)
    with pytest.raises(ValueError, match=re.escape(advice)):
        ProblemFile(path)
    path.write_text(top + corrected)
    assert ProblemFile(path).model["timeout"] == 60


def test_a_column_of_weights_is_named_and_a_spreadsheets_error_is_no_comment(folder):
    (folder / "data.csv").write_text("site,name,value,std,weight\n#N/A,sum,3,0.1,1\nsouth,gap,0.5,0.1,0")
    with pytest.warns(UserWarning, match="no effect on the result: 'site', 'weight'"):
        assert ProblemFile(folder / "problem.toml").outputs == ["sum", "gap"]


@pytest.mark.filterwarnings("default:.*these columns are ignored")
def test_names_with_line_breaks_go_out_by_ask_and_come_back_by_tell(folder, capsys):
    rows = r'[{ name = "$\nu$", value = 0, std = 1 }]'
    (folder / "problem.toml").write_text(TOML.replace("=a", r"$\rho$").replace('"data.csv"', rows))
    torchlis("ask", folder / "problem.toml", "--out", folder)
    with open(folder / "inputs.csv", newline="") as file:
        assert next(csv.reader(file)) == ["id", "$\rho$", "b/$c$"]
    (folder / "told.csv").write_text('id,"$\nu$",status\n0,1.5,diverged')
    torchlis("tell", folder / "problem.toml", folder / "told.csv", "--out", folder)
    printed = capsys.readouterr()
    assert "Took 1 new runs" in printed.out and "no effect on the result: 'status'" in printed.err


@pytest.mark.parametrize("command", ["solve", "ask"])
@pytest.mark.parametrize(
    ("verdict", "flags", "status"), [("unreliable", ["--strict"], 3), ("unreliable", [], 0), ("exact", ["--strict"], 0)]
)
def test_strict_fails_on_an_unreliable_verdict_once_the_results_are_written(
    command, verdict, flags, status, folder, monkeypatch
):
    posterior, written = SimpleNamespace(diagnostics=SimpleNamespace(verdict=verdict)), []
    done = SimpleNamespace(ask=lambda: ([], []), posterior=lambda: posterior)
    monkeypatch.setattr(commands, "solve", lambda *given, **options: posterior)
    monkeypatch.setattr(commands, "Inversion", lambda *given, **options: nullcontext(done))
    monkeypatch.setattr(commands, "write_results", lambda result, *rest: written.append(result))
    (folder / "problem.toml").write_text(TOML.replace("./model", "cat"))
    with pytest.raises(SystemExit, match=str(status)) if status else nullcontext():
        torchlis(command, folder / "problem.toml", "--out", folder / "out", *flags)
    assert written == [posterior]


def test_each_distribution_takes_its_numbers_as_the_manual_says(folder):
    means = {
        "normal,mean,std": 2,
        "lognormal,log_mean,log_std": np.exp(2 + 9 / 2),
        "uniform,low,high": 2.5,
        "halfnormal,scale": 2 * (2 / np.pi) ** 0.5,
        "exponential,rate": 1 / 2,
        "gamma,shape,rate": 2 / 3,
        "beta,a,b": 2 / 5,
        "log-uniform,low,high": None,
    }
    (folder / "problem.toml").write_text('budget = 50\nparameters = "p.csv"\nobservations = "data.csv"')
    for key, mean in means.items():
        kind, *numbers = key.split(",")
        rows = [["name", "distribution", *numbers], ["p", kind, *"23"[: len(numbers)]]]
        (folder / "p.csv").write_text("\n".join(map(",".join, rows)))
        gaussian = ProblemFile(folder / "problem.toml").prior["p"]
        assert gaussian.mean == pytest.approx(mean) if mean else gaussian.cdf(double(6**0.5)) == pytest.approx(0.5)


@pytest.mark.slow
def test_the_example_of_init_works_and_is_never_overwritten(tmp_path):
    def run(*words):
        return subprocess.run([sys.executable, "-m", "torchlis", *words], cwd=tmp_path, capture_output=True, text=True)

    run("init", "my example")
    assert run("solve", "my example/problem.toml", "--out", "results").stdout.startswith("Verdict: approximate")
    posterior = tl.load(tmp_path / "results" / "posterior.safetensors")
    assert ((posterior.mean - double([22, 85, 0.04])).abs() < 3.6 * posterior.std).all()
    again = run("init", "my example")
    assert again.returncode == 1 and "exists already" in again.stderr and "Traceback" not in again.stderr


def test_a_table_bounds_a_normal_and_a_lognormal_prior_and_fixes_a_parameter(folder):
    (folder / "problem.toml").write_text('budget = 30\nparameters = "prior.csv"\nobservations = "data.csv"')
    (folder / "prior.csv").write_text(
        "name,distribution,mean,std,log_mean,log_std,low,high,value\na,normal,0.3,0.2,,,0,0.4,\n"
        "b,normal,0,1,,,8,,\nc,lognormal,,,1,2,0,5,\nd,lognormal,,,1,2,0.5,5,\ne,fixed,,,,,,,0.1"
    )
    z = double([-2, -0.5, 0, 1, 3])
    x = ProblemFile(folder / "problem.toml").problem().whitened.prior.inv(z[:, None].expand(-1, 4))
    gaussians = [stats.norm(0.3, 0.2), stats.norm(), *2 * [stats.lognorm(2, scale=np.e)]]
    for gaussian, (low, high), column in zip(
        gaussians, [(0, 0.4), (8, np.inf), (0, 5), (0.5, 5)], x.T.numpy(), strict=False
    ):
        assert (gaussian.sf(low) - gaussian.sf(column)) / (gaussian.sf(low) - gaussian.sf(high)) == pytest.approx(
            stats.norm.cdf(z)
        )
    assert (x[:, 4] == 0.1).all()


def test_a_spreadsheets_row_of_sums_is_warned_of(folder):
    (folder / "data.csv").write_text("name,value,std\nsum,3,0.1\ngap,0.5,0.1\nTotal,3.5,0.2\n")
    with pytest.warns(UserWarning, match="line 4: 'Total' is the sum of the rows above"):
        ProblemFile(folder / "problem.toml")
