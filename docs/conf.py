"""Sphinx's settings. The site's sources are the README and the pages that it lists, so their links work as they are."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = html_title = "torchlis"
copyright = "2026, The torchlis developers"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "tutorials/*.ipynb"]
exclude_patterns = [".*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them
highlight_language = "text"
smartquotes_action = "D"  # dashes only, since the quotes in docstrings are those of Python's strings

default_role = "literal"  # docstrings put code between single backticks
autodoc_default_options = {"members": True, "inherited-members": "Module,Distribution,Tuple,tuple"}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_css_files = ["site.css"]
html_static_path = ["site.css"]
html_copy_source = False
html_show_search_summary = False  # a browser cannot fetch the excerpts from a site that it opened as files
html_math_renderer = "mathml"


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Each table under a small heading of the README becomes a group of the navigation."""
    if name == root_doc:
        for caption, table in re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", source[0], flags=re.MULTILINE):
            rows = re.findall(r"^\| \[(.*?)\]\((.*?)\)", table, flags=re.MULTILINE)
            entries = "".join(f"{title.replace('`', '')} <{path}>\n" for title, path in rows)
            source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}```\n"


def link_names(app: Sphinx, name: str, source: list[str]) -> None:
    """Link each name in the reference's tables to its entry. A name that has no entry gives a warning."""
    if name == "docs/api":
        source[0] = re.sub(r"^\| `([\w.]+)` \|", r"| [`\1`](#torchlis.\1) |", source[0], flags=re.MULTILINE)


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers draw with no script and no download."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_navigation)
    app.connect("source-read", link_names)
    app.connect("build-finished", add_front_page)
