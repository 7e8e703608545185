"""The pages and the tutorials. CONTRIBUTING.md says which blocks of code are run."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from configparser import ConfigParser
from contextlib import closing
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from torch.distributions import Normal, Uniform

import torchlis as tl
from scripts.links import find_faults
from tests.oracles import or_skip
from tests.pest_cases import write_case
from tests.runs.test_simulators import url  # noqa: F401
from tests.test_package import ROOT
from torchlis.cli.problem_file import ProblemFile

README, GALLERY, NOISE = ROOT / "README.md", ROOT / "docs" / "gallery.md", ROOT / "docs" / "noise.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "tutorials").glob("*.ipynb"))
BLOCK = re.compile(r"(?:`([\w/.]+\.\w+)`:\n\n)?^```(\S*)\n(.*?)^```", flags=re.DOTALL | re.MULTILINE)
SERVER = '"http://localhost:4242", "forward"'
PIP = sys.executable, "-m", "pip"


def read(path):
    return path.read_text(encoding="utf-8")


def script_of(page):
    """One Python program that does what a reader of the page would do."""
    steps = []
    for name, language, code in BLOCK.findall(read(page)):
        if name:
            steps += [f"_file = __import__('pathlib').Path({name!r})", "_file.parent.mkdir(exist_ok=True)"]
            steps += [f"_file.write_text({code!r})"]
        elif language == "python":
            steps += [code]
        elif language == "bash" and re.search(r"^(torchlis |python \w+\.py)", code, flags=re.MULTILINE):
            steps += [f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)"]
    return "\n".join(steps)


def pest_case(folder):
    """Write a `case.pst`, and return its folder."""
    return write_case(folder, ("case.pst", "++ies_num_reals(50)\n", "")).parent


def run(*command, cwd, first=Path(sys.executable).parent):
    path = os.pathsep.join([str(first), os.environ["PATH"]])
    result = subprocess.run(
        list(map(str, command)), cwd=cwd, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_reference_lists_every_public_name_and_no_other():
    modules = {"analysis": tl.analysis, "examples": tl.examples, "metrics": tl.metrics, "plot": tl.plot}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    listed = re.findall(r"^\| `([\w.]+)` \|", read(ROOT / "docs" / "api.md"), flags=re.MULTILINE)
    assert sorted(listed) == sorted(public | set(tl.__all__) - set(modules))


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", read(README).partition("## Documentation")[2], flags=re.MULTILINE)
    assert sorted(ROOT / name for name in listed) == sorted(PAGES[1:] + TUTORIALS), "Add a row to the README."


def test_only_code_for_a_cluster_is_left_unrun():
    unrun = [code for page in PAGES for _, language, code in BLOCK.findall(read(page)) if language == "py"]
    assert unrun and all("Cluster(" in code for code in unrun)


def test_the_architecture_has_each_folder_in_the_order_of_imports_and_no_file_that_is_gone():
    page = read(ROOT / "docs" / "architecture.md")
    rows = [re.findall(r"`(\w+)/`", cell) for cell in re.findall(r"^\| (`\w+/`.*?) \|", page, flags=re.MULTILINE)]
    (settings := ConfigParser()).read(ROOT / "setup.cfg")
    layers = settings["importlinter:contract:layers"]["layers"].strip().splitlines()
    assert rows == [layer.split(" | ") for layer in layers]
    for name in re.findall(r"`([\w/]+\.py)`", page):
        assert (ROOT / name).exists() or (ROOT / "torchlis" / name).exists(), name


def test_the_page_of_formats_has_the_versions_and_the_tables_that_are_written(tmp_path):
    page = read(ROOT / "docs" / "formats.md")
    tl.save(tl.Runs([[0.0]], [[0.0]]), tmp_path / "runs")
    with safe_open(tmp_path / "runs", "pt") as file:
        assert f'{{"format": {json.loads(file.metadata()["torchlis"])["format"]},' in page
    with tl.Inversion(tl.examples.linear(input_dim=2), budget=30, checkpoint=tmp_path) as job:
        job.ask()
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database:
        assert f"`user_version` is {database.execute('PRAGMA user_version').fetchone()[0]}." in page
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    assert tables == re.findall(r"^\| `(\w+)` \|", page.partition("## Checkpoints")[2], flags=re.MULTILINE)


def test_the_example_of_a_field_in_a_problem_file_is_read(tmp_path):
    (code,) = (code for _, _, code in BLOCK.findall(read(ROOT / "docs" / "command-line.md")) if "[fields." in code)
    (tmp_path / "cells.csv").write_text("x,y\n0,0\n100,300\n")
    (tmp_path / "a.toml").write_text('observations = [{ name = "a", value = 1, std = 1 }]\n' + code)
    prior = ProblemFile(tmp_path / "a.toml").problem().whitened.prior
    assert prior.inv(torch.zeros(2).double()).log().tolist() == pytest.approx([-4, -4])


@pytest.mark.parametrize("code", re.findall(r"`(\w+\(.*?\))`", "".join(re.findall(r"(?m)^\| .*", read(NOISE)))))
def test_each_noise_in_the_tables_gives_a_likelihood_that_rises_towards_the_data(code):
    names = vars(torch.distributions) | {"stated": torch.ones(2), "trials": 2, "n": 2, "lags": 1 - torch.eye(2)}
    names |= {"group": [0, 1], "index": [0, 0]}
    unknowns = {name: Uniform(0.1, 0.3) for name in ("sd", "factor", "share", "rho", "spread")}
    unknowns["sds"] = Uniform(torch.full((2,), 0.1), 0.3)
    unknowns = {name: prior for name, prior in unknowns.items() if re.search(rf"\b{name}\b", code)}
    size = 4 if ":n" in code else 1 if "index" in code else 2
    noise = tl.ObservationModel(
        lambda g, **drawn: eval(code, names | drawn | {"g": g}), unknowns, outputs=size if "g[" in code else None
    )
    observations = tl.InverseProblem(None, Normal(0.0, 1.0), noise, [1.0, 1.0]).whitened.observations
    outputs = torch.full((2, size), 0.5).double()
    outputs[0, 0] = 0.1
    far, near = observations.log_prob(outputs)
    assert -torch.inf < far < near


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    text = read(page)
    if page in TUTORIALS:
        text = "".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown")
    for name, heading in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = page.parent / (name or page.name)
        assert target.exists()
        titles = re.findall(r"^#+ (.*)", read(target), flags=re.MULTILINE) if heading else [""]
        assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_sites_check_finds_broken_links_and_outside_files(tmp_path):
    good = '<a href="b.html#here"></a><a href="#"></a><a href="https://example.org"></a>'
    bad = '<a href="b.html#gone"></a><img src="c.png"><script src="https://example.org/x.js"></script>'
    (tmp_path / "a.html").write_text(good + bad)
    (tmp_path / "b.html").write_text('<p id="here"></p>')
    faults = [fault.partition("a.html ")[2] for fault in find_faults(tmp_path)]
    assert faults == [
        "has a broken link to b.html#gone",
        "has a broken link to c.png",
        "loads https://example.org/x.js from outside",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if script_of(page) and page not in (README, GALLERY)], ids=lambda page: page.name
)
def test_the_code_in_the_docs_runs(page, tmp_path, request):
    script, folder = script_of(page), pest_case(tmp_path) if "case.pst" in read(page) else tmp_path
    if SERVER in script:
        script = script.replace(SERVER, f"{request.getfixturevalue('url')!r}, 'plain'")
    geoopts = "ignore:`torch.jit.script` is deprecated"
    printed = run(sys.executable, "-W", "error", "-W", geoopts, "-c", script, cwd=folder)
    assert "[nan" not in printed and "Verdict: unreliable" not in printed  # neither of which raises an error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the verdict is tested
@pytest.mark.parametrize("name", re.findall(r'published\("(\w+)"\)', read(GALLERY)))
def test_the_gallerys_code_gives_the_published_posterior_and_a_picture(name, tmp_path):
    from benchmarks import gallery
    from benchmarks.catalog.jobs import WRONG

    case, posterior = or_skip(gallery.solve_as_shown, name)
    assert max(gallery.errors(case, posterior)) < WRONG
    gallery.save_picture(name, case, posterior, tmp_path)
    assert (tmp_path / f"gallery-{name}.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("notebook", TUTORIALS, ids=lambda path: path.name)
def test_the_tutorials_run(notebook, tmp_path):
    run(Path(sys.executable).with_name("jupyter-execute"), shutil.copy(notebook, tmp_path), cwd=tmp_path)


def as_wheel(source):
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", source / "dist", source, cwd=source.parent)
    (wheel,) = (source / "dist").iterdir()
    return wheel


def as_git_url(source):
    author = "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"
    for words in ["init"], ["add", "."], [*author, "commit", "--message", "All"]:
        run("git", *words, cwd=source)
    return f"git+{source.as_uri()}"


def files_of(package):
    return {path.relative_to(package) for path in package.rglob("*.*") if "__pycache__" not in path.parts}


@pytest.mark.slow
@pytest.mark.parametrize("packed", [as_wheel, as_git_url])
def test_the_readmes_example_and_command_run_once_installed(packed, tmp_path, monkeypatch):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchlis", source / "torchlis")
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, source)
    run(*PIP, "install", "--no-deps", "--target", site, packed(source), cwd=tmp_path)
    assert files_of(site / "torchlis") == files_of(ROOT / "torchlis")  # else an editable install would fill the gaps
    monkeypatch.setenv("PYTHONPATH", str(site))
    script, folder = script_of(README) + "\nprint(tl.__file__)", pest_case(tmp_path)
    printed = run(sys.executable, "-c", script, cwd=folder, first=site / "bin")
    assert printed.count("Verdict: approximate") == 2 and str(site) in printed
    assert (site / "bin" / "torchlis").exists() and (folder / "results" / "report.html").exists()
