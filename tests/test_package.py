import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchlis as tl
from scripts import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL)


def run(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_importing_loads_no_slow_library_and_gives_no_warning(tmp_path):
    code = "import sys, torchlis; print(*sys.modules)"
    loaded = set(run(sys.executable, "-W", "error", "-c", code, cwd=tmp_path).split())
    assert not loaded & {"arviz", "geoopt", "matplotlib", "pyro", "scipy"}


def test_every_public_name_has_a_docstring():
    modules = tl, tl.examples, tl.metrics, tl.plot
    assert all(getattr(module, name).__doc__ for module in modules for name in module.__all__)


def test_the_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text() == reference.render(), "Run: python scripts/reference.py"


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    text = page.read_text()
    if page in TUTORIALS:
        text = "".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown")
    for name, heading in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = page.parent / (name or page.name)
        assert target.exists()
        titles = re.findall(r"^#+ (.*)", target.read_text(), flags=re.MULTILINE) if heading else [""]
        assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if code_of(page)], ids=lambda page: page.name)
def test_the_code_in_the_docs_runs(page, tmp_path):
    geoopts = "ignore:`torch.jit.script` is deprecated"
    run(sys.executable, "-W", "error", "-W", geoopts, "-c", "\n".join(code_of(page)), cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", TUTORIALS, ids=lambda path: path.name)
def test_the_tutorials_run(notebook, tmp_path):
    run(Path(sys.executable).with_name("jupyter-execute"), shutil.copy(notebook, tmp_path), cwd=tmp_path)


@pytest.mark.slow
def test_the_readmes_example_runs_from_an_installed_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchlis", source / "torchlis")
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source, cwd=tmp_path)
    printed = run(sys.executable, "-c", code_of(PAGES[0])[0] + "print(tl.__file__)", cwd=site)
    assert "Verdict: approximate" in printed and str(site) in printed
    assert (site / "torchlis" / "py.typed").exists()
