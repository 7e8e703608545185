"""The Freyberg case of PEST++ on MODFLOW 6, as it is, from the command line."""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import torch

import torchlis as tl
from benchmarks.catalog.jobs import peak_gigabytes, squared_residuals
from benchmarks.published import DATA, Absent, require
from benchmarks.renewal.markdown import grid, middle, paragraph, ranged, tally, values, whole
from benchmarks.renewal.table import Rows, Table, seeded
from torchlis.cli import main

CASE = DATA / "freyberg_mf6" / "freyberg6_run.pst"
SEEDS, BUDGET = 3, 600
RERUNS = 30  # rows of `samples` at which the model is run
CONSTANT = 1e-6  # the relative spread below which a forecast does not vary


def _find_modflow() -> None:
    """On the path, or beside Python, where CI puts it."""
    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
    if shutil.which("mf6") is None:
        raise Absent("MODFLOW 6 is not on the path as mf6.")


def _phi(problem: tl.InverseProblem, outputs: torch.Tensor) -> float:
    return float(squared_residuals(problem, outputs).sum(1).nanquantile(0.5))


def trial(budget: int, seed: int) -> dict:
    _find_modflow()
    problem = tl.read_pest(require(CASE))
    with tempfile.TemporaryDirectory() as out:
        start = time.process_time()
        main(["solve", str(CASE), "--budget", str(budget), "--seed", str(seed), "--out", out])
        seconds = time.process_time() - start
        posterior = tl.load(Path(out) / "posterior.safetensors")
    predicted = posterior.predict(seed=0)
    outputs = problem.forward(posterior.samples[:RERUNS])
    outputs = outputs[outputs.isfinite().all(1)]
    spread = torch.maximum(predicted.std(0), outputs.std(0))
    varies = problem.observation.isnan() & (spread > CONSTANT * outputs.abs().mean(0))
    return {
        "phi": _phi(problem, posterior.realizations.outputs),
        "samples' phi": _phi(problem, outputs),
        "mean gap": float(((outputs.mean(0) - predicted.mean(0)) / spread)[varies].square().mean().sqrt()),
        "spread gap": float((outputs.std(0) / predicted.std(0))[varies].log().abs().median()),
        "passed": posterior.diagnostics.verdict == "approximate",
        "seconds": seconds,
        "gigabytes": peak_gigabytes(),
    }


def describe(rows: Rows) -> str:
    found = rows["freyberg"]["solve"]
    cells = {
        "runs": BUDGET,
        "Φ of the realizations": ranged(values(found, "phi"), whole),
        "Φ of `samples`": middle(found, "samples' phi", form=whole),
        "forecasts' means": middle(found, "mean gap"),
        "their sds": middle(found, "spread gap"),
        "passed": tally(found),
        "own seconds": middle(found, "seconds", form=whole),
        "GB": middle(found, "gigabytes"),
    }
    return grid([cells])


def headline(rows: Rows) -> str:
    found = rows["freyberg"]["solve"]
    return paragraph(
        f"On the Freyberg groundwater case, with 8,175 parameters and {BUDGET} runs, torchlis's realizations have a "
        f"sum of squared residuals of {middle(found, 'phi', form=whole)}, and {tally(found)} jobs passed the check."
    )


TABLE = Table(
    {"freyberg": {"solve": seeded(SEEDS, trial, BUDGET, alone=True)}}, {"pest": describe, "pest-headline": headline}
)
