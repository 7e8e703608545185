import pkgutil

import numpy as np
import pytest

from benchmarks.catalog import jobs, problems, score
from benchmarks.catalog.normal_scores import NormalScores
from benchmarks.published import ROOT
from benchmarks.renewal.renew import measure
from benchmarks.renewal.store import Store
from benchmarks.renewal.table import Table, Trial
from tests.oracles import or_skip

NAMES = [module.name for module in pkgutil.iter_modules(problems.__path__)]
SYNTHETIC = ["aquifer", "tomography", "tracer"]


def test_only_synthetic_data_are_in_the_repository_and_the_docs_credit_the_others():
    assert sorted(path.parent.name for path in (ROOT / "benchmarks" / "catalog").rglob("data.csv")) == SYNTHETIC
    page = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    assert [name for name in NAMES if f"| `{name}` |" not in page] == SYNTHETIC


@pytest.mark.slow
def test_without_published_data_the_synthetic_problems_run_and_the_others_are_skipped_by_name(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("TORCHLIS_DATA", str(tmp_path))
    monkeypatch.setenv("TORCHLIS_SUITE", str(tmp_path))
    names = [*NAMES, "coompana"]
    table = Table({name: {"solve": [Trial(jobs.trial, (jobs.Job(name, 40), 0))]} for name in names})
    rows, succeeded = measure({"all": table}, Store(tmp_path / "results.jsonl", ROOT / "torchlis"), workers=1)
    assert succeeded and list(rows["all"]) == SYNTHETIC
    said = capsys.readouterr().err
    assert [name for name in names if f"Skipped {name} in all: " not in said] == SYNTHETIC


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_model_gives_its_outputs_and_has_a_reference_for_every_name(name):
    case = or_skip(score.load, name)
    draws = NormalScores(case).to_user(0.1 * np.random.default_rng(0).normal(size=(2, len(case.names))))
    assert np.isfinite(case.forward(draws[0])).sum() == len(case.y)
    assert np.isfinite(score.errors(case, "native" if case.sigma is None else "known", case.names, draws)).all()
