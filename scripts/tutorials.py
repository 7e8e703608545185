"""Run tutorials, and store their new outputs in them. With no argument, it takes them all.

python scripts/tutorials.py tutorials/1-first-inversion.ipynb
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def renew(path: Path) -> None:
    """Leave out times and versions, so that a notebook changes only where its results do."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in list(map(Path, sys.argv[1:])) or sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb")):
        print(path.name, flush=True)
        renew(path)
