"""The machine that measured the figures."""

import os
import platform
import re
from pathlib import Path

from benchmarks.renewal.markdown import paragraph
from benchmarks.renewal.table import Rows, Table, Trial


def trial() -> dict:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return {"processor": named[1] if named else platform.machine(), "cores": os.cpu_count()}


def describe(rows: Rows) -> str:
    text = "The figures are from one thread of a machine with {cores} cores ({processor}), and use no GPU."
    return paragraph(text.format(**rows["machine"]["facts"][0]))


TABLE = Table({"machine": {"facts": [Trial(trial)]}}, {"machine": describe})
