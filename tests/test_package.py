import re
import subprocess
import sys
from pathlib import Path

import torchlis as tl

ROOT = Path(__file__).parents[1]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def test_importing_loads_no_slow_library_and_gives_no_warning(tmp_path):
    command = [sys.executable, "-W", "error", "-c", "import sys, torchlis; print(*sys.modules)"]
    loaded = set(subprocess.check_output(command, cwd=tmp_path, text=True).split())
    assert "torchlis" in loaded and not loaded & {"arviz", "geoopt", "matplotlib", "pyro", "scipy"}


def test_every_public_name_has_a_docstring():
    modules = tl, tl.analysis, tl.examples, tl.metrics, tl.plot
    assert all(getattr(module, name).__doc__ for module in modules for name in module.__all__)
