"""The figures in the docs, and tools for developers. Run them from the repository's root.

`python -m benchmarks` renews the figures. `tables/` says what is measured, and `renewal/` runs it and writes the pages.
The problems are in `catalog/`, `fresh/` and `problems.py`, and `published.py` finds their data.

Each tool has its own command, `python -m benchmarks.NAME`: compare, gallery, net, paper, readers and references.
"""
