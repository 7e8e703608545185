import os
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.catalog import problems, score
from benchmarks.catalog.normal_scores import NormalScores
from benchmarks.published import ROOT
from tests.oracles import or_skip

NAMES = [module.name for module in pkgutil.iter_modules(problems.__path__)]
SYNTHETIC = ["aquifer", "tomography", "tracer"]


def test_only_synthetic_data_are_in_the_repository_and_the_docs_credit_the_others():
    assert sorted(path.parent.name for path in (ROOT / "benchmarks" / "catalog").rglob("data.csv")) == SYNTHETIC
    page = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    assert [name for name in NAMES if f"| `{name}` |" not in page] == SYNTHETIC


@pytest.mark.slow
def test_without_published_data_the_synthetic_problems_run_and_the_others_are_skipped_by_name(tmp_path):
    names = [*NAMES, "coompana"]
    code = f"from benchmarks.suite import *; print(*(r for r in available(Row(n, 0, 0) for n in {names}) if load(r)))"
    empty = {"TORCHLIS_DATA": str(tmp_path), "TORCHLIS_SUITE": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=os.environ | empty, capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == SYNTHETIC
    assert [name for name in names if f"Skipped {name}: " not in result.stderr] == SYNTHETIC


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_model_gives_its_outputs_and_has_a_reference_for_every_name(name):
    case = or_skip(score.load, name)
    draws = NormalScores(case).to_user(0.1 * np.random.default_rng(0).normal(size=(2, len(case.names))))
    assert np.isfinite(case.forward(draws[0])).sum() == len(case.y)
    assert np.isfinite(score.errors(case, "native" if case.sigma is None else "known", case.names, draws)).all()
