import csv
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchlis as tl
from tests.oracles import Linear, assert_drawn_from, double
from torchlis.cli import main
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
    assert_drawn_from(samples, CASE.posterior(), float(arviz.ess(chains, method="sd").to_array().min()))
    assert (out / "summary.txt").read_text().startswith("Verdict: approximate")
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
        (
            '"normal"',
            '"nromal"',
            "entry 1 of parameters: the distribution 'nromal' is not known. Did you mean 'normal'?",
        ),
        ("std = 1", "std = 1, low = 0", "would ignore low"),
        ("std = 1", "std = 0", "above zero"),
        ('"b/$c$"', '"=A"', "is taken by"),
        ("data.csv", "date.csv", "date.csv is not a file"),
        ("./model", "./missing", "was not found"),
    ],
)
def test_a_fault_in_the_problem_file_is_named(old, new, words, folder, capsys):
    (folder / "problem.toml").write_text(TOML.replace(old, new))
    assert words in refusal(capsys, "solve", folder / "problem.toml", "--out", folder / "out")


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
        law = ProblemFile(folder / "problem.toml").prior["p"]
        assert law.mean == pytest.approx(mean) if mean else law.cdf(double(6**0.5)) == pytest.approx(0.5)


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
