"""The tables against the pages, and the benchmarks against the public names."""

import ast
import re

import pytest

import torchlis as tl
from benchmarks.published import ROOT
from benchmarks.renewal.pages import Pages
from benchmarks.tables import TABLES

FOLDER = ROOT / "benchmarks"
EXEMPT = "readers.py"  # it fuzzes the readers of files one by one, which no public name can
ALLOWED = "torchlis.cli.main", "torchlis.conventions.settings.trial"  # the command line, and `Settings`
PATCH = re.compile(r"(mock\.)?(patch|setattr)\b(?!\('time\.monotonic')")
MODULES = {"analysis": tl.analysis, "examples": tl.examples, "metrics": tl.metrics, "plot": tl.plot}
PUBLIC = {*tl.__all__, *(f"{prefix}.{name}" for prefix, module in MODULES.items() for name in module.__all__)}


def private_uses(source):
    """Imports and attributes of torchlis that the reference does not list, and patches of anything but the clock."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names)
            yield from (name for name in names if name.startswith("torchlis.") and name not in ALLOWED)
        elif isinstance(node, ast.Attribute):
            text = ast.unparse(node)
            name = re.fullmatch(rf"(?:tl|torchlis)\.((?:(?:{'|'.join(MODULES)})\.)?\w+)", text)
            is_hidden = re.fullmatch(r"_(?!_|asdict|fields|replace)\w+", node.attr) and not text.startswith("self.")
            is_set = isinstance(node.ctx, ast.Store) and text.startswith(("tl.", "torchlis."))
            if (name and name[1] not in PUBLIC) or is_hidden or is_set or node.attr == "whitened":
                yield text
        elif isinstance(node, ast.Call) and PATCH.match(ast.unparse(node)):
            yield ast.unparse(node)


@pytest.mark.parametrize(
    "source",
    [
        "from torchlis.runs.runner import Runner",
        "import torchlis.jobs",
        "tl.jobs.rounds",
        "tl.examples.stencil",
        "problem.whitened.prior",
        "posterior._draws",
        "tl.solve = other",
        "patch('torchlis.linalg.sizes.LARGEST_DENSE', 100)",
        "patch.object(rounds, 'reduce')",
    ],
)
def test_the_search_for_private_uses_finds_each_kind(source):
    assert list(private_uses(source))


def test_the_benchmarks_use_only_public_names_and_settings():
    paths = (path for path in FOLDER.rglob("*.py") if path.name != EXEMPT)
    assert [(path.name, use) for path in paths for use in private_uses(path.read_text(encoding="utf-8"))] == []


def test_each_marker_in_the_pages_is_that_of_one_table_and_stands_once():
    markers = [marker for table in TABLES.values() for marker in table.texts]
    assert sorted(Pages(ROOT).markers()) == sorted(markers) == sorted(set(markers))


def test_the_pages_show_each_picture_and_name_each_table():
    pages = ROOT / "README.md", *(ROOT / "docs" / f"{name}.md" for name in ("benchmarks", "speed", "many"))
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    assert set(re.findall(r"figures/([\w.-]+)", text)) == {file for table in TABLES.values() for file in table.pictures}
    named = re.findall(r"`python -m benchmarks ([a-z ]+)`", text)
    assert set(" ".join(named).split()) == set(TABLES)
